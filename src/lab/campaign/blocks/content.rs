//! Blocks that say whose they are: each repeats its LBA, the stamp of its write, and a hash.

use crate::base::chance::{Draw, Topic};
use crate::media::profile::SECTOR_BYTES;

/// It does not divide 512, so pieces of a block that change places show.
const PERIOD_BYTES: usize = 24;

/// What a read gave for one block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Zeros,
    /// Written to this block, by the request with this stamp.
    Own(u64),
    /// Written to that other LBA.
    Foreign(u64),
    Garbage,
}

fn header(lba: u64, stamp: u64) -> [[u8; 8]; 3] {
    let hash = Draw::new(lba, Topic::Campaign, &[stamp]).below(u32::MAX);
    [lba, stamp, !u64::from(hash)].map(u64::to_le_bytes)
}

/// Fills consecutive blocks.
pub fn fill(data: &mut [u8], first: u64, stamp: u64) {
    for (lba, bytes) in (first..).zip(data.chunks_mut(SECTOR_BYTES)) {
        bytes[..PERIOD_BYTES].copy_from_slice(header(lba, stamp).as_flattened());
        let mut filled = PERIOD_BYTES;
        while filled < SECTOR_BYTES {
            let more = filled.min(SECTOR_BYTES - filled);
            bytes.copy_within(..more, filled);
            filled += more;
        }
    }
}

/// What consecutive blocks hold.
pub fn identify(data: &[u8], first: u64) -> Vec<Content> {
    let content = |(expected, bytes): (u64, &[u8])| {
        let words = &bytes.as_chunks().0[..3];
        let [lba, stamp] = [words[0], words[1]].map(u64::from_le_bytes);
        if bytes[PERIOD_BYTES..] != bytes[..SECTOR_BYTES - PERIOD_BYTES] {
            Content::Garbage
        } else if words == [[0; 8]; 3] {
            Content::Zeros
        } else if words != header(lba, stamp) {
            Content::Garbage
        } else if lba == expected {
            Content::Own(stamp)
        } else {
            Content::Foreign(lba)
        }
    };
    let blocks = (first..).zip(data.chunks(SECTOR_BYTES));
    blocks.map(content).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_tells_its_place_and_shows_any_flipped_bit() {
        let mut data = [0; SECTOR_BYTES];
        assert_eq!(identify(&data, 7), [Content::Zeros]);
        fill(&mut data, 7, 99);
        assert_eq!(identify(&data, 7), [Content::Own(99)]);
        assert_eq!(identify(&data, 8), [Content::Foreign(7)]);
        for byte in 0..SECTOR_BYTES {
            data[byte] ^= 1;
            assert_eq!(identify(&data, 7), [Content::Garbage]);
            data[byte] ^= 1;
        }
    }
}
