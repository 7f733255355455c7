//! The chunks that no line has: which wait for an erase, which are retired, and which come next.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::lines::Header;
use super::shape::Shape;
use crate::media::nand::{Chunk, ChunkState, Nand};

#[derive(Clone, Default)]
struct PuPool {
    /// P/E cycles and chunk, least worn first.
    erased: BinaryHeap<Reverse<(u32, u32)>>,
    /// Waiting for their erase, the first perhaps in it.
    dirty: VecDeque<u32>,
    /// Usable, whether here or in a line.
    good: u64,
}

pub struct Pool {
    shape: Shape,
    pus: Vec<PuPool>,
    /// The payload that the chunks here could hold.
    pub sectors: u64,
    /// The payload that all good chunks could hold.
    pub good_sectors: u64,
}

fn is_usable(nand: &Nand, chunk: &Chunk) -> bool {
    let profile = nand.profile();
    let limit = profile.ftl.wear_limit * f64::from(profile.wear.endurance);
    !chunk.is_bad() && (limit == 0.0 || f64::from(chunk.erase_count) < limit)
}

impl Pool {
    pub fn new(shape: Shape) -> Self {
        Self {
            shape,
            pus: vec![PuPool::default(); shape.pus],
            sectors: 0,
            good_sectors: 0,
        }
    }

    fn stock(&self, pu: usize) -> u64 {
        (self.pus[pu].erased.len() + self.pus[pu].dirty.len()) as u64
    }

    fn recount(&mut self) {
        self.sectors = self.shape.usable(|pu| self.stock(pu));
        self.good_sectors = self.shape.usable(|pu| self.pus[pu].good);
    }

    /// Reads the chunk log of some PUs again, after a failure that may have taken more than one
    /// chunk.
    pub fn survey(&mut self, nand: &Nand, pus: impl IntoIterator<Item = usize>) {
        let shape = self.shape;
        for pu in pus {
            let is_good =
                |chunk| !shape.is_held(pu, chunk) && is_usable(nand, shape.record(nand, pu, chunk));
            self.pus[pu].erased.retain(|&Reverse((_, at))| is_good(at));
            self.pus[pu].good = (0..shape.geometry.chunks).filter(|&at| is_good(at)).count() as u64;
        }
        self.recount();
    }

    /// Takes chunks that hold nothing needed.
    pub fn release(&mut self, nand: &Nand, chunks: impl IntoIterator<Item = (usize, u32)>) {
        for (pu, chunk) in chunks {
            let record = self.shape.record(nand, pu, chunk);
            if record.state == ChunkState::Free && is_usable(nand, record) {
                (self.pus[pu].erased).push(Reverse((record.erase_count, chunk)));
            } else if record.state != ChunkState::Free && !record.is_bad() {
                self.pus[pu].dirty.push_back(chunk);
            }
        }
        self.recount();
    }

    pub fn next_to_erase(&self, pu: usize) -> Option<u32> {
        self.pus[pu].dirty.front().copied()
    }

    pub fn erase_done(&mut self, nand: &Nand, pu: usize, chunk: u32) {
        self.pus[pu].dirty.pop_front();
        let record = self.shape.record(nand, pu, chunk);
        if record.state == ChunkState::Free && is_usable(nand, record) {
            self.release(nand, [(pu, chunk)]);
        } else {
            self.survey(nand, [pu]);
        }
    }

    /// The PUs of the `count` best strides for a new line: those not `in_use`, then the fullest.
    pub fn pus_for_line(
        &self,
        parity: bool,
        count: usize,
        in_use: impl Fn(usize) -> bool,
    ) -> Vec<usize> {
        let stocks = |stride| self.shape.stride_members(stride).map(|pu| self.stock(pu));
        let width = |stride| stocks(stride).filter(|&stock| stock > 0).count();
        let mut strides = Vec::from_iter(0..self.shape.strides);
        strides.retain(|&stride| width(stride) > usize::from(parity));
        strides.sort_by_cached_key(|&it| (in_use(it), Reverse(stocks(it).sum::<u64>())));
        let best = strides.into_iter().take(count);
        best.flat_map(|it| self.shape.stride_members(it)).collect()
    }

    /// Whether the PU will have an erased chunk, but has none yet.
    pub fn is_catching_up(&self, pu: usize) -> bool {
        self.pus[pu].erased.is_empty() && !self.pus[pu].dirty.is_empty()
    }

    /// Gives a new line the least worn chunk of each of these PUs that has one.
    pub fn hand_out(&mut self, pus: &[usize], line: &mut Header) {
        for &pu in pus {
            if let Some(Reverse((_, chunk))) = self.pus[pu].erased.pop() {
                line.add_member(pu, chunk);
            }
        }
        self.recount();
    }
}
