//! The chunks laid end to end, in the order of the chunk log, with nothing between the guest and
//! the NAND's rules (LightNVM paper, section 3.1).

use std::io;
use std::ops::Range;

use slab::Slab;

use super::{Completion, Disk, DiskError, Request, Topology};
use crate::base::buffers::Buffers;
use crate::base::time::Time;
use crate::media::nand::{ChunkState, Finished, Hints, Job, Nand, ReadError, Severity, View};
use crate::media::profile::{Geometry, SECTOR_BYTES, SectorAddr};

pub struct Linear {
    nand: Nand,
    /// Each request's tag and result, keyed by the tag of its job.
    pending: Slab<(u64, Result<(), DiskError>)>,
}

impl Linear {
    pub fn new(mut nand: Nand) -> Self {
        nand.set_view(View::OpenChannel);
        Self {
            nand,
            pending: Slab::new(),
        }
    }

    /// Where those of `blocks` that exist lie: a first sector and a count for each chunk.
    pub fn runs(geometry: &Geometry, blocks: &Range<u64>) -> Vec<(SectorAddr, u32)> {
        let (mut block, end) = (blocks.start, blocks.end.min(geometry.total_sectors()));
        let mut runs = Vec::new();
        while block < end {
            let at = sector_of(geometry, block);
            let count = (end - block).min((geometry.sectors - at.sector).into());
            runs.push((at, count as u32));
            block += count;
        }
        runs
    }
}

impl Disk for Linear {
    fn topology(&self) -> Topology {
        let profile = self.nand.profile();
        Topology {
            blocks: profile.geometry.total_sectors(),
            min_write: profile.rules.ws_min,
            optimal_write: profile.rules.ws_opt,
            discard_unit: profile.geometry.sectors,
        }
    }

    fn is_read_only(&self) -> bool {
        false
    }

    /// Spare capacity is the host's business.
    fn spare_percent(&self) -> u8 {
        100
    }

    fn ready(&self) -> bool {
        true
    }

    fn submit(&mut self, now: Time, tag: u64, request: Request) {
        let mut job = self.nand.job(now);
        let result = match request {
            Request::Read { block, into } => read(now, &mut job, block, into),
            Request::Write {
                block,
                from,
                durable,
            } => write(now, &mut job, block, from, durable),
            Request::Discard { extents, .. } => {
                (extents.iter()).try_for_each(|&(block, count)| reset(now, &mut job, block, count))
            }
            Request::Flush => Ok(()),
        };
        job.submit(self.pending.insert((tag, result)) as u64);
        if let (Request::Write { .. }, Err(DiskError::BrokeRule)) = (request, result) {
            self.nand.suggest_an_ftl();
        }
    }

    fn poll(&mut self, now: Time) -> Option<Completion> {
        let finished = self.nand.poll(now)?;
        let (tag, result) = self.pending.remove(finished.tag as usize);
        let finished = Finished { tag, ..finished };
        Some(Completion { finished, result })
    }

    fn next_event(&self) -> Option<Time> {
        self.nand.next_event()
    }

    fn restore_power(&mut self, _now: Time) {
        self.pending.clear();
        self.nand.restore_power();
    }

    fn stop(&mut self, _now: Time) -> io::Result<()> {
        self.nand.sync()
    }

    fn nand(&self) -> &Nand {
        &self.nand
    }

    fn nand_mut(&mut self) -> &mut Nand {
        &mut self.nand
    }
}

fn sector_of(geometry: &Geometry, block: u64) -> SectorAddr {
    let per_chunk = u64::from(geometry.sectors);
    let chunk = geometry.chunk_at((block / per_chunk) as usize);
    chunk.sector((block % per_chunk) as u32)
}

/// The block after a range that must lie on the disk.
fn end_of(now: Time, job: &Job, block: u64, count: u64) -> Result<u64, DiskError> {
    let blocks = job.nand().geometry().total_sectors();
    let end = block.checked_add(count).filter(|&end| end <= blocks);
    end.ok_or(DiskError::OutOfRange).inspect_err(|error| {
        job.nand().throttle.warn(
            now,
            format_args!("{count} blocks from block {block}: {error}"),
        )
    })
}

fn read(now: Time, job: &mut Job, first: u64, into: &Buffers) -> Result<(), DiskError> {
    let end = end_of(now, job, first, (into.len() / SECTOR_BYTES) as u64)?;
    let mut result = Ok(());
    for (index, block) in (first..end).enumerate() {
        let at = sector_of(job.nand().geometry(), block);
        let data = into.range(index * SECTOR_BYTES, SECTOR_BYTES);
        match job.read(at, &data, &Buffers::default(), Hints::default()) {
            // What holds no data reads as zeros, as it does over NVMe.
            Ok(_)
            | Err(ReadError::Unwritten(_) | ReadError::Offline(_) | ReadError::InWindow(_)) => {}
            Err(error) => {
                job.nand().throttle.warn_of(
                    error.severity() as u16,
                    now,
                    format_args!("cannot read block {block}: {error}"),
                );
                result = result.and(Err(DiskError::Unreadable(block)));
            }
        }
    }
    result
}

/// Goes chunk by chunk, and stops at the first that fails.
fn write(now: Time, job: &mut Job, first: u64, from: &Buffers, fua: bool) -> Result<(), DiskError> {
    let hints = Hints {
        fua,
        ..Hints::default()
    };
    let end = end_of(now, job, first, (from.len() / SECTOR_BYTES) as u64)?;
    let mut block = first;
    while block < end {
        let geometry = job.nand().geometry();
        let at = sector_of(geometry, block);
        let count = (end - block).min((geometry.sectors - at.sector).into());
        let offset = (block - first) as usize * SECTOR_BYTES;
        let data = from.range(offset, count as usize * SECTOR_BYTES);
        if let Err(error) = job.write(at, &data, &Buffers::default(), hints) {
            job.nand().throttle.warn_of(
                error.severity() as u16,
                now,
                format_args!("cannot write block {block}: {error}"),
            );
            return Err(failure(error.severity()));
        }
        block += count;
    }
    Ok(())
}

/// A guest cannot ask for a chunk's state here, so those that hold no data are passed over.
fn reset(now: Time, job: &mut Job, first: u64, count: u64) -> Result<(), DiskError> {
    let end = end_of(now, job, first, count)?;
    let per_chunk = u64::from(job.nand().geometry().sectors);
    if !first.is_multiple_of(per_chunk) || !count.is_multiple_of(per_chunk) {
        job.nand().throttle.warn(now, format_args!("cannot discard {count} blocks from block {first}: only whole chunks of {per_chunk} \
             blocks can be reset"));
        return Err(DiskError::BrokeRule);
    }
    let mut result = Ok(());
    for index in (first / per_chunk) as usize..(end / per_chunk) as usize {
        let chunk = job.nand().chunks()[index];
        if chunk.state == ChunkState::Free || chunk.is_bad() {
            continue;
        }
        if let Err(error) = job.erase(job.nand().geometry().chunk_at(index)) {
            job.nand().throttle.warn_of(
                error.severity() as u16,
                now,
                format_args!("cannot discard block {}: {error}", index as u64 * per_chunk),
            );
            result = result.and(Err(failure(error.severity())));
        }
    }
    result
}

fn failure(severity: Severity) -> DiskError {
    match severity {
        Severity::Refused => DiskError::BrokeRule,
        _ => DiskError::WriteFailed,
    }
}
