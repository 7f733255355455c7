//! Where each block is: four bytes a block, in segments that exist once they are used.

use super::policy::Stream;

const SEGMENT_BLOCKS: usize = 1024;

/// Entries of a ring are told apart by this many bits of their position.
pub const RING_BITS: u32 = 26;
const FIRST_BUFFERED: u64 = 2;
const FIRST_SECTOR: u64 = FIRST_BUFFERED + (2 << RING_BITS);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// Never written, or trimmed. Reads as zeros.
    Unmapped,
    /// Its sector was unreadable when it had to be moved. Reads as an error.
    Lost,
    /// In a ring, at a position with these low [`RING_BITS`] bits.
    Buffered(Stream, u64),
    /// On the NAND, by sector number.
    Stored(u64),
}

impl Place {
    pub fn buffered(stream: Stream, position: u64) -> Self {
        Self::Buffered(stream, position % (1 << RING_BITS))
    }

    pub fn has_data(self) -> bool {
        matches!(self, Self::Buffered(..) | Self::Stored(_))
    }

    pub fn to_word(self) -> u64 {
        match self {
            Self::Unmapped => 0,
            Self::Lost => 1,
            Self::Buffered(stream, position) => FIRST_BUFFERED + (position << 1 | stream as u64),
            Self::Stored(sector) => FIRST_SECTOR + sector,
        }
    }

    pub fn from_word(word: u64) -> Self {
        match word {
            0 => Self::Unmapped,
            1 => Self::Lost,
            FIRST_SECTOR.. => Self::Stored(word - FIRST_SECTOR),
            _ => Self::Buffered(Stream::ALL[word as usize % 2], (word - FIRST_BUFFERED) >> 1),
        }
    }
}

type Segments<T> = Vec<Option<Box<[T; SEGMENT_BLOCKS]>>>;

pub struct Map {
    low: Segments<u32>,
    /// Bits 32 and up, which only drives of over 17 TB ever set.
    high: Segments<u16>,
}

impl Map {
    pub fn new(blocks: u64) -> Self {
        Self {
            low: vec![None; (blocks as usize).div_ceil(SEGMENT_BLOCKS)],
            high: Vec::new(),
        }
    }

    pub fn get(&self, block: u64) -> Place {
        let (segment, at) = (
            block as usize / SEGMENT_BLOCKS,
            block as usize % SEGMENT_BLOCKS,
        );
        let low = self
            .low
            .get(segment)
            .and_then(Option::as_ref)
            .map_or(0, |words| words[at]);
        let high = self
            .high
            .get(segment)
            .and_then(Option::as_ref)
            .map_or(0, |words| words[at]);
        Place::from_word(u64::from(high) << 32 | u64::from(low))
    }

    /// Returns where the block was.
    pub fn set(&mut self, block: u64, place: Place) -> Place {
        let (segment, at) = (
            block as usize / SEGMENT_BLOCKS,
            block as usize % SEGMENT_BLOCKS,
        );
        let (before, word) = (self.get(block), place.to_word());
        if before == place {
            return before;
        }
        self.low[segment].get_or_insert_with(|| Box::new([0; SEGMENT_BLOCKS]))[at] = word as u32;
        if (word | before.to_word()) >> 32 != 0 {
            self.high.resize(self.low.len(), None);
            self.high[segment].get_or_insert_with(|| Box::new([0; SEGMENT_BLOCKS]))[at] =
                (word >> 32) as u16;
        }
        before
    }

    /// The first block from `block` on that is not unmapped, if there is one before `end`.
    pub fn next_mapped(&self, mut block: u64, end: u64) -> Option<(u64, Place)> {
        while block < end {
            if self.low.get(block as usize / SEGMENT_BLOCKS)?.is_none() {
                block = (block + 1).next_multiple_of(SEGMENT_BLOCKS as u64);
                continue;
            }
            match self.get(block) {
                Place::Unmapped => block += 1,
                place => return Some((block, place)),
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_place_is_kept_and_a_16_tb_drive_needs_no_high_bits() {
        let mut map = Map::new(5000);
        let last_of_16_tb = Place::Stored(16_000_000_000_000 / 4096);
        for place in [
            Place::Lost,
            Place::buffered(Stream::Cold, u64::MAX),
            last_of_16_tb,
        ] {
            map.set(4097, place);
            assert_eq!(map.next_mapped(0, 5000), Some((4097, place)));
        }
        assert!(map.high.is_empty());
        for place in [Place::Stored(1 << 40), Place::Stored(0), Place::Unmapped] {
            map.set(4097, place);
            assert_eq!(map.get(4097), place);
        }
    }
}
