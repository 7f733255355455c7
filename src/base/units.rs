//! The numbers of a command, each with a type of its own.

use std::fmt;
use std::ops::Range;

use super::cast::to_usize;

/// Bytes in a sector, on every drive. A logical block is one sector.
pub const SECTOR_BYTES: usize = 4096;

/// A logical block address. On an Open-Channel 2.0 drive it packs a physical one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lba(pub u64);

impl fmt::Display for Lba {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SectorCount(pub u32);

impl SectorCount {
    /// Of their data.
    pub fn bytes(self) -> ByteCount {
        self.times(ByteCount(SECTOR_BYTES))
    }

    pub fn times(self, each: ByteCount) -> ByteCount {
        ByteCount(to_usize(self.0.into()) * each.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ByteCount(pub usize);

impl ByteCount {
    /// The whole sectors in so many bytes.
    pub fn sectors(self) -> SectorCount {
        SectorCount(u32::try_from(self.0 / SECTOR_BYTES).unwrap_or(u32::MAX))
    }
}

/// Consecutive logical blocks, which need not exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub start: Lba,
    pub count: SectorCount,
}

impl Extent {
    pub fn new(start: Lba, count: SectorCount) -> Self {
        Self { start, count }
    }

    /// The numbers of the blocks, as far as there are such numbers.
    pub fn blocks(self) -> Range<u64> {
        self.start.0..self.start.0.saturating_add(self.count.0.into())
    }

    /// The same, if all lie on a disk of `capacity` blocks.
    pub fn within(self, capacity: u64) -> Option<Range<u64>> {
        let end = self.start.0.checked_add(self.count.0.into())?;
        (end <= capacity).then_some(self.start.0..end)
    }
}

impl fmt::Display for Extent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} blocks from block {}", self.count.0, self.start)
    }
}
