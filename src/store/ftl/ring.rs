//! The write buffer. Sectors enter at the head, go out in write units, and leave at the tail once
//! the NAND can serve them.
//!
//! ```text
//! tail .. written, not yet readable .. durable .. being written .. sent .. queued .. head
//! ```

use std::collections::VecDeque;
use std::ops::Range;

use super::map::RING_BITS;
use super::records::{Sector, Tag};
use crate::media::profile::SECTOR_BYTES;

/// A sector's data. Zeros take no memory.
pub type Data = Option<Box<Sector>>;

pub fn keep(sector: &Sector) -> Data {
    (*sector != [0; SECTOR_BYTES]).then(|| Box::new(*sector))
}

/// Why a sector is being written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Host,
    Gc,
    Metadata,
    /// An earlier write of it failed, or left it without parity, this many times.
    Remap(u8),
}

pub struct Entry {
    pub tag: Tag,
    pub data: Data,
    pub origin: Origin,
    /// Its sector in its unit's chunk, once it has been sent.
    pub sector: Option<u32>,
}

#[derive(Default)]
pub struct Ring {
    entries: VecDeque<Entry>,
    tail: u64,
    /// The first position that is not yet on the NAND.
    pub durable: u64,
    /// The first position that is not yet part of a write unit.
    pub sent: u64,
    /// Entries that garbage collection has put in, and that have not been sent.
    pub queued_gc: u64,
}

impl Ring {
    pub fn head(&self) -> u64 {
        self.tail + self.entries.len() as u64
    }

    pub fn queued(&self) -> u64 {
        self.head() - self.sent
    }

    /// Returns the new entry's position.
    pub fn push(&mut self, tag: Tag, data: Data, origin: Origin) -> u64 {
        self.queued_gc += u64::from(origin == Origin::Gc);
        self.entries.push_back(Entry {
            tag,
            data,
            origin,
            sector: None,
        });
        self.head() - 1
    }

    /// The position of the next entry to send, which now counts as sent.
    pub fn take_next(&mut self) -> Option<u64> {
        let origin = self.entries.get((self.sent - self.tail) as usize)?.origin;
        self.queued_gc -= u64::from(origin == Origin::Gc);
        self.sent += 1;
        Some(self.sent - 1)
    }

    /// Only the low [`RING_BITS`] bits of the position count.
    pub fn get(&self, position: u64) -> &Entry {
        &self.entries[self.index(position)]
    }

    pub fn get_mut(&mut self, position: u64) -> &mut Entry {
        let index = self.index(position);
        &mut self.entries[index]
    }

    fn index(&self, position: u64) -> usize {
        (position.wrapping_sub(self.tail) % (1 << RING_BITS)) as usize
    }

    /// The entries that would go into a unit with room for `count`.
    pub fn upcoming(&self, count: u64) -> Range<u64> {
        self.sent..self.head().min(self.sent + count)
    }

    pub fn pop(&mut self) -> Entry {
        self.tail += 1;
        self.entries
            .pop_front()
            .expect("a unit retires only entries that it has")
    }
}
