//! Stands in for the interpreter in a build without the `apps` feature, which offers no command that
//! could install an app.

use super::imports::{Span, Stop};

pub enum Program {}

impl Program {
    pub fn new(_: &[u8], _: usize) -> Result<Self, String> {
        Err("ocssd was built without the `apps` feature".into())
    }

    pub fn instantiate(&self) -> Result<Instance, String> {
        match *self {}
    }
}

pub enum Instance {}

impl Instance {
    pub fn memory(&mut self, _: Span) -> Option<&mut [u8]> {
        match *self {}
    }

    pub fn run(&mut self, _: (u32, u64), _: i64, _: u64) -> (Stop, u64) {
        match *self {}
    }
}
