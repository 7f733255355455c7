//! Which command set a drive speaks.

use super::command_set::CommandSet;
use super::nvm::Nvm;
use super::ocssd1::Ocssd1;
use super::ocssd2::Ocssd2;
use crate::media::nand::{Nand, View};
use crate::media::profile::Spec;

pub fn command_set_for(nand: &Nand) -> Box<dyn CommandSet> {
    match (nand.view(), nand.profile().spec) {
        (View::OpenChannel, Spec::V1_2) => Box::new(Ocssd1::new(nand.profile())),
        (View::OpenChannel, Spec::V2_0) => Box::new(Ocssd2::new(nand.geometry())),
        (View::Ftl, _) => Box::new(Nvm::default()),
    }
}
