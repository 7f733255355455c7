//! What waits for a checkpoint, and how far that has got.

use super::index::Entry;
use super::record::{Owner, PageId};

/// What has come up since the last checkpoint began, and waits for the next to end.
#[derive(Default)]
pub struct Epoch {
    /// Pages that are not packed.
    pub dead: Vec<PageId>,
    /// Packed pages whose live records have been moved.
    pub emptied: Vec<PageId>,
    /// Deletions whose last older value is in one of those.
    pub needless: Vec<(Owner, Entry)>,
    /// By their tags.
    pub flushes: Vec<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Flushing,
    Marking,
    /// The buffer has yet to be told.
    Marked,
}

pub struct Checkpoint {
    /// Of its marker.
    pub serial: u64,
    pub journal_end: u64,
    pub stage: Stage,
    pub epoch: Epoch,
}
