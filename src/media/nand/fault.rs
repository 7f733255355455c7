//! Where injected faults meet the media.

use std::io;
use std::ops::Range;

use super::{ChunkFlags, ChunkState, Nand};
use crate::base::buffers::Buffers;
use crate::base::chance::{Draw, Topic};
use crate::media::faults::MediaFault;
use crate::media::profile::ChunkAddr;

impl Nand {
    /// Does a fault's lasting damage, where that is the same for every kind of operation.
    pub(super) fn suffer(
        &mut self,
        fault: MediaFault,
        index: usize,
        sector: u32,
    ) -> io::Result<()> {
        let mut chunk = self.chunks()[index];
        match fault {
            MediaFault::DeadPu => self.kill_pu(index)?,
            MediaFault::GrownBad if !chunk.is_bad() => {
                chunk.flags |= ChunkFlags::DOOMED;
                self.commit(index, chunk)?;
            }
            MediaFault::Uncorrectable { lasting: true } => {
                self.image.damage(&mut chunk, sector..sector + 1)?;
                self.commit(index, chunk)?;
            }
            _ => {}
        }
        Ok(())
    }

    /// A host cannot know that a PU has died, so using it is a failure, not a broken rule.
    pub(super) fn is_dead(&self, at: ChunkAddr) -> bool {
        self.chunk(at)
            .is_some_and(|chunk| chunk.flags.contains(ChunkFlags::DEAD))
    }

    /// Whether the chunk is offline in a PU that has died. It may have been bad before that.
    pub fn is_in_dead_pu(&self, at: ChunkAddr) -> bool {
        let is_dead = |index: usize| self.chunks()[index].flags.contains(ChunkFlags::DEAD);
        (self.geometry().chunk_index(at)).is_some_and(|index| {
            self.chunks()[index].state == ChunkState::Offline && self.pu_of(index).any(is_dead)
        })
    }

    /// The indexes of the chunks that share a PU with this one.
    fn pu_of(&self, index: usize) -> Range<usize> {
        let per_pu = self.geometry().chunks as usize;
        let first = index / per_pu * per_pu;
        first..first + per_pu
    }

    fn kill_pu(&mut self, index: usize) -> io::Result<()> {
        for index in self.pu_of(index) {
            let mut chunk = self.chunks()[index];
            if !chunk.is_factory_bad() && !chunk.flags.contains(ChunkFlags::DEAD) {
                self.retire(&mut chunk);
                chunk.flags = ChunkFlags::DEAD;
                self.commit(index, chunk)?;
            }
        }
        Ok(())
    }

    /// Flips `count` bits of `data`, spread evenly from a start that follows from the place.
    pub(super) fn flip_bits(&self, index: usize, sector: u32, data: &Buffers, count: u32) {
        let bits = data.len() * 8;
        let erase_count = self.chunks()[index].erase_count;
        let place = [index as u64, sector.into(), erase_count.into()];
        let start = Draw::new(self.seed(), Topic::BitFlips, &place).below(u32::MAX) as usize;
        let count = bits.min(count as usize);
        for bit in (0..count).map(|flip| (start + flip * (bits / count)) % bits) {
            let mut byte = [0];
            data.read(bit / 8, &mut byte);
            data.write(bit / 8, &[byte[0] ^ 1 << (bit % 8)]);
        }
    }
}
