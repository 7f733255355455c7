//! What stands in for the store of a key-value namespace whose keys another namespace's store keeps.

use std::ops::Range;

use crate::base::time::Time;
use crate::media::Media;
use crate::store::{Completion, Request, Store, Topology};

pub struct Sharer(pub Topology);

impl Store for Sharer {
    fn topology(&self) -> Topology {
        self.0
    }

    fn next_mapped(&self, _: Range<u64>) -> Option<u64> {
        None
    }

    fn submit(&mut self, _: &mut Media, _: Time, _: u64, _: Request) {
        unreachable!("requests go to the namespace's keeper");
    }

    fn abandon(&mut self, _: &mut Media) -> Vec<Completion> {
        Vec::new()
    }

    fn poll(&mut self, _: &mut Media, _: Time) -> Option<Completion> {
        None
    }

    fn next_event(&self, _: &Media) -> Option<Time> {
        None
    }
}
