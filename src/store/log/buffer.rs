//! The write buffer. Sectors enter at the head, go out in write units, and leave at the tail once
//! the NAND can serve them.
//!
//! ```text
//! tail .. written, not yet readable .. durable .. being written .. sent .. queued .. head
//! ```

use std::collections::VecDeque;
use std::ops::Range;

use super::records::{Sector, Tag};
use crate::base::buffers::Buffers;
use crate::base::cast::to_usize;
use crate::media::profile::SECTOR_BYTES;

/// Entries are told apart by this many bits of their position.
pub const POSITION_BITS: u32 = 26;

/// A sector's data. Zeros take no memory.
pub type Data = Option<Box<Sector>>;

pub fn keep(sector: &Sector) -> Data {
    (*sector != [0; SECTOR_BYTES]).then(|| Box::new(*sector))
}

/// The same for a sector of some buffers, which is copied only once.
pub fn keep_from(buffers: &Buffers, offset: usize) -> Data {
    let mut sector = Box::new([0; SECTOR_BYTES]);
    buffers.read(offset, &mut *sector);
    (*sector != [0; SECTOR_BYTES]).then_some(sector)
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
pub struct WriteBuffer {
    entries: VecDeque<Entry>,
    tail: u64,
    /// The first position that is not yet on the NAND.
    pub durable: u64,
    /// The first position that is not yet part of a write unit.
    pub sent: u64,
    /// Entries that GC has put in, and that have not been sent.
    pub queued_gc: u64,
    /// The first position that has to wait for other streams.
    pub fence: Option<u64>,
}

impl WriteBuffer {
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

    /// The next entry to send that is not stale. It now counts as sent, as do those passed over.
    pub fn take_next(&mut self, is_stale: impl Fn(Tag, u64) -> bool) -> Option<&mut Entry> {
        loop {
            if self.is_at_fence() {
                return None;
            }
            let index = to_usize(self.sent - self.tail);
            let Entry { tag, origin, .. } = *self.entries.get(index)?;
            self.queued_gc -= u64::from(origin == Origin::Gc);
            self.sent += 1;
            if !is_stale(tag, self.sent - 1) {
                return self.entries.get_mut(index);
            }
        }
    }

    /// Only the low [`POSITION_BITS`] bits of the position count.
    pub fn get(&self, position: u64) -> &Entry {
        &self.entries[self.index(position)]
    }

    pub fn is_at_fence(&self) -> bool {
        self.fence == Some(self.sent)
    }

    pub fn is_durable(&self, position: u64) -> bool {
        self.index(position) < to_usize(self.durable - self.tail)
    }

    pub fn is_unsent(&self, position: u64) -> bool {
        self.index(position) >= to_usize(self.sent - self.tail)
    }

    /// One of the host's entries, if it is not yet part of a write unit.
    pub fn unsent_mut(&mut self, position: u64) -> Option<&mut Entry> {
        let (index, is_unsent) = (self.index(position), self.is_unsent(position));
        Some(&mut self.entries[index]).filter(|it| is_unsent && it.origin == Origin::Host)
    }

    /// A copy of an entry, which leaves it without its data.
    pub fn take_data(&mut self, position: u64) -> Entry {
        let index = self.index(position);
        let entry = &mut self.entries[index];
        Entry {
            data: entry.data.take(),
            ..*entry
        }
    }

    fn index(&self, position: u64) -> usize {
        to_usize(position.wrapping_sub(self.tail) % (1 << POSITION_BITS))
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
