//! The chunks that no line has: erasing them, retiring them, and making new lines of them.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::lines::{Header, LineKey, LineState};
use super::policy::{Stream, Work};
use super::shape::Shape;
use super::{Ftl, Pending};
use crate::media::nand::{Chunk, ChunkState, EraseError};

#[derive(Clone, Default)]
struct PuPool {
    /// Erase count and chunk, least worn first.
    erased: BinaryHeap<Reverse<(u32, u32)>>,
    /// Waiting for their erase, the first perhaps in it.
    dirty: VecDeque<u32>,
    /// Usable, whether here or in a line.
    good: u64,
}

pub struct Pool {
    pus: Vec<PuPool>,
    /// The payload that the chunks here could hold.
    pub sectors: u64,
    /// The payload that all good chunks could hold.
    pub good_sectors: u64,
}

impl Pool {
    pub fn new(shape: &Shape) -> Self {
        let pus = vec![PuPool::default(); shape.pus];
        Self {
            pus,

            sectors: 0,
            good_sectors: 0,
        }
    }

    fn stock(&self, pu: usize) -> u64 {
        (self.pus[pu].erased.len() + self.pus[pu].dirty.len()) as u64
    }

    fn recount(&mut self, shape: &Shape) {
        self.sectors = shape.usable(|pu| self.stock(pu));
        self.good_sectors = shape.usable(|pu| self.pus[pu].good);
    }

    /// Whether the PU will have an erased chunk, but has none yet.
    fn is_catching_up(&self, pu: usize) -> bool {
        self.pus[pu].erased.is_empty() && !self.pus[pu].dirty.is_empty()
    }
}

impl Ftl {
    /// The chunk's entry in the chunk log.
    pub(super) fn chunk(&self, pu: usize, chunk: u32) -> &Chunk {
        self.nand
            .chunk(self.shape.chunk(pu, chunk))
            .expect("the FTL names only chunks that exist")
    }

    fn is_usable(&self, chunk: &Chunk) -> bool {
        let profile = self.nand.profile();
        let limit = profile.ftl.wear_limit * f64::from(profile.wear.endurance);
        !chunk.is_bad() && (limit == 0.0 || f64::from(chunk.erase_count) < limit)
    }

    /// Reads the chunk log of some PUs again, after a failure that may have taken more than one
    /// chunk.
    pub(super) fn survey(&mut self, pus: impl IntoIterator<Item = usize>) {
        for pu in pus {
            let mut erased = std::mem::take(&mut self.pool.pus[pu].erased);
            erased.retain(|&Reverse((_, chunk))| self.is_usable(self.chunk(pu, chunk)));
            let chunks = (0..self.shape.geometry.chunks).map(|chunk| self.chunk(pu, chunk));
            self.pool.pus[pu].good = chunks.filter(|chunk| self.is_usable(chunk)).count() as u64;
            self.pool.pus[pu].erased = erased;
        }
        self.pool.recount(&self.shape);
    }

    /// Takes chunks that hold nothing needed.
    pub(super) fn release_chunks(&mut self, chunks: impl IntoIterator<Item = (usize, u32)>) {
        for (pu, chunk) in chunks {
            let record = *self.chunk(pu, chunk);
            if record.state == ChunkState::Free && self.is_usable(&record) {
                self.pool.pus[pu]
                    .erased
                    .push(Reverse((record.erase_count, chunk)));
            } else if record.state != ChunkState::Free && !record.is_bad() {
                self.pool.pus[pu].dirty.push_back(chunk);
            }
        }
        self.pool.recount(&self.shape);
    }

    /// Erases a chunk of the PU, if one waits and the PU may. As in pblk, this follows a write to
    /// the PU: the writer has just passed it, so it loses the least time.
    pub(super) fn start_erase(&mut self, pu: usize) {
        let Some(&chunk) = self.pool.pus[pu].dirty.front() else {
            return;
        };
        if self.disk_is_full || !self.may_start(pu, Work::Erase, true) {
            return;
        }
        self.snapshot_is_current = false;
        let mut job = self.nand.job(self.now);
        if let Err(error @ EraseError::Image(..)) = job.erase(self.shape.chunk(pu, chunk))
            && job.nand().is_powered()
        {
            // The chunk is as good as before, and stays in the queue.
            job.nand().throttle.warn(self.now, format_args!("{error}"));
            self.disk_is_full = true;
            return;
        }
        let key = self.pending.insert(Pending::Erase { pu, chunk });
        job.submit_for(self.site.own_work(), key as u64);
        self.activity.begin(pu, Work::Erase);
    }

    pub(super) fn erase_done(&mut self, pu: usize, chunk: u32) {
        self.activity.end(pu);
        self.pool.pus[pu].dirty.pop_front();
        let record = self.chunk(pu, chunk);
        if record.state == ChunkState::Free && self.is_usable(record) {
            self.release_chunks([(pu, chunk)]);
        } else {
            self.survey([pu]);
        }
    }

    /// Makes a line of the least worn chunk of each PU, if there are chunks for one now.
    pub(super) fn allocate_line(&mut self, stream: Stream) -> Option<LineKey> {
        let shape = self.shape;
        let parity = shape.parity && stream == Stream::Main;
        let stock = |pu| self.pool.stock(pu);
        let width = |stride| {
            shape
                .stride_members(stride)
                .filter(|&pu| stock(pu) > 0)
                .count()
        };
        let mut strides: Vec<usize> = (0..shape.strides)
            .filter(|&stride| width(stride) > usize::from(parity))
            .collect();
        strides.sort_by_cached_key(|&stride| {
            let stocked = shape.stride_members(stride).map(stock).sum::<u64>();
            (self.is_written_by_other(stream, stride), Reverse(stocked))
        });
        strides.truncate(self.policy.strides_for(stream, shape.strides));
        let pus = || {
            strides
                .iter()
                .flat_map(|&stride| shape.stride_members(stride))
        };
        let unready: Vec<usize> = pus().filter(|&pu| self.pool.is_catching_up(pu)).collect();
        if strides.is_empty() || !unready.is_empty() {
            unready.into_iter().for_each(|pu| self.start_erase(pu));
            return None;
        }

        let id = self.take_sequence();
        let mut header = Header::new(&shape, id, self.capacity, stream, parity);
        if self.active_pus > 0 {
            header.active_strides = (self.active_pus * shape.strides / shape.pus).max(1);
        }
        for pu in pus() {
            if let Some(Reverse((_, chunk))) = self.pool.pus[pu].erased.pop() {
                header.add_member(pu, chunk);
            }
        }
        self.pool.recount(&shape);
        Some(self.lines.insert(&shape, header, LineState::Filling))
    }
}
