//! A host's batches, from their arrival until the buffer has them. They are taken in order.

use std::collections::{HashSet, VecDeque};

use crate::store::keys::Change;

/// Copies of batches are bounded by holding further requests back.
const MAX_WAITING_BYTES: usize = 32 << 20;

pub struct Waiting {
    tag: u64,
    /// Counts the requests.
    number: u64,
    /// No two are to one key. A flush has none.
    pub changes: Vec<Change>,
    pub must_exist: Option<bool>,
    bytes: usize,
}

#[derive(Default)]
pub struct Batches {
    waiting: VecDeque<Waiting>,
    bytes: usize,
    submitted: u64,
    /// Requests up to this number have crossed the link.
    pub arrived: u64,
}

impl Batches {
    /// Returns its number.
    pub fn push(
        &mut self,
        tag: u64,
        changes: &[Change],
        must_exist: Option<bool>,
        bytes: usize,
    ) -> u64 {
        let mut seen = HashSet::new();
        let is_last = |it: &&Change| changes.len() == 1 || seen.insert((it.nsid, it.key));
        let mut changes = Vec::from_iter(changes.iter().rev().filter(is_last).cloned());
        changes.reverse();
        self.submitted += 1;
        self.bytes += bytes;
        self.waiting.push_back(Waiting {
            tag,
            number: self.submitted,
            changes,
            must_exist,
            bytes,
        });
        self.submitted
    }

    pub fn has_room(&self) -> bool {
        self.bytes < MAX_WAITING_BYTES
    }

    pub fn next(&self) -> Option<&Waiting> {
        self.waiting.front().filter(|it| it.number <= self.arrived)
    }

    pub fn pop(&mut self) -> Option<u64> {
        let request = self.waiting.pop_front()?;
        self.bytes -= request.bytes;
        Some(request.tag)
    }

    /// Takes back all that wait, and returns their tags.
    pub fn withdraw(&mut self) -> Vec<u64> {
        std::iter::from_fn(|| self.pop()).collect()
    }
}

/// Why the first batch is waiting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stall {
    /// The buffer is full, or the log's is.
    Bandwidth,
    /// The buffer has no room for it, though it is not half full.
    Checkpoint,
    Space,
}
