//! What is particular to Open-Channel 1.2: its hints and its bad-block table.

use super::{Command, Error, Host};
use crate::device::nvme::ocssd1::spec::*;
use crate::media::image::BAD;
use crate::media::nand::ChunkState;
use crate::media::profile::ChunkAddr;

/// Hints for vector commands. A 2.0 drive heeds only the limited retry.
impl Command<'_> {
    /// Sets the plane mode of a write or an erase: 1, 2 or 4 planes work at once. With more than
    /// one, an erase covers all planes of each block; otherwise just those that it names.
    /// Without this, [`vector_write`](Self::vector_write) and
    /// [`vector_reset`](Self::vector_reset) use all the planes that the drive has.
    ///
    /// # Panics
    ///
    /// For any other count.
    pub fn planes(mut self, count: u32) -> Self {
        assert!([1, 2, 4].contains(&count), "no mode has {count} planes");
        self.on_all_planes = false;
        self.control(3 << PLANE_MODE_SHIFT, count.ilog2() << PLANE_MODE_SHIFT)
    }

    /// Lets a read interrupt a program or an erase, if the media can do that.
    pub fn suspend(self) -> Self {
        self.control(SUSPEND, SUSPEND)
    }

    /// Makes a write keep one bit in each cell.
    pub fn slc(self) -> Self {
        self.control(SLC_MODE, SLC_MODE)
    }

    /// Makes a read fail at once on a page that needs retries.
    pub fn limited_retry(self) -> Self {
        self.control(LIMITED_RETRY, LIMITED_RETRY)
    }
}

/// These return [`Error::Failed`] for any status but success.
impl Host {
    /// The bad-block table of a LUN of a 1.2 drive: a byte for each plane of each block. Zero is
    /// good, 1 factory bad and 2 grown bad; higher bits reserve the block.
    pub fn bad_block_table(&mut self, group: u32, pu: u32) -> Result<Vec<u8>, Error> {
        const HEADER: usize = size_of::<TableHeader>();
        let geometry = self.geometry()?;
        if group >= geometry.groups || pu >= geometry.pus {
            let cause = format!("group {group} pu {pu} does not exist");
            return Err(Error::BadCommand(cause));
        }
        let entries = geometry.chunks * geometry.planes().unwrap_or(1);
        let command = Command::admin(GET_BAD_BLOCKS)
            .qword(10, geometry.lba(ChunkAddr::new(group, pu, 0).sector(0)))
            .receive(HEADER + entries as usize);
        Ok(self.execute(&command)?.success()?.data().split_off(HEADER))
    }

    /// Sets the entries of up to 64 planes in the bad-block table of a 1.2 drive.
    pub fn mark_blocks(&mut self, ppas: &[u64], entry: u8) -> Result<(), Error> {
        let command = Command::admin(SET_BAD_BLOCKS).addresses(ppas);
        self.run(&command.dword(12, u32::from(entry) << 16))
    }

    /// The chunks that cannot be written, on a drive of either revision.
    pub fn bad_chunks(&mut self) -> Result<Vec<ChunkAddr>, Error> {
        let geometry = self.geometry()?;
        let Some(planes) = geometry.planes() else {
            let chunks = self.chunks()?.into_iter();
            let offline = chunks.filter(|chunk| chunk.state == ChunkState::Offline);
            return Ok(offline.map(|chunk| chunk.address).collect());
        };
        let mut bad = Vec::new();
        for group in 0..geometry.groups {
            for pu in 0..geometry.pus {
                let table = self.bad_block_table(group, pu)?;
                for (chunk, marks) in (0..).zip(table.chunks(planes as usize)) {
                    if marks.iter().any(|mark| mark & BAD != 0) {
                        bad.push(ChunkAddr::new(group, pu, chunk));
                    }
                }
            }
        }
        Ok(bad)
    }
}
