//! Lets a test see an image at every instant at which a kill could leave it.

use std::io;
use std::ops::Range;

use super::Image;
use super::memory::{MemoryStorage, by_page};
use super::storage::Storage;
use crate::base::buffers::Buffers;

struct Watched<F>(Box<dyn Storage>, F);

impl<F: FnMut() + Send> Storage for Watched<F> {
    fn len(&self) -> u64 {
        self.0.len()
    }

    fn grow(&mut self, len: u64) -> io::Result<()> {
        self.0.grow(len).map(|()| self.1())
    }

    fn read(&self, offset: u64, into: &Buffers) -> io::Result<()> {
        self.0.read(offset, into)
    }

    /// A kill can end a write between any two pages.
    fn write(&mut self, offset: u64, from: &Buffers) -> io::Result<()> {
        for (_, range, before) in by_page(offset, from.len()) {
            let mut bytes = vec![0; range.len()];
            from.read(before, &mut bytes);
            self.0.write_bytes(offset + before as u64, &mut bytes)?;
            self.1();
        }
        Ok(())
    }

    fn zero(&mut self, range: Range<u64>) -> io::Result<()> {
        self.0.zero(range).map(|()| self.1())
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Image {
    pub fn after_each_change(&mut self, look: impl FnMut() + Send + 'static) {
        let storage = std::mem::replace(&mut self.storage, Box::new(MemoryStorage::default()));
        self.storage = Box::new(Watched(storage, look));
    }
}
