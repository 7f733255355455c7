//! From a host's request to the backlog or the NAND, and what follows when such a job ends.

use std::ops::Range;

use super::Ftl;
use super::backlog::Waiting;
use super::change::Change;
use super::read::{self, Reading, Wanted};
use crate::base::buffers::Buffers;
use crate::base::cast::to_usize;
use crate::base::units::{Extent, Lba};
use crate::media::Media;
use crate::media::nand::{Cause, Finished};
use crate::store::log::{Site, USER_JOB};
use crate::store::{Completion, DiskError, Request};

/// The job of a request that is crossing the link. Other jobs are reads, by their key.
const ARRIVAL: u64 = USER_JOB - 1;

impl Ftl {
    /// Its bytes.
    fn on_disk(&self, extent: Extent) -> Result<Range<u64>, DiskError> {
        let blocks = extent.within(self.blocks).ok_or(DiskError::OutOfRange)?;
        let shift = self.block_size.shift();
        Ok(blocks.start << shift..blocks.end << shift)
    }

    fn all_on_disk(&self, extents: &[Extent]) -> Result<Vec<Range<u64>>, DiskError> {
        extents.iter().map(|&extent| self.on_disk(extent)).collect()
    }

    pub(super) fn accept(
        &mut self,
        media: &mut Media,
        tag: u64,
        request: Request,
    ) -> Result<(), DiskError> {
        let size = self.block_size;
        let handle = request.handle();
        let (change, durable, bytes) = match request {
            Request::Read { lba, into } => {
                let ranges = &[self.on_disk(size.extent(lba, into.len()))?];
                let wanted = Wanted {
                    ranges,
                    into,
                    for_host: true,
                };
                self.read(media, wanted, |_, _, result| Reading::Request(tag, result));
                return Ok(());
            }
            Request::Verify(extent) => {
                let ranges = &[self.on_disk(extent)?];
                let into = &Buffers::blank(size.times(extent.count).0);
                let wanted = Wanted {
                    ranges,
                    into,
                    for_host: false,
                };
                self.read(media, wanted, |_, _, result| Reading::Request(tag, result));
                return Ok(());
            }
            Request::Zone { .. } | Request::Key(_) => return Err(DiskError::BrokeRule),
            Request::Copy {
                from, to, durable, ..
            } => return self.copy(media, tag, from, to, durable, handle),
            Request::EndLine { .. } => (Change::END_LINE, false, 0),
            Request::Write {
                lba, from, durable, ..
            } => {
                let bytes = self.on_disk(size.extent(lba, from.len()))?;
                (Change::write(&bytes, from), durable, from.len())
            }
            Request::Discard { extents, durable } => {
                (Change::trim(self.all_on_disk(extents)?), durable, 0)
            }
            Request::Invalidate { extent, durable } => {
                (Change::invalidate(&self.on_disk(extent)?), durable, 0)
            }
            Request::Flush => (Change::FLUSH, false, 0),
        };
        self.backlog.push(Waiting {
            tag,
            change,
            durable,
            handle,
        });
        match self.log.site {
            Site::Drive => (media.job(self.nsid(), self.log.now()))
                .submit_for(Cause::Arrival { bytes }, USER_JOB | ARRIVAL),
            Site::Host => self.arrive(media),
        }
        Ok(())
    }

    fn copy(
        &mut self,
        media: &mut Media,
        tag: u64,
        from: &[Extent],
        to: Lba,
        durable: bool,
        handle: u8,
    ) -> Result<(), DiskError> {
        let ranges = &self.all_on_disk(from)?;
        let mut data = vec![0; ranges.iter().map(|it| to_usize(it.end - it.start)).sum()];
        let to = self.on_disk(self.block_size.extent(to, data.len()))?;
        let into = &data.as_mut_slice().into();
        self.read(
            media,
            Wanted {
                ranges,
                into,
                for_host: false,
            },
            |ftl, key, result| {
                let change = Change::write(&to, into);
                ftl.backlog.push_copy(
                    key,
                    Waiting {
                        tag,
                        change,
                        durable,
                        handle,
                    },
                );
                Reading::Copy(result)
            },
        );
        Ok(())
    }

    /// `purpose` is given the read's key and its result, once the data has moved.
    fn read(
        &mut self,
        media: &mut Media,
        wanted: Wanted,
        purpose: impl FnOnce(&mut Self, usize, Result<(), DiskError>) -> Reading,
    ) {
        let key = self.reads.vacant_key();
        let read = read::read(&mut self.log, media, USER_JOB | key as u64, wanted);
        self.has_work |= read.found_defect;
        let error = |offset| DiskError::Unreadable(Lba(offset >> self.block_size.shift()));
        let result = read.unreadable.map(error).map_or(Ok(()), Err);
        let reading = purpose(self, key, result);
        self.reads.insert(reading);
        if !read.has_job {
            let finished = Completion::at_once(0, self.log.now(), result).finished;
            self.job_done(media, key as u64, finished);
        }
    }

    /// Acts on the end of one of the FTL's own jobs.
    pub(super) fn job_done(&mut self, media: &mut Media, job: u64, finished: Finished) {
        if job == ARRIVAL {
            return self.arrive(media);
        }
        match self.reads.remove(to_usize(job)) {
            Reading::Request(tag, result) => {
                let finished = Finished { tag, ..finished };
                self.report(media, Completion { finished, result });
            }
            Reading::Copy(result) => match (self.backlog.take_copy(to_usize(job)), result) {
                (Some(request), Ok(())) => self.take_in(media, request),
                (request, result) => self.complete(media, request.map(|it| it.tag), result),
            },
            Reading::Base(sector) => {
                self.backlog.bases.read_done(sector);
                self.step(media);
            }
        }
    }

    fn arrive(&mut self, media: &mut Media) {
        if let Some(request) = self.backlog.take_arrived() {
            self.take_in(media, request);
        }
    }

    /// The drive has all of the request's data.
    fn take_in(&mut self, media: &mut Media, request: Waiting) {
        self.log.retry();
        if request.change.is_flush() {
            self.log.flush(request.tag);
        } else if self.log.is_read_only {
            self.complete(media, [request.tag], Err(DiskError::ReadOnly));
        } else if self.fetch_bases(media, &request.change) {
            self.backlog.stall(request);
        } else {
            self.complete(media, [request.tag], Err(DiskError::WriteFailed));
        }
        self.step(media);
    }

    /// Fails if the machine's disk does. That must not cost a block its neighbours.
    fn fetch_bases(&mut self, media: &mut Media, change: &Change) -> bool {
        let (bases, sectors) = (
            &mut self.backlog.bases,
            change.patches.iter().map(|it| it.part.sector),
        );
        for (fetched, sector) in sectors.clone().enumerate() {
            let job = || USER_JOB | self.reads.insert(Reading::Base(sector)) as u64;
            if bases.fetch(&mut self.log, media, sector, job).is_err() {
                sectors.take(fetched).for_each(|it| bases.release(it));
                return false;
            }
        }
        true
    }
}
