//! Running calls on the SPUs, a slice at a time.
//!
//! A slice is interpreted when it begins, and what it has come to is acted on once its fuel's time is
//! up. An app that waits for the drive leaves its SPU to the others.

use std::collections::{BTreeMap, VecDeque};

use slab::Slab;

use super::call::{Call, Finished, Seat, Stage};
use super::grants::Grants;
use super::imports::Stop;
use super::sandbox::{Instance, Program};
use crate::base::time::Time;

/// The drive's tags from here on are for the requests of calls.
pub const TAGS: std::ops::Range<u64> = 1 << 60..1 << 61;

#[derive(Default)]
pub struct Occupancy {
    /// While no call has it. A trap leaves none, and the next call gets a new one.
    pub instance: Option<Instance>,
    /// The first has the seat.
    pub calls: VecDeque<usize>,
}

#[derive(Default)]
pub struct Spu {
    pub ready: VecDeque<usize>,
    /// Which call, and what its slice has come to.
    pub running: Option<(usize, Stop)>,
    /// The end of its last slice.
    pub busy_until: Time,
}

/// Calls are known by their keys in `calls`.
#[derive(Default)]
pub struct Apps {
    pub grants: Grants,
    pub(super) programs: BTreeMap<u16, Program>,
    pub(super) last_id: u16,
    pub(super) seats: BTreeMap<Seat, Occupancy>,
    pub(super) spus: Vec<Spu>,
    pub(super) calls: Slab<Call>,
    /// By their tags: those that the drive has.
    pub(super) requests: BTreeMap<u64, usize>,
    pub(super) last_request: u64,
    pub finished: VecDeque<Finished>,
}

impl Apps {
    /// The SPU whose slice ends first, and when.
    pub(super) fn next_due(&self) -> Option<(Time, usize)> {
        let ends = self
            .spus
            .iter()
            .map(|it| it.running.as_ref().map(|_| it.busy_until));
        ends.zip(0..).filter_map(|(at, spu)| Some((at?, spu))).min()
    }

    #[inline]
    pub fn next_event(&self) -> Option<Time> {
        match self.finished.is_empty() {
            true => Some(self.next_due()?.0),
            false => Some(Time::ZERO),
        }
    }

    /// Whether waiting for the seat would have the call wait for itself.
    pub(super) fn closes_a_cycle(&self, key: usize, seat: Seat) -> bool {
        let holder = |seat| self.seats.get(&seat)?.calls.front().copied();
        let awaited = |&key: &usize| {
            let call = &self.calls[key];
            let top = call.frames.last().filter(|it| it.instance.is_none());
            holder(top.filter(|_| matches!(call.stage, Stage::Running))?.seat)
                .filter(|&it| it != key)
        };
        std::iter::successors(holder(seat), awaited).any(|it| it == key)
    }
}
