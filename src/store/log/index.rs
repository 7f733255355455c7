//! What the log asks of its user: whether a sector is still valid, and to note where it went.

use super::buffer::POSITION_BITS;
use super::policy::Stream;
use super::records::Sector;

/// Where the newest sector of a key is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// Never written, or deleted.
    Unmapped,
    /// It was unreadable when it had to be moved.
    Lost,
    /// In a write buffer, at a position with these low [`POSITION_BITS`] bits.
    Buffered(Stream, u64),
    /// On the NAND, by sector number.
    Stored(u64),
}

impl Place {
    pub fn buffered(stream: Stream, position: u64) -> Self {
        Self::Buffered(stream, position % (1 << POSITION_BITS))
    }

    pub fn has_data(self) -> bool {
        matches!(self, Self::Buffered(..) | Self::Stored(_))
    }
}

/// A sector that says which keys have no data, so that a replay does not bring old copies back. It
/// is written twice, in different units, under keys of its own.
pub struct Tombstones {
    pub keys: [u64; 2],
    pub sector: Box<Sector>,
}

/// The user's table from keys to places. A sector is valid for as long as this points to it.
pub trait Index {
    fn get(&self, key: u64) -> Place;

    /// Returns where it was. Only the log calls this, since it counts each line's valid sectors.
    fn set(&mut self, key: u64, place: Place) -> Place;

    /// The first key from `from` on that is not unmapped.
    fn next_mapped(&self, from: u64) -> Option<(u64, Place)>;

    /// The key's sector is gone, which the next tombstones must make up for.
    fn dropped(&mut self, key: u64);

    /// Such a sector is true only at its own place in the log, so it is dropped and never moved.
    fn holds_tombstones(&self, key: u64) -> bool;

    /// Those that the log lacks. It asks before every barrier.
    fn take_tombstones(&mut self) -> Vec<Tombstones>;
}
