//! I/O commands, and the status that each refusal and failure earns. Each command checks all its
//! addresses and finds all its memory before it touches the media.

use std::fmt::Display;

use smallvec::SmallVec;

use super::Ocssd1;
use super::identity::pages_per_block;
use super::spec::*;
use crate::base::time::Time;
use crate::device::dma::Access;
use crate::device::nvme::ocssd::high_ecc;
use crate::device::nvme::spec::Status;
use crate::device::nvme::spec::io::FUA;
use crate::device::nvme::vector::{
    AddressList, Failures, MAX_ENTRIES, Sectors, address_list, runs,
};
use crate::device::nvme::{Failure, Request, Started};
use crate::media::nand::{Hints, Job, ReadError, Severity};
use crate::media::profile::{Profile, SECTOR_BYTES, SectorAddr};

impl Ocssd1 {
    pub(super) fn start_vector(
        &mut self,
        now: Time,
        request: Request<'_>,
        tag: u64,
    ) -> Result<Started, Failure> {
        let opcode = request.entry.opcode;
        let vector = Vector::parse(request, self.format, self.nand.profile())?;
        let metadata_bytes = self.nand.geometry().metadata as usize;
        let sectors = |access| Sectors::of(request, vector.ppas.len(), metadata_bytes, access);
        let mut job = self.nand.job(now);
        let failures = match opcode {
            VECTOR_READ => vector.read(&mut job, &sectors(Access::Write)?),
            VECTOR_WRITE => vector.write(&mut job, &sectors(Access::Read)?),
            _ => vector.erase(&mut job),
        };
        job.submit(tag);
        self.read_commands += u64::from(opcode == VECTOR_READ);
        self.write_commands += u64::from(opcode == VECTOR_WRITE);
        Ok(Started::Running(failures.outcome()))
    }
}

/// A plain read means nothing in 1.2, but Linux sends some to look for partitions.
pub fn read_zeros(request: Request<'_>, metadata_bytes: usize) -> Result<Started, Failure> {
    let count = usize::from(request.entry.halves(12).0) + 1;
    let out = Sectors::of(request, count, metadata_bytes, Access::Write)?;
    out.data.zero(0, count * SECTOR_BYTES);
    out.metadata.zero(0, out.metadata.len());
    Ok(Started::Done)
}

/// A vector command whose addresses all exist.
struct Vector {
    /// As the host sent them.
    list: AddressList,
    ppas: SmallVec<[Ppa; MAX_ENTRIES]>,
    planes: u32,
    page_sectors: u32,
    hints: Hints,
}

impl Vector {
    fn parse(request: Request<'_>, format: PpaFormat, profile: &Profile) -> Result<Self, Failure> {
        let (opcode, control) = (request.entry.opcode, request.entry.dword(12));
        let (planes, page_sectors) = (profile.geometry.planes, profile.rules.ws_min);
        let list = address_list(request, 10)?;
        let refuse = |failure: Failure| Failure {
            result: u64::MAX >> (MAX_ENTRIES - list.len()),
            ..failure
        };
        // Linux sets a plane mode even to read one sector, so a read's is ignored.
        let planes_at_once = 1 << (control >> PLANE_MODE_SHIFT & 3);
        if opcode != VECTOR_READ && planes_at_once > planes {
            return Err(refuse(Failure::invalid_field(format_args!(
                "the plane mode asks for {planes_at_once} planes, and a LUN has {planes}"
            ))));
        }
        let mut ppas = SmallVec::new();
        for &bits in &list {
            let ppa = format.unpack(bits);
            let in_block = ppa.page < pages_per_block(profile) && ppa.sector < page_sectors;
            let block_exists = profile.geometry.chunk_index(ppa.block).is_some();
            if !(block_exists && (in_block || opcode == VECTOR_ERASE)) {
                let (block, page, sector) = (ppa.block, ppa.page, ppa.sector);
                let cause = format_args!("{block} page {page} sector {sector} does not exist");
                return Err(refuse(
                    Failure::new(Status::LBA_OUT_OF_RANGE, cause).at(bits),
                ));
            }
            ppas.push(ppa);
        }
        let hints = Hints {
            limited_retry: control & LIMITED_RETRY != 0,
            suspend: control & SUSPEND != 0,
            slc: control & SLC_MODE != 0,
            fua: control & FUA != 0,
            planes_at_once: Some(planes_at_once),
            internal: false,
        };
        Ok(Self {
            list,
            ppas,
            planes,
            page_sectors,
            hints,
        })
    }

