//! The host's reads, writes, trims and flushes.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use smallvec::SmallVec;

use super::barrier::Waiter;
use super::map::Place;
use super::policy::Stream;
use super::records::Tag;
use super::ring::{Data, Origin, keep};
use super::{Ftl, Pending, Site};
use crate::base::buffers::Buffers;
use crate::media::nand::{Cause, Finished};
use crate::media::profile::SECTOR_BYTES;
use crate::store::{Completion, DiskError, Request};

/// The blocks that are trimmed between two turns of the caller's loop: 1 GiB.
const TRIM_SLICE: u64 = 1 << 18;

/// A write or a trim that the rate limiter has not let through yet.
pub struct Stalled {
    tag: u64,
    change: Change,
    durable: bool,
}

/// A request other than a read, on its way from the host.
pub enum Arriving {
    Flush { tag: u64 },
    Change(Stalled),
}

enum Change {
    Write { block: u64, sectors: VecDeque<Data> },
    Trim(Vec<Range<u64>>),
}

impl Change {
    fn blocks(&self) -> u64 {
        match self {
            Self::Write { sectors, .. } => sectors.len() as u64,
            Self::Trim(ranges) => ranges.iter().map(|range| range.end - range.start).sum(),
        }
    }
}

/// The blocks of the extents, each once.
fn merged(extents: &[(u64, u64)]) -> Vec<Range<u64>> {
    let mut ranges = Vec::from_iter(extents.iter().map(|&(block, count)| block..block + count));
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
    ranges
}

impl Ftl {
    pub(super) fn accept(&mut self, tag: u64, request: Request) -> Result<(), DiskError> {
        let capacity = self.capacity;
        let check = |block: u64, count: u64| match block.checked_add(count) {
            Some(end) if end <= capacity => Ok(()),
            _ => Err(DiskError::OutOfRange),
        };
        let sectors = |buffers: &Buffers| buffers.len() / SECTOR_BYTES;
        let (change, durable) = match request {
            Request::Read { block, into } => {
                check(block, sectors(into) as u64)?;
                self.read(tag, block, into);
                return Ok(());
            }
            Request::Flush => {
                self.receive(Arriving::Flush { tag }, 0);
                return Ok(());
            }
            Request::Write {
                block,
                from,
                durable,
            } => {
                check(block, sectors(from) as u64)?;
                let mut sector = [0; SECTOR_BYTES];
                let copy = |index| {
                    from.read(index * SECTOR_BYTES, &mut sector);
                    keep(&sector)
                };
                let sectors = (0..sectors(from)).map(copy).collect();
                (Change::Write { block, sectors }, durable)
            }
            Request::Discard { extents, durable } => {
                (extents.iter()).try_for_each(|&(block, count)| check(block, count))?;
                (Change::Trim(merged(extents)), durable)
            }
        };
        self.stalled_sectors += change.blocks();
        let bytes = match &change {
            Change::Write { sectors, .. } => sectors.len() * SECTOR_BYTES,
            Change::Trim(_) => 0,
        };
        let request = Stalled {
            tag,
            change,
            durable,
        };
        self.receive(Arriving::Change(request), bytes);
        Ok(())
    }

    fn receive(&mut self, request: Arriving, bytes: usize) {
        match self.site {
            Site::Drive => {
                let key = self.pending.insert(Pending::Arrival(Some(request)));
                (self.nand.job(self.now)).submit_for(Cause::Arrival { bytes }, key as u64);
            }
            Site::Host => {
                self.arrive(request);
                self.step();
            }
        }
    }

    pub(super) fn arrive(&mut self, request: Arriving) {
        (self.disk_is_full, self.gc.is_paused) = (false, false);
        match request {
            Arriving::Flush { tag } => self.wait_for(Stream::Main, Waiter::Request(tag)),
            Arriving::Change(request) if self.read_only => self.fail(&request, DiskError::ReadOnly),
            Arriving::Change(request) => self.stalled.push_back(request),
        }
    }

    /// Lets stalled requests through, in order, as far as the rate limiter allows.
    pub(super) fn admit(&mut self) {
        self.is_trimming = false;
        while !self.stalled.is_empty() {
            let room = self.room_for_host() as usize;
            let Some(mut request) = (room > 0).then(|| self.stalled.pop_front()).flatten() else {
                return;
            };
            self.gc.collections_since_request = 0;
            let before = request.change.blocks();
            match &mut request.change {
                Change::Write { block, sectors } => {
                    for data in sectors.drain(..room.min(sectors.len())) {
                        self.buffer(Stream::Main, *block, data, Origin::Host);
                        *block += 1;
                    }
                }
                Change::Trim(ranges) => {
                    self.trim_slice(ranges);
                    self.is_trimming = before > TRIM_SLICE;
                }
            }
            let left = request.change.blocks();
            self.stalled_sectors -= before - left;
            if request.durable {
                if left == 0 {
                    self.log_holes();
                }
                let writer = self.writer(Stream::Main);
                writer.forced = writer.ring.head();
            }
            if left > 0 {
                return self.stalled.push_front(request);
            } else if request.durable {
                self.wait_for(Stream::Main, Waiter::Request(request.tag));
            } else {
                self.complete(request.tag, Ok(()));
            }
        }
    }

    pub(super) fn fail_stalled(&mut self, error: DiskError) {
        self.is_trimming = false;
        for request in std::mem::take(&mut self.stalled) {
            self.fail(&request, error);
        }
    }

