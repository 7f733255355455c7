//! Which of the log's keys each sector of the disk has. A remap only exchanges keys, so what the
//! NAND says of a sector, in its OOB entry and in its P2L table, stays true.

use std::ops::Range;

use crate::base::cast::{to_u32, to_usize};

pub const SEGMENT_SECTORS: usize = 1024;
/// Each sector's key, XORed with its number.
pub type Segment = [u32; SEGMENT_SECTORS];

/// Without a remap, a sector's key is its number.
#[derive(Default)]
pub struct Names(Vec<Option<Box<Segment>>>);

/// In sectors. The two ranges may overlap.
#[derive(Clone, Copy, Debug)]
pub struct Move {
    pub from: u64,
    pub to: u64,
    pub count: u64,
}

impl Move {
    pub fn source(self) -> Range<u64> {
        self.from..self.from + self.count
    }

    pub fn destination(self) -> Range<u64> {
        self.to..self.to + self.count
    }
}

impl Names {
    #[inline]
    pub fn are_plain(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn key_of(&self, sector: u64) -> u64 {
        let at = to_usize(sector);
        match self.0.get(at / SEGMENT_SECTORS) {
            Some(Some(segment)) => sector ^ u64::from(segment[at % SEGMENT_SECTORS]),
            _ => sector,
        }
    }

    pub fn set(&mut self, sector: u64, key: u64) {
        let at = to_usize(sector);
        self.0
            .resize(self.0.len().max(at / SEGMENT_SECTORS + 1), None);
        let segment = self.0[at / SEGMENT_SECTORS].get_or_insert_with(|| Box::new([0; _]));
        segment[at % SEGMENT_SECTORS] = to_u32(sector ^ key);
    }

    /// The sectors that it leaves get the keys of those that it replaces, which are returned.
    pub fn apply(&mut self, moved: Move) -> Vec<u64> {
        let keys = Vec::from_iter(moved.source().map(|it| self.key_of(it)));
        let replaced = moved
            .destination()
            .filter(|it| !moved.source().contains(it));
        let replaced = Vec::from_iter(replaced.map(|it| self.key_of(it)));
        let left = moved
            .source()
            .filter(|it| !moved.destination().contains(it));
        for (sector, &key) in moved.destination().zip(&keys).chain(left.zip(&replaced)) {
            self.set(sector, key);
        }
        replaced
    }

    /// Those that a remap has touched, with their numbers.
    pub fn segments(&self) -> impl Iterator<Item = (u32, &Segment)> {
        (0..)
            .zip(&self.0)
            .filter_map(|(number, it)| Some((number, it.as_deref()?)))
    }
}
