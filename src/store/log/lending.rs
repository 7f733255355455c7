//! What the log does for a user of [packed](super::packing) sectors.

use super::Log;
use super::buffer::Origin;
use super::index::{Index, Place};
use super::packing::PACKED;
use super::policy::Stream;
use super::records::Sector;
use crate::base::cast::to_usize;

impl<I: Index> Log<I> {
    /// Makes the key's sector a packed one with so many live bytes, or with `None` a plain one.
    pub fn set_live_bytes(&mut self, key: u64, bytes: Option<u16>) {
        let (place, weights) = (self.index.get(key), &mut self.packing.weights);
        weights.resize(weights.len().max(to_usize(key) + 1), 0);
        self.lines
            .count_move(place, Place::Unmapped, self.packing.slack(key));
        self.packing.weights[to_usize(key)] = bytes.map_or(0, |it| it.saturating_add(1));
        self.lines
            .count_move(Place::Unmapped, place, self.packing.slack(key));
    }

    pub fn write_packed(&mut self, handle: u8, key: u64, sector: Box<Sector>, origin: Origin) {
        self.append(Stream::of_handle(handle), key, PACKED, Some(sector), origin);
    }

    /// The user has packed the oldest lent sector's live records anew.
    pub fn pass_lent(&mut self) {
        self.packing.lent.pop_front();
    }

    /// Drops a lent sector, once what was live in it is safe elsewhere.
    pub fn drop_lent(&mut self, key: u64) {
        self.drop_key(key, Place::Unmapped);
        self.set_live_bytes(key, None);
        (self.gc.victim.iter_mut()).for_each(|it| it.sectors_lent -= 1);
    }

    /// Whether GC can do no more until the user drops what it has been lent.
    pub fn awaits_lent(&self) -> bool {
        self.packing.lent.is_empty() && (self.gc.victim.as_ref()).is_some_and(|it| it.awaits_lent())
    }

    /// The image has failed a read of the user's that GC depends on.
    pub fn pause_gc(&mut self) {
        self.gc.is_paused = true;
    }
}
