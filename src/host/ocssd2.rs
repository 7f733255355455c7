//! Open-Channel commands that wait for their completion. A 1.2 drive is shown in the terms of 2.0,
//! but has no chunk log and no copy.

use std::ops::Range;

use zerocopy::FromBytes;

use super::{Command, DriveGeometry, Error, Host, Sectors};
use crate::device::nvme::MAX_TRANSFER;
use crate::device::nvme::ocssd2::spec::{CHUNK_LOG, ChunkDescriptor};
use crate::media::nand::ChunkState;
use crate::media::profile::ChunkAddr;

/// An entry of the chunk log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ChunkInfo {
    /// Which chunk it is.
    pub address: ChunkAddr,
    /// Its first LBA.
    pub lba: u64,
    /// Where it is in its cycle.
    pub state: ChunkState,
    /// The sectors that it can hold.
    pub sectors: u32,
    /// The next sector to write.
    pub write_pointer: u32,
    /// From 0 when new to 255 when worn out.
    pub wear_index: u8,
}

/// These return [`Error::Failed`] for any status but success.
impl Host {
    /// Every chunk, by group, then parallel unit, then number.
    pub fn chunks(&mut self) -> Result<Vec<ChunkInfo>, Error> {
        let geometry = self.geometry()?;
        let total = geometry.groups as usize * geometry.pus as usize * geometry.chunks as usize;
        self.chunk_log(&geometry, 0..total)
    }

    /// One chunk.
    pub fn chunk(&mut self, at: ChunkAddr) -> Result<ChunkInfo, Error> {
        let geometry = self.geometry()?;
        if at.group >= geometry.groups || at.pu >= geometry.pus || at.chunk >= geometry.chunks {
            return Err(Error::BadCommand(format!("{at} does not exist")));
        }
        let pu = at.group as usize * geometry.pus as usize + at.pu as usize;
        let index = pu * geometry.chunks as usize + at.chunk as usize;
        Ok(self.chunk_log(&geometry, index..index + 1)?[0])
    }

    fn chunk_log(
        &mut self,
        geometry: &DriveGeometry,
        indexes: Range<usize>,
    ) -> Result<Vec<ChunkInfo>, Error> {
        const SIZE: usize = size_of::<ChunkDescriptor>();
        let mut chunks = Vec::new();
        for offset in (indexes.start * SIZE..indexes.end * SIZE).step_by(MAX_TRANSFER) {
            let bytes = MAX_TRANSFER.min(indexes.end * SIZE - offset);
            let piece = self.log_page(CHUNK_LOG, offset as u64, bytes)?;
            let mut rest = piece.as_slice();
            while let Ok((descriptor, after)) = ChunkDescriptor::read_from_prefix(rest) {
                chunks.push(chunk_info(geometry, &descriptor)?);
                rest = after;
            }
        }
        Ok(chunks)
    }

    /// Reads up to 64 sectors from anywhere.
    pub fn vector_read(&mut self, lbas: &[u64]) -> Result<Sectors, Error> {
        self.read_sectors(&Command::vector_read(lbas))
    }

    /// Writes up to 64 sectors. `metadata` may be empty.
    pub fn vector_write(
        &mut self,
        lbas: &[u64],
        data: &[u8],
        metadata: &[u8],
    ) -> Result<(), Error> {
        self.run(&Command::vector_write(lbas, data).send_metadata(metadata))
    }

    /// Resets up to 64 chunks, each named by its first LBA.
    pub fn vector_reset(&mut self, lbas: &[u64]) -> Result<(), Error> {
        self.run(&Command::vector_reset(lbas))
    }

    /// Copies up to 64 sectors inside the drive.
    pub fn vector_copy(&mut self, from: &[u64], to: &[u64]) -> Result<(), Error> {
        self.run(&Command::vector_copy(from, to))
    }
}

fn chunk_info(geometry: &DriveGeometry, descriptor: &ChunkDescriptor) -> Result<ChunkInfo, Error> {
    let (lba, state) = (descriptor.start.get(), descriptor.state);
    Ok(ChunkInfo {
        address: geometry.address(lba).chunk,
        lba,
        state: ChunkState::from_bits(state)
            .ok_or_else(|| Error::Unexpected(format!("a chunk has state {state:#x}")))?,
        sectors: descriptor.sectors.get() as u32,
        write_pointer: descriptor.write_pointer.get() as u32,
        wear_index: descriptor.wear_index,
    })
}
