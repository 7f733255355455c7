//! The numbers of a command, each with a type of its own.

use std::fmt;
use std::ops::Range;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::cast::{to_u32, to_usize};

/// Bytes in a sector, on every drive.
pub const SECTOR_BYTES: usize = 4096;

/// The number of a namespace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Nsid(pub u32);

impl Nsid {
    pub const FIRST: Self = Self(1);
    /// The highest that a drive can have.
    pub const MAX: Self = Self(32);

    pub fn is_valid(self) -> bool {
        (Self::FIRST..=Self::MAX).contains(&self)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (Self::FIRST.0..=Self::MAX.0).map(Self)
    }
}

impl std::str::FromStr for Nsid {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let nsid = text
            .trim()
            .parse()
            .ok()
            .map(Self)
            .filter(|it| it.is_valid());
        nsid.ok_or_else(|| {
            format!(
                "namespaces are numbered from {} to {}",
                Self::FIRST,
                Self::MAX
            )
        })
    }
}

impl fmt::Display for Nsid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The size of a namespace's logical blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum BlockSize {
    #[default]
    Sector,
    /// 512 bytes.
    Small,
}

impl BlockSize {
    pub const ALL: [Self; 2] = [Self::Sector, Self::Small];

    pub fn of_bytes(bytes: i64) -> Result<Self, String> {
        let found = Self::ALL.into_iter().find(|it| bytes == 1 << it.shift());
        found.ok_or_else(|| format!("{bytes} is not a block size: use 512 or 4096"))
    }

    /// The logarithm of its bytes.
    pub const fn shift(self) -> u8 {
        match self {
            Self::Sector => 12,
            Self::Small => 9,
        }
    }

    pub const fn bytes(self) -> usize {
        1 << self.shift()
    }

    pub fn per_sector(self) -> u32 {
        to_u32(SECTOR_BYTES >> self.shift())
    }

    pub fn times(self, count: BlockCount) -> ByteCount {
        ByteCount(to_usize(count.0.into()) << self.shift())
    }

    /// The whole blocks in so many bytes from `start` on.
    pub fn extent(self, start: Lba, bytes: usize) -> Extent {
        Extent::new(start, BlockCount(to_u32(bytes >> self.shift())))
    }
}

impl Serialize for BlockSize {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.bytes().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for BlockSize {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::of_bytes(i64::deserialize(deserializer)?).map_err(D::Error::custom)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BlockCount(pub u32);

impl BlockCount {
    /// For an open-channel namespace, whose blocks are sectors.
    pub fn as_sectors(self) -> SectorCount {
        SectorCount(self.0)
    }
}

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
    pub count: BlockCount,
}

impl Extent {
    pub fn new(start: Lba, count: BlockCount) -> Self {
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
