//! Hole maps: how a trimmed or lost block stays that way after a crash.
//!
//! Older copies of such a block may remain on the NAND, and recovery would bring one back. So the
//! log gets a sector that says which blocks of a region have no data. It is written twice, in
//! different units, and each copy is mapped like a block beyond the disk's end, so that only the
//! newest ones count as valid.

use super::Ftl;
use super::map::Place;
use super::policy::Stream;
use super::records::{self, BODY_BYTES, Sector, Tag};
use super::ring::Origin;

pub const BLOCKS_PER_HOLE_MAP: u64 = 4 * BODY_BYTES as u64;

const UNMAPPED: u8 = 0;
const LOST: u8 = 1;
const HAS_DATA: u8 = 2;

fn code(place: Place) -> u8 {
    match place {
        Place::Unmapped => UNMAPPED,
        Place::Lost => LOST,
        Place::Buffered(..) | Place::Stored(_) => HAS_DATA,
    }
}

/// Blocks that the map needs for a disk of `capacity`, with its hole maps.
pub fn mapped_blocks(capacity: u64) -> u64 {
    capacity + 2 * capacity.div_ceil(BLOCKS_PER_HOLE_MAP)
}

impl Ftl {
    /// The region that a block beyond the disk's end describes.
    pub(super) fn hole_map_region(&self, block: u64) -> Option<u64> {
        block.checked_sub(self.capacity).map(|copy| copy / 2)
    }

    pub(super) fn hole_map_blocks(&self, region: u64) -> [u64; 2] {
        [0, 1].map(|copy| self.capacity + 2 * region + copy)
    }

    pub(super) fn region_blocks(&self, region: u64) -> std::ops::Range<u64> {
        region * BLOCKS_PER_HOLE_MAP..self.capacity.min((region + 1) * BLOCKS_PER_HOLE_MAP)
    }

    /// Takes a block's data away, as [`Place::Unmapped`] or [`Place::Lost`].
    pub(super) fn make_hole(&mut self, block: u64, place: Place) {
        self.set_place(block, place);
        self.stale_hole_maps.insert(block / BLOCKS_PER_HOLE_MAP);
    }

    /// A hole map is never copied, since it is true only at its own place in the log.
    pub(super) fn renew_if_hole_map(&mut self, block: u64) -> bool {
        let Some(region) = self.hole_map_region(block) else {
            return false;
        };
        self.set_place(block, Place::Unmapped);
        self.stale_hole_maps.insert(region);
        true
    }

    pub(super) fn log_holes(&mut self) {
        let regions = std::mem::take(&mut self.stale_hole_maps);
        if regions.is_empty() {
            return;
        }
        let maps: Vec<_> = regions
            .iter()
            .map(|&region| (region, self.hole_map(region)))
            .collect();
        for copy in 0..2 {
            for (region, map) in &maps {
                let block = self.hole_map_blocks(*region)[copy];
                self.buffer(Stream::Main, block, Some(map.clone()), Origin::Metadata);
            }
            let gap = if copy == 0 {
                maps.len()..self.shape.unit as usize
            } else {
                0..0
            };
            for _ in gap {
                self.writer(Stream::Main)
                    .ring
                    .push(Tag::NOTHING, None, Origin::Metadata);
            }
        }
    }

    fn hole_map(&self, region: u64) -> Box<Sector> {
        let blocks = self.region_blocks(region);
        records::seal(|body| {
            let mut from = blocks.start;
            while let Some((block, place)) = self.map.next_mapped(from, blocks.end) {
                let at = (block - blocks.start) as usize;
                body[at / 4] |= code(place) << (at % 4 * 2);
                from = block + 1;
            }
        })
    }

    /// Each block of the region, with what a hole map's body says of it if it has no data.
    pub(super) fn holes_in<'a>(
        &self,
        region: u64,
        body: &'a [u8],
    ) -> impl Iterator<Item = (u64, Option<Place>)> + use<'a> {
        self.region_blocks(region)
            .zip(0..)
            .map(|(block, at): (u64, usize)| {
                let hole = match body[at / 4] >> (at % 4 * 2) & 3 {
                    UNMAPPED => Some(Place::Unmapped),
                    LOST => Some(Place::Lost),
                    _ => None,
                };
                (block, hole)
            })
    }
}
