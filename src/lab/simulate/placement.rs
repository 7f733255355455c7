//! Which placement handle a block is written with. A trace has none, so it goes by the offset.

use std::ops::Range;

/// The first block of each handle but the first, in order.
#[derive(Clone, Default)]
pub struct Placement(Vec<u64>);

impl Placement {
    pub fn new(starts: impl IntoIterator<Item = u64>) -> Self {
        let mut starts = Vec::from_iter(starts);
        starts.sort_unstable();
        Self(starts)
    }

    /// The handle of the first of these blocks, and how many of them have it.
    pub fn run_of(&self, blocks: Range<u64>) -> (u8, u64) {
        let handle = self.0.partition_point(|&start| start <= blocks.start);
        let end = self
            .0
            .get(handle)
            .map_or(blocks.end, |&it| it.min(blocks.end));
        (handle as u8, end - blocks.start)
    }
}
