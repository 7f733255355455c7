//! The store's own blocks: words, with a checksum in front.

use ocssd::SECTOR_BYTES;

/// LBA 0 is a checkpoint's, so it can stand for no block.
pub type Lba = u32;
pub type Block = [u8; SECTOR_BYTES];

/// The pointers in a node. A leaf's lead to data, and a file's root's to its leaves.
pub const FANOUT: usize = 1000;

/// As many whole blocks as they need.
pub fn seal(words: &[u32]) -> Vec<u8> {
    let counted = [words.len() as u32]
        .into_iter()
        .chain(words.iter().copied());
    let body = Vec::from_iter(counted.flat_map(u32::to_le_bytes));
    let mut bytes = [&crc32fast::hash(&body).to_le_bytes()[..], &body].concat();
    bytes.resize(bytes.len().next_multiple_of(SECTOR_BYTES), 0);
    bytes
}

/// `None` if they are torn, or were never written.
pub fn unseal(bytes: &[u8]) -> Option<Vec<u32>> {
    let words = Vec::from_iter(bytes.as_chunks().0.iter().copied().map(u32::from_le_bytes));
    let (&[checksum, count], rest) = words.split_first_chunk()?;
    let words = rest.get(..count as usize)?;
    (checksum == crc32fast::hash(&bytes[4..][..4 + size_of_val(words)])).then(|| words.into())
}

#[derive(Clone)]
pub struct Node {
    pub pointers: Vec<Lba>,
    /// Its newest copy.
    pub lba: Lba,
    /// It differs from that.
    pub is_dirty: bool,
}

impl Default for Node {
    fn default() -> Self {
        Self {
            pointers: vec![0; FANOUT],
            lba: 0,
            is_dirty: true,
        }
    }
}

/// A run of blocks that cleaning moves.
#[derive(Clone, Copy)]
pub struct Move {
    pub from: Lba,
    pub to: Lba,
    pub count: u32,
}
