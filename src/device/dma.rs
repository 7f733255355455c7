//! The memory a device can reach by DMA: pieces of the guest's RAM, shared as files.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use vm_memory::{Bytes, VolatileMemory, VolatileSlice};

use crate::base::buffers::Buffers;
use crate::base::cast::to_usize;
use crate::base::sigbus::Watch;

/// vfio-user's default. Behind a virtual IOMMU, each of the guest's buffers is a map.
pub const MAX_MAPS: usize = 65_535;

/// What the device does to memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

/// Why the device cannot reach an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DmaError {
    #[error("address {0:#x} is outside the guest's memory")]
    Unmapped(u64),
    #[error("address {0:#x} is in read-only memory")]
    ReadOnly(u64),
    #[error("address {0:#x} is in write-only memory")]
    WriteOnly(u64),
    #[error(
        "address {0:#x} is in memory that is not shared: give QEMU a memory backend with share=on"
    )]
    NotShared(u64),
    #[error("address {0:#x} is not aligned")]
    Misaligned(u64),
}

/// Why a map or an unmap was refused.
#[derive(Debug, thiserror::Error)]
pub enum MapError {
    #[error("the range is empty or wraps around")]
    BadRange,
    #[error("the range overlaps an earlier map")]
    Overlap,
    #[error("the range covers only part of a map")]
    Partial,
    #[error("there can be at most {0} maps")]
    TooMany(usize),
    #[error("the map is longer than its file")]
    BeyondFile,
    #[error("a file of its memory has shrunk since it was mapped")]
    Shrunk,
    #[error(transparent)]
    Mmap(#[from] io::Error),
}

struct Map {
    start: u64,
    end: u64,
    readable: bool,
    writable: bool,
    /// `None` for memory that the peer announced but did not share, such as ROMs.
    pages: Option<Arc<Watch>>,
    /// The bytes of `pages` that lie before `start`.
    lead: usize,
}

/// Bus addresses and the memory behind them.
#[derive(Default)]
pub struct AddressSpace {
    /// Sorted and disjoint.
    maps: Vec<Map>,
    /// By device and inode. A file is mapped whole and once, so that a map costs neither a
    /// descriptor nor one of the process's mappings.
    files: HashMap<(u64, u64), Weak<Watch>>,
}

impl AddressSpace {
    /// Puts `size` bytes of a file, from the given offset, at `start`.
    pub fn map(
        &mut self,
        start: u64,
        size: u64,
        file: Option<(File, u64)>,
        writable: bool,
    ) -> Result<(), MapError> {
        let end = end_of(start, size)?;
        let index = self.maps.partition_point(|map| map.end <= start);
        if self.maps.get(index).is_some_and(|next| next.start < end) {
            return Err(MapError::Overlap);
        }
        if self.maps.len() == MAX_MAPS {
            return Err(MapError::TooMany(MAX_MAPS));
        }
        let (pages, lead) = file
            .map(|(file, offset)| self.pages_of(&file, offset, size, writable))
            .transpose()?
            .unzip();
        let map = Map {
            start,
            end,
            readable: true,
            writable,
            pages,
            lead: lead.unwrap_or(0),
        };
        self.maps.insert(index, map);
        Ok(())
    }

    /// A mapping of the file, and how far into it `offset` lies.
    fn pages_of(
        &mut self,
        file: &File,
        offset: u64,
        size: u64,
        writable: bool,
    ) -> Result<(Arc<Watch>, usize), MapError> {
        let (metadata, end) = (file.metadata()?, end_of(offset, size)?);
        // Touching a page past the end of the file would be SIGBUS.
        if end > metadata.len() {
            return Err(MapError::BeyondFile);
        }
        let identity = (metadata.dev(), metadata.ino());
        let serves = |pages: &Arc<Watch>| {
            pages.size() as u64 >= end && (!writable || pages.prot() & libc::PROT_WRITE != 0)
        };
        if let Some(pages) = (self.files.get(&identity).and_then(Weak::upgrade)).filter(serves) {
            return Ok((pages, to_usize(offset)));
        }
        let pages = Arc::new(Watch::of_file(file, to_usize(metadata.len()), writable)?);
        if self.files.len() > 2 * self.maps.len() {
            self.files.retain(|_, pages| pages.strong_count() > 0);
        }
        self.files.insert(identity, Arc::downgrade(&pages));
        Ok((pages, to_usize(offset)))
    }

