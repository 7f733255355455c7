//! Putting chunks in given states.

use std::io;

use super::{Chunk, ChunkFlags, ChunkState, Nand};
use crate::base::buffers::Buffers;
use crate::media::image::Preset;
use crate::media::profile::SECTOR_BYTES;

const SECTORS_PER_WRITE: u32 = 256;

impl Nand {
    /// The preset that would leave the chunk as it is.
    pub fn as_preset(&self, index: usize) -> Preset {
        Preset::keeping(self.geometry(), index, &self.chunks()[index])
    }

    /// Applies a checked preset. Data below both the old and the new write pointer stays, and what
    /// the pointer newly passes is zeros. As with a write, the record changes last.
    pub fn preset(&mut self, preset: Preset) -> io::Result<()> {
        let (index, mut chunk) = (preset.index, self.chunks()[preset.index]);
        let before = self.as_preset(index);
        let layout = |preset: Preset| (preset.state, preset.write_pointer, preset.sectors);
        if layout(preset) != layout(before) {
            self.move_write_pointer(preset, &mut chunk)?;
        }
        chunk.erase_count = preset.erase_count;
        chunk.missing_sectors = self.geometry().sectors - preset.sectors;
        self.commit(index, chunk)
    }

    fn move_write_pointer(&mut self, preset: Preset, chunk: &mut Chunk) -> io::Result<()> {
        if preset.state == ChunkState::Offline {
            if chunk.state != ChunkState::Offline {
                self.retire(chunk);
            }
            return Ok(());
        }
        // Nothing carries over from a chunk that is offline, half erased or in SLC mode.
        let starts_over = preset.state == ChunkState::Free
            || chunk.state == ChunkState::Offline
            || chunk.erased_planes != 0
            || chunk.flags.contains(ChunkFlags::SLC);
        if starts_over {
            super::erase::clear(chunk, ChunkState::Free);
            chunk.marks = Default::default();
            self.commit(preset.index, *chunk)?;
        }
        if chunk.write_pointer == 0 {
            chunk.written_at_hour = self.age_hours();
        }
        let added = chunk.write_pointer..preset.write_pointer;
        let mut zeros = vec![0; added.len().min(SECTORS_PER_WRITE as usize) * SECTOR_BYTES];
        for first in added.clone().step_by(SECTORS_PER_WRITE as usize) {
            let count = SECTORS_PER_WRITE.min(added.end - first) as usize;
            let data = (&mut zeros[..count * SECTOR_BYTES]).into();
            self.image.write(chunk, first, &data, &Buffers::default())?;
        }
        (chunk.state, chunk.write_pointer) = (preset.state, preset.write_pointer);
        Ok(())
    }
}
