//! The shape of a drive, and the addresses within it.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::base::cast::to_u32;

/// How many of each part a drive has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Geometry {
    /// Groups, each with a channel of its own.
    pub groups: u32,
    /// Parallel units in each group.
    pub pus: u32,
    /// Chunks in each parallel unit. A chunk is one block number across all planes.
    pub chunks: u32,
    /// Sectors in each chunk.
    pub sectors: u32,
    /// Planes in each parallel unit.
    pub planes: u32,
    /// Bytes of out-of-band (OOB) metadata beside each sector.
    pub metadata: u32,
}

impl Geometry {
    /// Parallel units in the drive.
    pub fn total_pus(&self) -> usize {
        self.groups as usize * self.pus as usize
    }

    /// Chunks in the drive.
    pub fn total_chunks(&self) -> usize {
        self.total_pus() * self.chunks as usize
    }

    /// Sectors in the drive.
    pub fn total_sectors(&self) -> u64 {
        self.total_chunks() as u64 * u64::from(self.sectors)
    }

    /// The chunk's position in the order of the chunk log, if it exists.
    pub fn chunk_index(&self, at: ChunkAddr) -> Option<usize> {
        (at.group < self.groups && at.pu < self.pus && at.chunk < self.chunks)
            .then(|| self.pu_index(at) * self.chunks as usize + at.chunk as usize)
    }

    /// The position of the chunk that a sector is in, if the sector exists.
    pub(crate) fn chunk_index_of(&self, at: SectorAddr) -> Option<usize> {
        (self.chunk_index(at.chunk)).filter(|_| at.sector < self.sectors)
    }

    /// The chunk at a position in the order of the chunk log.
    pub fn chunk_at(&self, index: usize) -> ChunkAddr {
        let pu = to_u32(index / self.chunks as usize);
        let chunk = to_u32(index % self.chunks as usize);
        ChunkAddr::new(pu / self.pus, pu % self.pus, chunk)
    }

    pub(crate) fn pu_index(&self, at: ChunkAddr) -> usize {
        at.group as usize * self.pus as usize + at.pu as usize
    }
}

/// The address of a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChunkAddr {
    /// The group, or channel.
    pub group: u32,
    /// The parallel unit within the group.
    pub pu: u32,
    /// The chunk within the parallel unit.
    pub chunk: u32,
}

impl ChunkAddr {
    /// The address with these parts.
    pub const fn new(group: u32, pu: u32, chunk: u32) -> Self {
        Self { group, pu, chunk }
    }

    /// A sector of this chunk.
    pub const fn sector(self, sector: u32) -> SectorAddr {
        SectorAddr {
            chunk: self,
            sector,
        }
    }
}

impl fmt::Display for ChunkAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { group, pu, chunk } = self;
        write!(f, "group {group} pu {pu} chunk {chunk}")
    }
}

/// The address of a sector.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SectorAddr {
    /// The chunk it is in.
    pub chunk: ChunkAddr,
    /// Its position in the chunk, in the order of writing.
    pub sector: u32,
}

impl fmt::Display for SectorAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} sector {}", self.chunk, self.sector)
    }
}
