//! A command together with the memory it points into: PRPs (NVMe 4.3) or an SGL, and the metadata
//! pointer.

use smallvec::SmallVec;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, IntoBytes};

use super::spec::{ALL_NAMESPACES, PAGE_SIZE, Status, SubmissionEntry};
use super::{Failure, MAX_KEY_TRANSFER, MAX_TRANSFER, sgl};
use crate::base::buffers::Buffers;
use crate::base::cast::to_usize;
use crate::base::units::{ByteCount, Nsid};
use crate::device::dma::{Access, AddressSpace};

const PAGE: u64 = PAGE_SIZE as u64;
/// The most pages that a transfer can touch after its first, unless the drive has keys.
const MAX_LISTED: usize = MAX_TRANSFER / PAGE_SIZE;

/// A command being started. Its memory cannot be reached afterwards, so the guest may unmap it at
/// any time.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub entry: &'a SubmissionEntry,
    pub memory: &'a AddressSpace,
    /// In bytes.
    pub max_transfer: usize,
}

impl<'a> Request<'a> {
    /// As the host gave it, unchecked.
    pub fn nsid(&self) -> Nsid {
        Nsid(self.entry.namespace.get())
    }

    pub fn is_for_all(&self) -> bool {
        self.nsid().0 == ALL_NAMESPACES
    }

    /// The namespace, unless the command names none or all.
    pub fn named(&self) -> Option<Nsid> {
        Some(self.nsid()).filter(|nsid| !matches!(nsid.0, 0 | ALL_NAMESPACES))
    }

    /// The first `len` bytes behind the data pointer.
    pub fn data(&self, len: ByteCount, access: Access) -> Result<Buffers<'a>, Failure> {
        let mut buffers = Buffers::default();
        self.append_data(&mut buffers, len, access)?;
        Ok(buffers)
    }

    /// The same for a command whose host leaves the pointer null if there are no bytes to move.
    pub fn data_if_any(&self, len: ByteCount, access: Access) -> Result<Buffers<'a>, Failure> {
        match len {
            ByteCount(0) => Ok(Buffers::default()),
            _ => self.data(len, access),
        }
    }

    /// Adjacent pages become one piece.
    pub fn append_data(
        &self,
        buffers: &mut Buffers<'a>,
        ByteCount(len): ByteCount,
        access: Access,
    ) -> Result<(), Failure> {
        if len > self.max_transfer {
            return Err(Failure::invalid_field(format_args!(
                "a transfer of {len} bytes is above the limit of {}",
                self.max_transfer
            )));
        }
        if self.entry.flags & SubmissionEntry::SGL != 0 {
            return sgl::append(self.entry, self.memory, buffers, len, access);
        }
        let mut start = aligned(self.entry.prp1.get(), 4)?;
        let mut run = len.min(PAGE_SIZE - to_usize(start % PAGE));
        let mut left = len - run;
        if left > 0 {
            let mut pages =
                SmallVec::<[U64; MAX_LISTED]>::from_elem(U64::ZERO, left.div_ceil(PAGE_SIZE));
            self.later_pages(&mut pages)?;
            for page in &pages {
                let page = aligned(page.get(), PAGE)?;
                if start.checked_add(run as u64) != Some(page) {
                    self.memory.append(buffers, start, run, access)?;
                    (start, run) = (page, 0);
                }
                let used = left.min(PAGE_SIZE);
                run += used;
                left -= used;
            }
        }
        Ok(self.memory.append(buffers, start, run, access)?)
    }

    /// Fills `pages` from PRP2, which is the only one of them or points to a list.
    fn later_pages(&self, pages: &mut [U64]) -> Result<(), Failure> {
        if let [only] = pages {
            *only = self.entry.prp2;
            return Ok(());
        }
        let list = aligned(self.entry.prp2.get(), 8)?;
        let room = to_usize(PAGE - list % PAGE) / 8;
        if pages.len() <= room {
            return Ok(self.memory.read(list, pages.as_mut_bytes())?);
        }
        // The last entry of the page points to the next list. That one is a whole page, which
        // holds as much as any transfer needs, so a list that loops is never followed twice.
        self.memory.read(list, pages[..room].as_mut_bytes())?;
        let rest = &mut pages[room - 1..];
        let next = aligned(rest[0].get(), PAGE)?;
        Ok(self.memory.read(next, rest.as_mut_bytes())?)
    }

    /// Appends `len` bytes behind the metadata pointer, or nothing if the host passed none.
    pub fn append_metadata(
        &self,
        buffers: &mut Buffers<'a>,
        ByteCount(len): ByteCount,
        access: Access,
    ) -> Result<(), Failure> {
        match self.entry.metadata.get() {
            0 => Ok(()),
            address => Ok(self.memory.append(buffers, address, len, access)?),
        }
    }

    /// Takes one structure from the host.
    pub fn receive<T: FromBytes + IntoBytes>(&self) -> Result<T, Failure> {
        let mut value = T::new_zeroed();
        (self.data(ByteCount(size_of::<T>()), Access::Read)?).read(0, value.as_mut_bytes());
        Ok(value)
    }

    /// Sends `bytes` to the host.
    pub fn reply(&self, bytes: &[u8]) -> Result<(), Failure> {
        self.data(ByteCount(bytes.len()), Access::Write)?
            .write(0, bytes);
        Ok(())
    }
}

const _: () = assert!(MAX_KEY_TRANSFER / PAGE_SIZE <= PAGE_SIZE / 8);

fn aligned(address: u64, alignment: u64) -> Result<u64, Failure> {
    if address.is_multiple_of(alignment) {
        return Ok(address);
    }
    Err(Failure::new(
        Status::PRP_OFFSET_INVALID,
        format_args!("PRP entry {address:#x} must be a multiple of {alignment}"),
    ))
}
