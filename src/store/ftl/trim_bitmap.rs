//! Trim bitmaps, the FTL's tombstones: a sector that says which blocks of a region have no data.

use std::ops::Range;

use super::l2p::L2pTable;
use crate::base::cast::to_usize;
use crate::store::log::Place;
use crate::store::log::records::{self, BODY_BYTES, Sector};

pub const BLOCKS_PER_REGION: u64 = 4 * BODY_BYTES as u64;

const UNMAPPED: u8 = 0;
const LOST: u8 = 1;
const HAS_DATA: u8 = 2;

pub fn encode(table: &L2pTable, blocks: Range<u64>) -> Box<Sector> {
    records::seal(|body| {
        let mut from = blocks.start;
        while let Some((block, place)) = table.next_mapped(from, blocks.end) {
            let at = to_usize(block - blocks.start);
            let code = if place.has_data() { HAS_DATA } else { LOST };
            body[at / 4] |= code << (at % 4 * 2);
            from = block + 1;
        }
    })
}

/// Each block of a region, with what the bitmap's body says of it if it has no data.
pub fn decode(body: &[u8], blocks: Range<u64>) -> impl Iterator<Item = (u64, Option<Place>)> {
    blocks.zip(0..).map(|(block, at): (u64, usize)| {
        let place = match body[at / 4] >> (at % 4 * 2) & 3 {
            UNMAPPED => Some(Place::Unmapped),
            LOST => Some(Place::Lost),
            _ => None,
        };
        (block, place)
    })
}
