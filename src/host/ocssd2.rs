//! Open-Channel commands that wait for their completion. A 1.2 drive is shown in the terms of 2.0,
//! but has no chunk log and no copy.

use std::ops::Range;
use std::time::Duration;

use zerocopy::FromBytes;
use zerocopy::little_endian::U32;

use super::{Command, Error, Host, Sectors, ocssd1};
use crate::device::nvme::MAX_TRANSFER;
use crate::device::nvme::ocssd1::spec::{Identity, Ppa, PpaFormat};
use crate::device::nvme::ocssd2::spec::{
    AddressFormat, CHUNK_LOG, ChunkDescriptor, GEOMETRY, GeometryPage,
};
use crate::media::nand::ChunkState;
use crate::media::profile::{ChunkAddr, SectorAddr};

/// What an Open-Channel drive of either revision says about itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DriveGeometry {
    /// Groups in the drive.
    pub groups: u32,
    /// Parallel units in each group.
    pub pus: u32,
    /// Chunks in each parallel unit.
    pub chunks: u32,
    /// Sectors in each chunk.
    pub sectors: u32,
    /// Bytes of metadata beside each sector.
    pub metadata: usize,
    /// Every write to a chunk is a multiple of this many sectors.
    pub ws_min: u32,
    /// The most sectors that take no longer to write than `ws_min`.
    pub ws_opt: u32,
    /// Sectors below an open chunk's write pointer that cannot be read yet.
    pub mw_cunits: u32,
    /// The most open chunks in the drive, or zero for no limit.
    pub max_open: u32,
    /// The same for one parallel unit.
    pub max_open_per_pu: u32,
    /// Whether a free chunk may be reset.
    pub reset_free: bool,
    /// Whether an open chunk may be reset.
    pub reset_open: bool,
    /// The time that the cells take to read.
    pub read: Latency,
    /// The time that they take to program.
    pub write: Latency,
    /// The time that they take to erase.
    pub reset: Latency,
    pub(super) addressing: Addressing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Addressing {
    Ppa { format: PpaFormat, planes: u32 },
    Lba(AddressFormat),
}

/// How long the drive says that an operation takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Latency {
    /// Usually.
    pub typical: Duration,
    /// At most.
    pub worst: Duration,
}

impl DriveGeometry {
    /// Packs an address: an LBA on 2.0, a PPA on 1.2.
    ///
    /// # Panics
    ///
    /// If a part is too large for its field, and so would name some other sector.
    pub fn lba(&self, at: SectorAddr) -> u64 {
        let lba = match self.addressing {
            Addressing::Ppa { format, planes } => format.pack(Ppa::new(at, planes, self.ws_min)),
            Addressing::Lba(format) => format.pack(at),
        };
        assert!(self.address(lba) == at, "{at} has no LBA on this drive");
        lba
    }

    /// The [`lba`](Self::lba) of each of these sectors of a chunk.
    pub fn lbas(&self, chunk: ChunkAddr, sectors: Range<u32>) -> Vec<u64> {
        (sectors.map(|sector| self.lba(chunk.sector(sector)))).collect()
    }

    /// Unpacks an address.
    pub fn address(&self, lba: u64) -> SectorAddr {
        match self.addressing {
            Addressing::Ppa { format, planes } => format.unpack(lba).in_chunk(planes, self.ws_min),
            Addressing::Lba(format) => format.unpack(lba),
        }
    }

    /// Planes in each parallel unit. Only a 1.2 drive tells.
    pub fn planes(&self) -> Option<u32> {
        match self.addressing {
            Addressing::Ppa { planes, .. } => Some(planes),
            Addressing::Lba(_) => None,
        }
    }
}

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
    /// The geometry of an Open-Channel drive.
    pub fn geometry(&mut self) -> Result<DriveGeometry, Error> {
        let page: GeometryPage = self.fetch(Command::admin(GEOMETRY))?;
        match page.major {
            1 => {
                let identity: Identity = zerocopy::transmute!(page);
                return Ok(ocssd1::geometry(&identity));
            }
            2 => {}
            other => return Err(Error::Unexpected(format!("it has revision {other}"))),
        }
        Ok(DriveGeometry {
            groups: page.groups.get().into(),
            pus: page.pus.get().into(),
            chunks: page.chunks.get(),
            sectors: page.sectors.get(),
            metadata: self.metadata_bytes,
            ws_min: page.ws_min.get(),
            ws_opt: page.ws_opt.get(),
            mw_cunits: page.mw_cunits.get(),
            max_open: page.max_open.get(),
            max_open_per_pu: page.max_open_per_pu.get(),
            reset_free: page.capabilities.get() & GeometryPage::RESET_FREE != 0,
            reset_open: page.capabilities.get() & GeometryPage::RESET_OPEN != 0,
            read: latency(page.read_nanos),
            write: latency(page.write_nanos),
            reset: latency(page.reset_nanos),
            addressing: Addressing::Lba(page.format),
        })
    }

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

pub(super) fn latency(pair: [U32; 2]) -> Latency {
    let [typical, worst] = pair.map(|nanos| Duration::from_nanos(nanos.get().into()));
    Latency { typical, worst }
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
