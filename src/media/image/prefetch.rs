//! Hints of reads to come. A random read spends most of its time waiting for main memory:
//! first for its page's address to be translated, then for its bytes.

use smallvec::SmallVec;

use super::{Chunk, Image};

/// The processor fetches the rest of a sector by itself, and asking for more only makes it wait.
const HEAD_BYTES: usize = 2048;
/// Translations of more sectors than this would push each other out of the processor.
const MAX_LOCATED: usize = 64;

impl Image {
    /// These written sectors are read soon. Asked for together, their translations overlap.
    pub fn locate<'a>(&self, sectors: impl Iterator<Item = (&'a Chunk, u32)>) {
        let offsets: SmallVec<[_; MAX_LOCATED]> = (sectors.take(MAX_LOCATED))
            .map(|(chunk, sector)| {
                let data = self.layout.data(chunk.slot, sector);
                [data, self.layout.metadata(chunk.slot, sector)]
            })
            .collect();
        self.storage.prefetch(offsets.as_flattened(), 1);
    }

    /// This written sector is read next.
    pub fn prefetch(&self, chunk: &Chunk, sector: u32) {
        (self.storage).prefetch(&[self.layout.data(chunk.slot, sector)], HEAD_BYTES);
    }
}
