//! The chunks laid end to end, in the order of the chunk log, with nothing between the guest and
//! the NAND's rules (LightNVM paper, section 3.1).

use std::collections::HashMap;
use std::ops::Range;

use super::contract::{Completion, DiskError, Request, Store, Topology};
use super::log::OpenError;
use crate::base::buffers::Buffers;
use crate::base::cast::{to_u32, to_usize};
use crate::base::time::Time;
use crate::base::units::{Extent, Lba, SectorCount};
use crate::media::Media;
use crate::media::nand::{ChunkState, Hints, Job, ReadError, Severity};
use crate::media::profile::{Geometry, Profile, SECTOR_BYTES, SectorAddr};

/// A job's tag is its request's. So an Open-Channel command set can give the NAND jobs of its own,
/// which come out of here as successes.
pub struct Linear {
    topology: Topology,
    /// By tag.
    errors: HashMap<u64, DiskError>,
}

impl Linear {
    pub fn new(profile: &Profile) -> Self {
        Self {
            topology: Topology {
                blocks: profile.geometry.total_sectors(),
                min_write: profile.rules.ws_min,
                optimal_write: profile.rules.ws_opt,
                discard_unit: profile.geometry.sectors,
            },
            errors: HashMap::new(),
        }
    }

    /// Where those of `blocks` that exist lie: a first sector and a count for each chunk.
    pub fn runs(geometry: &Geometry, blocks: &Range<u64>) -> Vec<(SectorAddr, u32)> {
        let (mut block, end) = (blocks.start, blocks.end.min(geometry.total_sectors()));
        let mut runs = Vec::new();
        while block < end {
            let at = sector_of(geometry, block);
            let count = to_u32(end - block).min(geometry.sectors - at.sector);
            runs.push((at, count));
            block += u64::from(count);
        }
        runs
    }
}

impl Store for Linear {
    fn topology(&self) -> Topology {
        self.topology
    }

    fn submit(&mut self, media: &mut Media, now: Time, tag: u64, request: Request) {
        let mut job = media.job(now);
        let result = match request {
            Request::Read { lba, into } => read(now, &mut job, lba, into),
            Request::Write { lba, from, durable } => write(now, &mut job, lba, from, durable),
            Request::Discard { extents, .. } => {
                (extents.iter()).try_for_each(|&extent| reset(now, &mut job, extent))
            }
            Request::Flush => Ok(()),
        };
        job.submit(tag);
        self.errors.extend(result.err().map(|error| (tag, error)));
        if let (Request::Write { .. }, Err(DiskError::BrokeRule)) = (request, result) {
            media.suggest_an_ftl();
        }
    }

    fn poll(&mut self, media: &mut Media, now: Time) -> Option<Completion> {
        let finished = media.nand.poll(now)?;
        let error = (!self.errors.is_empty()).then(|| self.errors.remove(&finished.tag));
        let result = error.flatten().map_or(Ok(()), Err);
        Some(Completion { finished, result })
    }

    fn restart(&mut self, _: &mut Media, _: Time) -> Result<(), OpenError> {
        self.errors.clear();
        Ok(())
    }
}

fn sector_of(geometry: &Geometry, block: u64) -> SectorAddr {
    let per_chunk = u64::from(geometry.sectors);
    (geometry.chunk_at(to_usize(block / per_chunk))).sector(to_u32(block % per_chunk))
}

fn on_disk(now: Time, job: &Job, extent: Extent) -> Result<Range<u64>, DiskError> {
    let (nand, error) = (job.nand(), DiskError::OutOfRange);
    extent
        .within(nand.geometry().total_sectors())
        .ok_or_else(|| {
            nand.throttle.warn(now, format_args!("{extent}: {error}"));
            error
        })
}

fn read(now: Time, job: &mut Job, first: Lba, into: &Buffers) -> Result<(), DiskError> {
    let mut result = Ok(());
    for (index, block) in on_disk(now, job, Extent::new(first, into.sectors()))?.enumerate() {
        let at = sector_of(job.nand().geometry(), block);
        let data = into.range(index * SECTOR_BYTES, SECTOR_BYTES);
        match job.read(at, &data, &Buffers::default(), Hints::default()) {
            // What holds no data reads as zeros, as it does over NVMe.
            Ok(_)
            | Err(ReadError::Unwritten(_) | ReadError::Offline(_) | ReadError::InWindow(_)) => {}
            Err(error) => {
                let line = format_args!("cannot read block {block}: {error}");
                (job.nand().throttle).warn_of(error.severity() as u16, now, line);
                result = result.and(Err(DiskError::Unreadable(Lba(block))));
            }
        }
    }
    result
}

/// Goes chunk by chunk, and stops at the first that fails.
fn write(now: Time, job: &mut Job, first: Lba, from: &Buffers, fua: bool) -> Result<(), DiskError> {
    let blocks = on_disk(now, job, Extent::new(first, from.sectors()))?;
    let hints = Hints {
        fua,
        ..Hints::default()
    };
    let mut done = SectorCount(0);
    for (at, count) in Linear::runs(job.nand().geometry(), &blocks) {
        let data = from.range(done.bytes().0, SectorCount(count).bytes().0);
        if let Err(error) = job.write(at, &data, &Buffers::default(), hints) {
            let block = blocks.start + u64::from(done.0);
            let line = format_args!("cannot write block {block}: {error}");
            (job.nand().throttle).warn_of(error.severity() as u16, now, line);
            return Err(failure(error.severity()));
        }
        done.0 += count;
    }
    Ok(())
}

/// A guest cannot ask for a chunk's state here, so those that hold no data are passed over.
fn reset(now: Time, job: &mut Job, extent: Extent) -> Result<(), DiskError> {
    let blocks = on_disk(now, job, extent)?;
    let per_chunk = u64::from(job.nand().geometry().sectors);
    if !blocks.start.is_multiple_of(per_chunk) || !blocks.end.is_multiple_of(per_chunk) {
        let line = format_args!(
            "cannot discard {extent}: only whole chunks of {per_chunk} blocks can be reset"
        );
        job.nand().throttle.warn(now, line);
        return Err(DiskError::BrokeRule);
    }
    let mut result = Ok(());
    for block in blocks.step_by(to_usize(per_chunk)) {
        let at = sector_of(job.nand().geometry(), block).chunk;
        let chunk = job.nand().chunk(at);
        if chunk.is_some_and(|chunk| chunk.state != ChunkState::Free && !chunk.is_bad())
            && let Err(error) = job.erase(at)
        {
            let line = format_args!("cannot discard block {block}: {error}");
            (job.nand().throttle).warn_of(error.severity() as u16, now, line);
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