    /// Flushes go on, since they change no block.
    pub(super) fn fail_arriving(&mut self, error: DiskError) {
        let is_change = |request: &mut Arriving| matches!(request, Arriving::Change(_));
        let arrivals = self.pending.iter_mut().filter_map(|(_, job)| match job {
            Pending::Arrival(request) => request.take_if(is_change),
            _ => None,
        });
        for request in Vec::from_iter(arrivals) {
            if let Arriving::Change(request) = request {
                self.fail(&request, error);
            }
        }
    }

    fn fail(&mut self, request: &Stalled, error: DiskError) {
        self.stalled_sectors -= request.change.blocks();
        self.complete(request.tag, Err(error));
    }

    /// Trims a slice of the blocks, and takes it out of the ranges.
    fn trim_slice(&mut self, ranges: &mut [Range<u64>]) {
        let mut budget = TRIM_SLICE;
        for range in ranges {
            let count = budget.min(range.end - range.start);
            let (mut from, end) = (range.start, range.start + count);
            while let Some((block, _)) = self.map.next_mapped(from, end) {
                self.make_hole(block, Place::Unmapped);
                from = block + 1;
            }
            self.counters.host_sectors_trimmed += count;
            (range.start, budget) = (end, budget - count);
        }
    }

    /// Serves each block from the buffer, from its PU, or from the rest of its stride.
    fn read(&mut self, tag: u64, first: u64, into: &Buffers) {
        let count = into.len() / SECTOR_BYTES;
        self.activity.count_read();
        self.counters.host_sectors_read += count as u64;
        let mut result = Ok(());
        let mut stored = SmallVec::<[_; 32]>::new();
        for (block, offset) in (first..).zip((0..count).map(|index| index * SECTOR_BYTES)) {
            match self.map.get(block) {
                Place::Stored(number) => {
                    let at = self.shape.spot(number);
                    stored.push((block, at, self.should_rebuild(at)));
                }
                Place::Buffered(stream, position) => {
                    match &self.writer(stream).ring.get(position).data {
                        Some(data) => into.write(offset, &**data),
                        None => into.zero(offset, SECTOR_BYTES),
                    }
                }
                Place::Unmapped => into.zero(offset, SECTOR_BYTES),
                Place::Lost => {
                    into.zero(offset, SECTOR_BYTES);
                    result = Err(DiskError::Unreadable(block));
                }
            }
        }
        let site = self.site;
        if stored.is_empty() && site == Site::Host {
            return self.complete(tag, result);
        }

        let buffer_of =
            |block: u64| into.range((block - first) as usize * SECTOR_BYTES, SECTOR_BYTES);
        let (key, mut rebuilt, mut repaired) = (self.pending.vacant_key(), 0, 0);
        let (mut failed, mut ailing) = (Vec::new(), Vec::new());
        let mut reader = self.reader();
        let rebuild = |reader: &mut super::reader::Reader, block, at| {
            let mut sector = [0; SECTOR_BYTES];
            let is_good = reader.rebuild(at, &mut sector).holds(Tag::of_block(block));
            buffer_of(block).write(0, if is_good { &sector } else { &[0; SECTOR_BYTES] });
            is_good
        };
        let mut direct = |reader: &mut super::reader::Reader, block, at| {
            let found = reader.direct(at, &buffer_of(block));
            let is_good = found.holds(Tag::of_block(block));
            ailing.extend((found.is_weak || !is_good).then_some(at));
            is_good
        };
        // A sector that is read directly goes on to the host by itself, and the rest at the end.
        let mut reply_bytes = into.len();
        for (block, at, avoid_pu) in stored {
            let is_good = if avoid_pu {
                reader.hints = site.hints();
                rebuild(&mut reader, block, at)
            } else {
                (reader.hints.internal, reply_bytes) = (false, reply_bytes - SECTOR_BYTES);
                direct(&mut reader, block, at)
            };
            rebuilt += u64::from(avoid_pu && is_good);
            failed.extend((!is_good).then_some((block, at, avoid_pu)));
        }
        // Each way of reading is the other's fallback, once the first has been seen to fail.
        reader.job.then();
        reader.hints = site.hints();
        for (block, at, avoided_pu) in failed {
            let is_good = if avoided_pu {
                direct(&mut reader, block, at)
            } else {
                rebuild(&mut reader, block, at)
            };
            repaired += u64::from(!avoided_pu && is_good);
            if !is_good {
                buffer_of(block).zero(0, SECTOR_BYTES);
                result = Err(DiskError::Unreadable(block));
            }
        }
        reader.job.submit_for(site.read(reply_bytes), key as u64);
        self.pending.insert(Pending::HostRead { tag, result });

        self.counters.rebuilt_reads += rebuilt;
        self.counters.repaired_reads += repaired;
        for at in ailing {
            if let Some(line) = self.lines.owner(&self.shape, at.pu, at.chunk) {
                self.lines.all[line].evacuate = true;
                self.gc.worth_looking = true;
                self.gc.collections_since_request = 0;
                self.has_work = true;
            }
        }
    }

    /// Completes a request that needs no more of the NAND's time.
    pub(super) fn complete(&mut self, tag: u64, result: Result<(), DiskError>) {
        self.complete_as(
            Finished {
                tag,
                at: self.now,
                waited: Duration::ZERO,
            },
            result,
        );
    }

    pub(super) fn complete_as(&mut self, finished: Finished, result: Result<(), DiskError>) {
        if let Err(error) = result
            && error != DiskError::Cancelled
        {
            self.nand.throttle.warn_of(
                error.kind(),
                self.now,
                format_args!("a request failed: {error}"),
            );
        }
        self.completions.push_back(Completion { finished, result });
    }
}