    /// Makes the map that begins at `start` one that the device cannot read.
    pub fn forbid_reads(&mut self, start: u64) {
        if let Ok(index) = self.maps.binary_search_by_key(&start, |map| map.start) {
            self.maps[index].readable = false;
        }
    }

    /// Removes every map inside the range.
    pub fn unmap(&mut self, start: u64, size: u64) -> Result<(), MapError> {
        let end = end_of(start, size)?;
        let first = self.maps.partition_point(|map| map.end <= start);
        let last = self.maps.partition_point(|map| map.start < end);
        let touched = &self.maps[first..last];
        if touched.iter().any(|map| map.start < start || map.end > end) {
            return Err(MapError::Partial);
        }
        self.maps.drain(first..last);
        Ok(())
    }

    pub fn unmap_all(&mut self) {
        self.maps.clear();
    }

    /// Whether a file has shrunk under its map, which has been cut off from the guest since.
    pub fn is_cut(&self) -> bool {
        let mut mappings = self.maps.iter().flat_map(|map| &map.pages);
        Watch::any_is_cut() && mappings.any(|pages| pages.is_cut())
    }

    /// Up to `len` bytes from `address`: fewer if its map ends first.
    fn piece(
        &self,
        address: u64,
        len: usize,
        access: Access,
    ) -> Result<VolatileSlice<'_>, DmaError> {
        let index = self.maps.partition_point(|map| map.end <= address);
        let map = (self.maps.get(index))
            .filter(|map| map.start <= address)
            .ok_or(DmaError::Unmapped(address))?;
        let pages = map.pages.as_ref().ok_or(DmaError::NotShared(address))?;
        match access {
            Access::Read if !map.readable => return Err(DmaError::WriteOnly(address)),
            Access::Write if !map.writable => return Err(DmaError::ReadOnly(address)),
            _ => {}
        }
        let offset = map.lead + to_usize(address - map.start);
        pages
            .get_slice(offset, len.min(to_usize(map.end - address)))
            .map_err(|_| DmaError::Unmapped(address))
    }

    /// Appends `len` bytes from `address` to `buffers`.
    pub fn append<'a>(
        &'a self,
        buffers: &mut Buffers<'a>,
        mut address: u64,
        mut len: usize,
        access: Access,
    ) -> Result<(), DmaError> {
        while len > 0 {
            let piece = self.piece(address, len, access)?;
            address += piece.len() as u64;
            len -= piece.len();
            buffers.push(piece);
        }
        Ok(())
    }

    /// `len` bytes from `address`.
    pub fn buffers(
        &self,
        address: u64,
        len: usize,
        access: Access,
    ) -> Result<Buffers<'_>, DmaError> {
        let mut buffers = Buffers::default();
        self.append(&mut buffers, address, len, access)?;
        Ok(buffers)
    }

    pub fn read(&self, mut address: u64, mut bytes: &mut [u8]) -> Result<(), DmaError> {
        while !bytes.is_empty() {
            let done = self
                .piece(address, bytes.len(), Access::Read)?
                .copy_to(bytes);
            address += done as u64;
            bytes = &mut bytes[done..];
        }
        Ok(())
    }

    pub fn write(&self, mut address: u64, mut bytes: &[u8]) -> Result<(), DmaError> {
        while !bytes.is_empty() {
            let piece = self.piece(address, bytes.len(), Access::Write)?;
            piece.copy_from(bytes);
            address += piece.len() as u64;
            bytes = &bytes[piece.len()..];
        }
        Ok(())
    }

    /// Reads a word with which the other side publishes what it wrote before.
    pub fn load(&self, address: u64) -> Result<u32, DmaError> {
        self.piece(address, 4, Access::Read)?
            .load(0, Ordering::Acquire)
            .map(u32::from_le)
            .map_err(|_| DmaError::Misaligned(address))
    }

    /// Writes a word that publishes everything written before it.
    pub fn store(&self, address: u64, value: u32) -> Result<(), DmaError> {
        self.piece(address, 4, Access::Write)?
            .store(value.to_le(), 0, Ordering::Release)
            .map_err(|_| DmaError::Misaligned(address))
    }
}