    fn addresses(&self) -> impl Iterator<Item = SectorAddr> {
        (self.ppas.iter()).map(|ppa| ppa.in_chunk(self.planes, self.page_sectors))
    }

    fn read(&self, job: &mut Job<'_>, out: &Sectors<'_>) -> Failures {
        let mut failures = Failures::default();
        for (index, at) in self.addresses().enumerate() {
            let sector = out.part(index..index + 1);
            let failure = match job.read(at, &sector.data, &sector.metadata, self.hints) {
                Ok(effort) if effort.high_ecc => high_ecc(Status::HIGH_ECC_1_2, at, effort.retries),
                Ok(_) => continue,
                Err(error) => Failure::graded(error.severity(), read_status(&error), error),
            };
            failures.add(index..index + 1, failure.at(self.list[index]));
        }
        failures
    }

    fn write(&self, job: &mut Job<'_>, source: &Sectors<'_>) -> Failures {
        let addresses: SmallVec<[_; MAX_ENTRIES]> = self.addresses().collect();
        let mut failures = Failures::default();
        for (entries, in_order) in runs(&addresses) {
            let (first, part) = (entries.start, source.part(entries.clone()));
            let written = match in_order {
                Err(gap) => Err(Failure::new(Status::WRITE_REFUSED, &gap).at(self.list[gap.entry])),
                Ok(()) => (job.write(addresses[first], &part.data, &part.metadata, self.hints))
                    .map_err(|why| write_failure(why.severity(), why).at(self.list[first])),
            };
            if let Err(failure) = written {
                failures.add(entries, failure);
            }
        }
        failures
    }

    /// Erases each block once, however many entries name it. With a plane mode, Linux names one
    /// plane and means them all.
    fn erase(&self, job: &mut Job<'_>) -> Failures {
        let mut failures = Failures::default();
        for (index, &Ppa { block, .. }) in self.ppas.iter().enumerate() {
            let entries = || (0..self.ppas.len()).filter(|&entry| self.ppas[entry].block == block);
            if entries().next() != Some(index) {
                continue;
            }
            let planes = match self.hints.planes_at_once {
                Some(1) => entries().fold(0, |planes, entry| planes | 1 << self.ppas[entry].plane),
                _ => u8::MAX,
            };
            if let Err(error) = job.erase_planes(block, planes, self.hints) {
                let failure = || write_failure(error.severity(), &error).at(self.list[index]);
                entries().for_each(|entry| failures.add(entry..entry + 1, failure()));
            }
        }
        failures
    }
}

fn read_status(error: &ReadError) -> Status {
    use ReadError::*;
    match error {
        Unwritten(_) => Status::EMPTY_PAGE,
        // Half a pair is not an empty page: Linux would take it for the end of what is written.
        InWindow(_) | WindowRefused(_) | Offline(_) | Uncorrectable(_) => Status::UNRECOVERED_READ,
        NoSuchSector(_) => Status::LBA_OUT_OF_RANGE,
        Image(..) => Status::INTERNAL_ERROR,
    }
}

/// Writes and erases fail with the same statuses.
fn write_failure(severity: Severity, cause: impl Display) -> Failure {
    let status = match severity {
        Severity::Media => Status::WRITE_FAULT,
        Severity::Image => Status::INTERNAL_ERROR,
        _ => Status::WRITE_REFUSED,
    };
    Failure::graded(severity, status, cause)
}
