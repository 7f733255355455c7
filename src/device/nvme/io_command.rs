//! An I/O command, parsed once. The lists that it points to are read with it, so fault rules, the
//! trace and the media all see the same, whatever the guest does to its memory meanwhile.

use smallvec::SmallVec;
use zerocopy::IntoBytes;

use super::limits::MAX_ENTRIES;
use super::spec::vector::*;
use super::spec::{DatasetRange, SubmissionEntry, io};
use super::{Failure, Request};
use crate::base::cast::to_u32;
use crate::base::units::{ByteCount, Extent, Lba, SectorCount};
use crate::device::dma::Access;
use crate::media::faults::Op;

pub enum IoCommand {
    Flush,
    Read(Extent, Flags),
    Write(Extent, Flags),
    WriteZeroes(Extent, Flags),
    /// Dataset Management. It has no extents if it only gives hints.
    Deallocate(Vec<Extent>),
    VectorRead(AddressList, Flags),
    VectorWrite(AddressList, Flags),
    VectorReset(AddressList, Flags),
    VectorCopy {
        from: AddressList,
        to: AddressList,
        flags: Flags,
    },
}

impl IoCommand {
    pub fn parse(request: Request<'_>) -> Result<Self, Failure> {
        let (extent, flags) = (extent_of(request.entry), Flags(request.entry.dword(12)));
        let list = |dword| AddressList::read(request, dword);
        Ok(match request.entry.opcode {
            io::FLUSH => Self::Flush,
            io::READ => Self::Read(extent, flags),
            io::WRITE => Self::Write(extent, flags),
            io::WRITE_ZEROES => Self::WriteZeroes(extent, flags),
            io::DATASET_MANAGEMENT => Self::Deallocate(extents_to_deallocate(request)?),
            VECTOR_READ => Self::VectorRead(list(10)?, flags),
            VECTOR_WRITE => Self::VectorWrite(list(10)?, flags),
            VECTOR_RESET => Self::VectorReset(list(10)?, flags),
            VECTOR_COPY => Self::VectorCopy {
                from: list(10)?,
                to: list(14)?,
                flags,
            },
            _ => return Err(Failure::invalid_opcode()),
        })
    }
}

pub fn op_of(opcode: u8) -> Op {
    match opcode {
        io::FLUSH => Op::Flush,
        io::READ | VECTOR_READ => Op::Read,
        io::WRITE | io::WRITE_ZEROES | VECTOR_WRITE | VECTOR_COPY => Op::Write,
        io::DATASET_MANAGEMENT | VECTOR_RESET => Op::Erase,
        _ => Op::Admin,
    }
}

/// That of a plain read or write. A vector's count is in the same place.
pub fn extent_of(entry: &SubmissionEntry) -> Extent {
    let count = u32::from(entry.halves(12).0) + 1;
    Extent::new(Lba(entry.qword(10)), SectorCount(count))
}

fn extents_to_deallocate(request: Request<'_>) -> Result<Vec<Extent>, Failure> {
    if request.entry.dword(11) & io::DEALLOCATE == 0 {
        return Ok(Vec::new());
    }
    let mut ranges = vec![DatasetRange::default(); usize::from(request.entry.low_byte(10)) + 1];
    let bytes = ranges.as_mut_bytes();
    (request.data(ByteCount(bytes.len()), Access::Read)?).read(0, bytes);
    let extent = |it: &DatasetRange| Extent::new(Lba(it.start.get()), SectorCount(it.blocks.get()));
    Ok(ranges.iter().map(extent).collect())
}

/// The upper half of dword 12. Each command set heeds those that it has.
#[derive(Clone, Copy)]
pub struct Flags(u32);

impl Flags {
    pub fn fua(self) -> bool {
        self.0 & io::FUA != 0
    }

    pub fn limited_retry(self) -> bool {
        self.0 & LIMITED_RETRY != 0
    }

    pub fn suspend(self) -> bool {
        self.0 & SUSPEND != 0
    }

    pub fn slc(self) -> bool {
        self.0 & SLC_MODE != 0
    }

    pub fn planes_at_once(self) -> u32 {
        1 << (self.0 >> PLANE_MODE_SHIFT & 3)
    }
}

/// A vector's addresses as they were sent: LBAs on OCSSD 2.0, packed PPAs on 1.2. It is never empty.
pub struct AddressList(SmallVec<[u64; 2]>);

impl AddressList {
    /// The list that `dword` and the next point to. A list of one is held there itself.
    pub fn read(request: Request<'_>, dword: usize) -> Result<Self, Failure> {
        let count = usize::from(request.entry.halves(12).0) + 1;
        if count > MAX_ENTRIES {
            return Err(Failure::invalid_field(format_args!(
                "a vector has at most {MAX_ENTRIES} entries: got {count}"
            )));
        }
        let field = request.entry.qword(dword);
        let mut list = SmallVec::from_elem(field, count);
        if count > 1 {
            request.memory.read(field, list.as_mut_bytes())?;
            list.iter_mut().for_each(|it| *it = u64::from_le(*it));
        }
        Ok(Self(list))
    }

    pub fn sectors(&self) -> SectorCount {
        SectorCount(to_u32(self.len()))
    }
}

impl std::ops::Deref for AddressList {
    type Target = [u64];

    fn deref(&self) -> &[u64] {
        &self.0
    }
}
