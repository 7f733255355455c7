//! The chunks laid end to end, in the order of the chunk log, with nothing between the guest and
//! the NAND's rules (LightNVM paper, section 3.1).

use std::collections::HashMap;
use std::ops::Range;

use super::contract::{Completion, DiskError, Request, Store, Topology};
use crate::base::buffers::Buffers;
use crate::base::cast::{to_u32, to_usize};
use crate::base::time::Time;
use crate::base::units::{BlockSize, Extent, Lba, SectorCount};
use crate::media::Media;
use crate::media::nand::{ChunkState, Hints, Job, ReadError, Severity};
use crate::media::profile::{Partition, Profile, SECTOR_BYTES, SectorAddr};

/// A job's tag is its request's. So an Open-Channel command set can give the NAND jobs of its own,
/// which come out of here as successes.
pub struct Linear {
    partition: Partition,
    topology: Topology,
    /// By tag.
    errors: HashMap<u64, DiskError>,
}

impl Linear {
    pub fn new(partition: Partition, profile: &Profile) -> Self {
        Self {
            partition,
            topology: Topology {
                block_size: BlockSize::Sector,
                blocks: partition.geometry.total_sectors(),
                min_write: profile.rules.ws_min,
                optimal_write: profile.rules.ws_opt,
                discard_unit: profile.geometry.sectors,
            },
            errors: HashMap::new(),
        }
    }

    /// Where those of `blocks` that exist lie: a first sector and a count for each chunk.
    pub fn runs(partition: &Partition, blocks: &Range<u64>) -> Vec<(SectorAddr, u32)> {
        let geometry = &partition.geometry;
        let (mut block, end) = (blocks.start, blocks.end.min(geometry.total_sectors()));
        let mut runs = Vec::new();
        while block < end {
            let at = sector_of(partition, block);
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
        let mut work = Work {
            job: media.job(self.partition.nsid, now),
            partition: &self.partition,
            now,
        };
        let result = match request {
            Request::Read { lba, into } => work.read(lba, into, false),
            Request::Verify(Extent { start, count }) => {
                work.read(start, &Buffers::blank(count.as_sectors().bytes().0), true)
            }
            Request::Write {
                lba, from, durable, ..
            } => work.write(lba, from, durable),
            Request::Discard { extents, .. } => (extents.iter()).try_for_each(|&it| work.reset(it)),
            Request::Flush => Ok(()),
            _ => Err(DiskError::BrokeRule),
        };
        work.job.submit(tag);
        self.errors.extend(result.err().map(|error| (tag, error)));
        if let (Request::Write { .. }, Err(DiskError::BrokeRule)) = (request, result) {
            media.suggest_an_ftl();
        }
    }

    fn poll(&mut self, media: &mut Media, now: Time) -> Option<Completion> {
        let finished = media.nand.poll(self.partition.nsid, now)?;
        Some(Completion::of_job(finished, &mut self.errors))
    }

    fn next_event(&self, media: &Media) -> Option<Time> {
        media.nand.next_event(self.partition.nsid)
    }

    fn abandon(&mut self, media: &mut Media) -> Vec<Completion> {
        Completion::of_wiped(media.nand.disown_jobs(self.partition.nsid))
    }
}

fn sector_of(partition: &Partition, block: u64) -> SectorAddr {
    let per_chunk = u64::from(partition.geometry.sectors);
    let chunk = partition.geometry.chunk_at(to_usize(block / per_chunk));
    partition.to_drive(chunk).sector(to_u32(block % per_chunk))
}

/// One request's operations.
struct Work<'a> {
    job: Job<'a>,
    partition: &'a Partition,
    now: Time,
}

impl Work<'_> {
    fn warn_of(&self, severity: Severity, line: std::fmt::Arguments<'_>) {
        (self.job.nand().throttle).warn_of(severity as u16, self.now, line);
    }

    fn on_disk(&self, extent: Extent) -> Result<Range<u64>, DiskError> {
        let (blocks, error) = (
            self.partition.geometry.total_sectors(),
            DiskError::OutOfRange,
        );
        extent.within(blocks).ok_or_else(|| {
            (self.job.nand().throttle).warn(self.now, format_args!("{extent}: {error}"));
            error
        })
    }

    fn read(&mut self, first: Lba, into: &Buffers, internal: bool) -> Result<(), DiskError> {
        let (mut result, hints) = (
            Ok(()),
            Hints {
                internal,
                ..Hints::default()
            },
        );
        for (index, block) in self
            .on_disk(BlockSize::Sector.extent(first, into.len()))?
            .enumerate()
        {
            let at = sector_of(self.partition, block);
            let data = into.range(index * SECTOR_BYTES, SECTOR_BYTES);
            match self.job.read(at, &data, &Buffers::default(), hints) {
                // What holds no data reads as zeros, as it does over NVMe.
                Ok(_)
                | Err(ReadError::Unwritten(_) | ReadError::Offline(_) | ReadError::InWindow(_)) => {
                }
                Err(error) => {
                    self.warn_of(
                        error.severity(),
                        format_args!("cannot read block {block}: {error}"),
                    );
                    result = result.and(Err(DiskError::Unreadable(Lba(block))));
                }
            }
        }
        result
    }

    /// Goes chunk by chunk, and stops at the first that fails.
    fn write(&mut self, first: Lba, from: &Buffers, fua: bool) -> Result<(), DiskError> {
        let blocks = self.on_disk(BlockSize::Sector.extent(first, from.len()))?;
        let hints = Hints {
            fua,
            ..Hints::default()
        };
        let mut done = SectorCount(0);
        for (at, count) in Linear::runs(self.partition, &blocks) {
            let data = from.range(done.bytes().0, SectorCount(count).bytes().0);
            if let Err(error) = self.job.write(at, &data, &Buffers::default(), hints) {
                let block = blocks.start + u64::from(done.0);
                self.warn_of(
                    error.severity(),
                    format_args!("cannot write block {block}: {error}"),
                );
                return Err(failure(error.severity()));
            }
            done.0 += count;
        }
        Ok(())
    }

    /// A guest cannot ask for a chunk's state here, so those that hold no data are passed over.
    fn reset(&mut self, extent: Extent) -> Result<(), DiskError> {
        let blocks = self.on_disk(extent)?;
        let per_chunk = u64::from(self.partition.geometry.sectors);
        if !blocks.start.is_multiple_of(per_chunk) || !blocks.end.is_multiple_of(per_chunk) {
            let line = format_args!(
                "cannot discard {extent}: only whole chunks of {per_chunk} blocks can be reset"
            );
            self.job.nand().throttle.warn(self.now, line);
            return Err(DiskError::BrokeRule);
        }
        let mut result = Ok(());
        for block in blocks.step_by(to_usize(per_chunk)) {
            let at = sector_of(self.partition, block).chunk;
            let chunk = self.job.nand().chunk(at);
            if chunk.is_some_and(|chunk| chunk.state != ChunkState::Free && !chunk.is_bad())
                && let Err(error) = self.job.erase(at)
            {
                self.warn_of(
                    error.severity(),
                    format_args!("cannot discard block {block}: {error}"),
                );
                result = result.and(Err(failure(error.severity())));
            }
        }
        result
    }
}

fn failure(severity: Severity) -> DiskError {
    match severity {
        Severity::Refused => DiskError::BrokeRule,
        _ => DiskError::WriteFailed,
    }
}
