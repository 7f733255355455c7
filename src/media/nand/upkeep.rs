//! Changes to a drive that take no device time: ageing it, and editing its bad-block table.

use std::io;

use super::{ChunkState, MarkError, Nand};
use crate::media::image::BAD;
use crate::media::profile::ChunkAddr;

impl Nand {
    /// Adds erase cycles to every good chunk, and hours to the age of all data. A free chunk that
    /// could not have lasted goes offline; one that holds data keeps it until its next erase.
    pub fn age(&mut self, cycles: u32, hours: u32) -> io::Result<()> {
        for index in 0..self.chunks().len() {
            let mut chunk = self.chunks()[index];
            if chunk.state == ChunkState::Offline || cycles == 0 {
                continue;
            }
            chunk.erase_count = chunk.erase_count.saturating_add(cycles);
            if chunk.state == ChunkState::Free && self.wear.is_spent(index, &chunk) {
                self.retire(&mut chunk);
            }
            let old = std::mem::replace(self.image.chunk_mut(index), chunk);
            self.census.replace(index, &old, &chunk, &self.wear);
        }
        self.image.state.age_hours = self.age_hours().saturating_add(hours);
        self.sync()
    }

    /// Sets one plane's entry in the bad-block table. A chunk that is marked bad can still be
    /// read, so that a host can move its data, but is neither written nor erased.
    pub fn mark(&mut self, at: ChunkAddr, plane: u32, entry: u8) -> Result<(), MarkError> {
        let geometry = self.geometry();
        let index = geometry
            .chunk_index(at)
            .filter(|_| plane < geometry.planes)
            .ok_or(MarkError::NoSuchBlock(at, plane))?;
        let mut chunk = self.chunks()[index];
        let mark = &mut chunk.marks[plane as usize];
        if chunk.state == ChunkState::Offline && *mark & BAD != 0 {
            // Linux marks a block whose erase has failed, which the drive has done already.
            return if entry & BAD != 0 {
                Ok(())
            } else {
                Err(MarkError::TrulyBad(at))
            };
        }
        *mark = entry;
        self.commit(index, chunk)
            .map_err(|error| MarkError::Image(at, error))
    }
}
