//! What a key counts for.

use std::ops::{Add, Sub};

use super::index::Entry;
use super::record::Content;
use crate::store::keys::Key;
use crate::store::log::FULL_SECTOR_BYTES;

pub const PAGE: u64 = FULL_SECTOR_BYTES as u64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Of keys and values, as a host counts.
    pub bytes: u64,
    /// What keys with values take of the NAND, with their entries in a snapshot.
    pub live: u64,
    /// The same for the deletions that are kept.
    pub deleted: u64,
    pub entries: u64,
}

impl Usage {
    pub fn of(key: &Key, content: Content) -> Self {
        let stored =
            (content.packed_bytes(key) + size_of::<Entry>()) as u64 + content.blobs() as u64 * PAGE;
        let (bytes, live, deleted) = match content {
            Content::DELETED => (0, 0, stored),
            _ => ((key.bytes().len() + content.len()) as u64, stored, 0),
        };
        Self {
            bytes,
            live,
            deleted,
            entries: 1,
        }
    }

    pub fn pages(self) -> u64 {
        (self.live + self.deleted).div_ceil(PAGE)
    }

    fn combine(self, other: Self, with: fn(u64, u64) -> u64) -> Self {
        Self {
            bytes: with(self.bytes, other.bytes),
            live: with(self.live, other.live),
            deleted: with(self.deleted, other.deleted),
            entries: with(self.entries, other.entries),
        }
    }
}

impl Add for Usage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.combine(other, u64::saturating_add)
    }
}

impl Sub for Usage {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.combine(other, u64::saturating_sub)
    }
}
