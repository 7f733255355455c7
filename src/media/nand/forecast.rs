//! Looking ahead in a chunk's life. Chance is a function of place, so the future is known.

use super::{Chunk, Nand};
use crate::media::profile::ChunkAddr;

impl Nand {
    /// The lowest erase count, up to `limit`, at which the chunk would have an uncorrectable page
    /// if it were filled and then read a multi-plane page at a time.
    pub fn first_unreadable_cycle(&self, at: ChunkAddr, limit: u32) -> Option<u32> {
        let index = self.geometry().chunk_index(at)?;
        let rules = &self.profile().rules;
        let mut chunk = Chunk::default();
        (1..=limit).find(|&erase_count| {
            chunk.erase_count = erase_count;
            (0..self.geometry().sectors / rules.ws_min).any(|page| {
                // The first sector of a read has already disturbed the others.
                chunk.reads = page * rules.ws_min / rules.ws_opt + 1;
                self.wear.retries(index, &chunk, page, 0).is_none()
            })
        })
    }
}
