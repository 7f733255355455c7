//! The FTL as the log's index. A key is a block of the disk or, beyond the disk's end, one of the
//! two copies of a region's trim bitmap, so that only the newest of those count as valid.

use std::collections::BTreeSet;
use std::ops::Range;

use super::l2p::L2pTable;
use super::names::Names;
use super::trim_bitmap::{self, BLOCKS_PER_REGION};
use crate::store::log::{Index, Place, Tombstones};

#[derive(Default)]
pub struct Blocks {
    /// Of the disk.
    pub capacity: u64,
    pub table: L2pTable,
    pub names: Names,
    /// Blocks that have data.
    pub mapped: u64,
    /// Regions with trims that the log does not know of yet.
    stale_regions: BTreeSet<u64>,
}

/// The keys that a disk of `capacity` blocks has beyond those.
pub fn bitmap_keys(capacity: u64) -> u64 {
    2 * capacity.div_ceil(BLOCKS_PER_REGION)
}

impl Blocks {
    pub fn new(capacity: u64) -> Self {
        Self {
            capacity,
            table: L2pTable::new(capacity + bitmap_keys(capacity)),
            ..Self::default()
        }
    }

    #[inline]
    pub fn key_of(&self, sector: u64) -> u64 {
        self.names.key_of(sector)
    }

    /// The first of these sectors of the disk that is not unmapped.
    pub fn next_sector(&self, mut sectors: Range<u64>) -> Option<u64> {
        match self.names.are_plain() {
            true => Some(self.table.next_mapped(sectors.start, sectors.end)?.0),
            false => sectors.find(|&it| self.get(self.key_of(it)) != Place::Unmapped),
        }
    }

    pub fn keys(&self) -> u64 {
        self.capacity + bitmap_keys(self.capacity)
    }

    /// The region whose bitmap has this key.
    pub fn region_of_bitmap(&self, key: u64) -> Option<u64> {
        key.checked_sub(self.capacity).map(|copy| copy / 2)
    }

    pub fn bitmap_of(&self, region: u64) -> [u64; 2] {
        [0, 1].map(|copy| self.capacity + 2 * region + copy)
    }

    pub fn blocks_of(&self, region: u64) -> Range<u64> {
        region * BLOCKS_PER_REGION..self.capacity.min((region + 1) * BLOCKS_PER_REGION)
    }
}

impl Index for Blocks {
    fn get(&self, key: u64) -> Place {
        self.table.get(key)
    }

    fn set(&mut self, key: u64, place: Place) -> Place {
        let before = self.table.set(key, place);
        if key < self.capacity {
            self.mapped = self.mapped + u64::from(place.has_data()) - u64::from(before.has_data());
        }
        before
    }

    fn next_mapped(&self, from: u64) -> Option<(u64, Place)> {
        self.table.next_mapped(from, self.keys())
    }

    fn dropped(&mut self, key: u64) {
        let region = self.region_of_bitmap(key);
        (self.stale_regions).insert(region.unwrap_or(key / BLOCKS_PER_REGION));
    }

    fn holds_tombstones(&self, key: u64) -> bool {
        key >= self.capacity
    }

    fn take_tombstones(&mut self) -> Vec<Tombstones> {
        let regions = std::mem::take(&mut self.stale_regions).into_iter();
        let bitmap = |region| Tombstones {
            keys: self.bitmap_of(region),
            sector: trim_bitmap::encode(&self.table, self.blocks_of(region)),
        };
        regions.map(bitmap).collect()
    }
}