fn end_of(start: u64, size: u64) -> Result<u64, MapError> {
    (start.checked_add(size))
        .filter(|_| size > 0)
        .ok_or(MapError::BadRange)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(size: u64) -> Option<(File, u64)> {
        let file = tempfile::tempfile().unwrap();
        file.set_len(size).unwrap();
        Some((file, 0))
    }

    #[test]
    fn a_transfer_crosses_adjacent_maps_but_not_a_hole() {
        let mut memory = AddressSpace::default();
        memory.map(0x2000, 0x1000, file(0x1000), true).unwrap();
        memory.map(0x1000, 0x1000, file(0x1000), true).unwrap();

        memory.write(0x1ffe, &[1, 2, 3, 4]).unwrap();
        let mut bytes = [0; 4];
        memory.read(0x1ffe, &mut bytes).unwrap();

        assert_eq!(bytes, [1, 2, 3, 4]);
        let hole = Err(DmaError::Unmapped(0x3000));
        assert_eq!(memory.read(0x2ffe, &mut bytes), hole);
    }

    #[test]
    fn a_map_may_begin_and_end_inside_a_page_and_reaches_no_further() {
        let (file, _) = file(0x3000).unwrap();
        let mut memory = AddressSpace::default();
        memory
            .map(0, 0x3000, Some((file.try_clone().unwrap(), 0)), true)
            .unwrap();
        memory.map(0x8000, 4, Some((file, 0x1010)), true).unwrap();

        memory.store(0x8000, 7).unwrap();
        assert_eq!(memory.load(0x1010), Ok(7));
        assert_eq!(
            memory.write(0x8000, &[0; 5]),
            Err(DmaError::Unmapped(0x8004))
        );
    }

    #[test]
    fn read_only_and_unshared_memory_are_told_apart() {
        let mut memory = AddressSpace::default();
        memory.map(0, 0x1000, file(0x1000), false).unwrap();
        memory.map(0x1000, 0x1000, None, true).unwrap();

        assert_eq!(memory.load(0), Ok(0));
        assert_eq!(memory.store(0, 1), Err(DmaError::ReadOnly(0)));
        assert_eq!(memory.load(0x1000), Err(DmaError::NotShared(0x1000)));
    }

    #[test]
    fn bad_maps_and_unmaps_change_nothing() {
        let mut memory = AddressSpace::default();
        memory.map(0x1000, 0x2000, file(0x2000), true).unwrap();

        let mut map = |start, size, file| memory.map(start, size, file, true).unwrap_err();
        assert!(matches!(map(0x2000, 0x2000, None), MapError::Overlap));
        assert!(matches!(map(0, 0x8000, None), MapError::Overlap));
        assert!(matches!(map(u64::MAX, 2, None), MapError::BadRange));
        assert!(matches!(map(0, 0x1000, file(1)), MapError::BeyondFile));
        assert!(matches!(memory.unmap(0, 0x2000), Err(MapError::Partial)));
        assert_eq!(memory.load(0x1000), Ok(0));

        memory.unmap(0, 0x8000).unwrap();
        assert_eq!(memory.load(0x1000), Err(DmaError::Unmapped(0x1000)));
    }

    #[test]
    fn a_file_that_has_grown_or_become_writable_is_mapped_again() {
        let (file, _) = file(0x1000).unwrap();
        let page = |offset| Some((file.try_clone().unwrap(), offset));
        let mut memory = AddressSpace::default();
        memory.map(0, 0x1000, page(0), false).unwrap();
        memory.map(0x1000, 0x1000, page(0), true).unwrap();
        file.set_len(0x2000).unwrap();
        memory.map(0x2000, 0x1000, page(0x1000), true).unwrap();

        memory.store(0x1000, 7).unwrap();
        memory.store(0x2000, 8).unwrap();
        assert_eq!([memory.load(0), memory.load(0x2000)], [Ok(7), Ok(8)]);
        assert_eq!(memory.store(0, 1), Err(DmaError::ReadOnly(0)));
    }

    #[test]
    fn one_file_serves_65535_maps_and_no_more() {
        let (file, _) = file(0x1000).unwrap();
        let mut memory = AddressSpace::default();
        let mapped = (0..70_000).filter(|&page| {
            let file = Some((file.try_clone().unwrap(), 0));
            memory.map(page << 12, 0x1000, file, true).is_ok()
        });
        assert_eq!(mapped.count(), 65_535);
        memory.store(65_534 << 12, 7).unwrap();
        assert_eq!(memory.load(0), Ok(7));
    }
}
