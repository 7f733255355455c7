//! The zones with their chunks and their limits: what writes and a host's actions do to them.

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::io;

use super::lanes::{Lanes, Setback};
use super::layout::Layout;
use super::pool::Pool;
use super::zone::{Action, State, Zone, ZoneError};
use crate::base::buffers::Buffers;
use crate::media::nand::{ChunkFlags, Job};

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Zone(#[from] ZoneError),
    #[error(transparent)]
    Image(#[from] io::Error),
}

pub struct States {
    pub layout: Layout,
    pub zones: Vec<Zone>,
    pool: Pool,
    active: u32,
    explicitly_open: u32,
    /// Oldest first.
    implicitly_open: VecDeque<usize>,
    /// Those that the drive has made read-only or offline, until they are taken.
    pub failed: BTreeSet<usize>,
}

impl States {
    /// Takes up the zones as they were stored, and finishes what a kill or a power cut interrupted.
    pub fn recover(job: &mut Job, layout: Layout, zones: Vec<Zone>) -> io::Result<Self> {
        let (mut pool, drive) = (Pool::new(&layout), *job.nand().geometry());
        let owned: HashSet<_> = zones.iter().flat_map(|it| it.chunks.clone()).collect();
        for index in layout.partition.chunks() {
            let at = drive.chunk_at(index);
            job.then();
            match layout.data_chunks().contains(&index) {
                true if !owned.contains(&at) => pool.recycle(job, &layout, at)?,
                false if !job.nand().is_held_whole(at) => job.recycle(at)?,
                _ => {}
            }
        }
        let is_promised = |it: &&Zone| it.chunks.is_empty() && it.state != State::Offline;
        pool.promised = zones.iter().filter(is_promised).count() * layout.lanes;
        let mut states = Self {
            layout,
            active: zones.iter().map(|it| u32::from(it.state.is_active())).sum(),
            zones,
            pool,
            explicitly_open: 0,
            implicitly_open: VecDeque::new(),
            failed: BTreeSet::new(),
        };
        for number in 0..layout.zones {
            if let Err(Failure::Image(error)) = states.recover_zone(job, number) {
                return Err(error);
            }
        }
        Ok(states)
    }

    fn recover_zone(&mut self, job: &mut Job, number: usize) -> Result<(), Failure> {
        let (zone, capacity) = (&self.zones[number], self.layout.capacity);
        let mut chunks = zone.chunks.iter().filter_map(|&at| job.nand().chunk(at));
        match zone.state {
            // A dead chunk does not tell how far it was written.
            State::Closed if chunks.any(|it| it.flags.contains(ChunkFlags::DEAD)) => {
                self.give_up(job, number)
            }
            State::Closed => self.change(job, number, |lanes| {
                let zone_written = lanes.count_written();
                lanes.zone.written = zone_written;
                lanes.zone.state = match zone_written {
                    0 if lanes.zone.extension.is_none() => {
                        return Ok(lanes.release(Zone::default())?);
                    }
                    written if written == capacity => State::Full,
                    _ => State::Closed,
                };
                lanes.level()
            }),
            State::Full => self.change(job, number, |lanes| lanes.pad()),
            _ => Ok(()),
        }
    }

    /// Every change of a zone goes through here. One that finds no spare leaves it read-only.
    fn change(
        &mut self,
        job: &mut Job,
        number: usize,
        work: impl FnOnce(&mut Lanes) -> Result<(), Setback>,
    ) -> Result<(), Failure> {
        let (layout, pool, zone) = (&self.layout, &mut self.pool, &mut self.zones[number]);
        let before = zone.state;
        job.zone = Some(number as u64);
        let mut lanes = Lanes {
            job,
            layout,
            pool,
            number,
            zone,
        };
        let result = match work(&mut lanes) {
            Ok(()) => Ok(()),
            Err(Setback::Image(error)) => Err(error.into()),
            Err(Setback::NoSpare) => {
                let (state, error) = match lanes.zone.chunks.is_empty() {
                    true => (State::Offline, ZoneError::Offline),
                    false => (State::ReadOnly, ZoneError::ReadOnly),
                };
                self.failed.insert(number);
                let stored = lanes.commit(Zone {
                    state,
                    ..lanes.zone.clone()
                });
                Err(stored.map_or_else(Failure::Image, |()| error.into()))
            }
        };
        self.count_change(number, before);
        result
    }

    fn count_change(&mut self, number: usize, before: State) {
        let after = self.zones[number].state;
        if before == after {
            return;
        }
        let is_explicit = |state| u32::from(state == State::ExplicitlyOpen);
        self.active = self.active + u32::from(after.is_active()) - u32::from(before.is_active());
        self.explicitly_open = self.explicitly_open + is_explicit(after) - is_explicit(before);
        match (before, after) {
            (State::ImplicitlyOpen, _) => self.implicitly_open.retain(|&it| it != number),
            (_, State::ImplicitlyOpen) => self.implicitly_open.push_back(number),
            _ => {}
        }
        if after == State::Offline {
            self.pool.promised -= self.layout.lanes;
        }
    }

    /// For the states that need not be stored.
    fn set_state(&mut self, number: usize, state: State) {
        let before = std::mem::replace(&mut self.zones[number].state, state);
        self.count_change(number, before);
    }

    /// The drive takes a zone offline.
    fn give_up(&mut self, job: &mut Job, number: usize) -> Result<(), Failure> {
        self.change(job, number, |lanes| {
            lanes.release(Zone::default())?;
            Err(Setback::NoSpare)
        })
    }

    /// Finds the resources for a zone's next state. That may close a zone that was opened implicitly.
    fn make_room(&mut self, from: State, to: State) -> Result<(), ZoneError> {
        if to.is_active()
            && !from.is_active()
            && self.layout.max_active.is_some_and(|it| self.active >= it)
        {
            return Err(ZoneError::TooManyActive);
        }
        let open = self.explicitly_open as usize + self.implicitly_open.len();
        if to.is_open()
            && !from.is_open()
            && self.layout.max_open.is_some_and(|it| open >= it as usize)
        {
            let oldest = self.implicitly_open.front().ok_or(ZoneError::TooManyOpen)?;
            self.set_state(*oldest, State::Closed);
        }
        Ok(())
    }

    /// Opens the zone, if `count` blocks may be written at this offset.
    pub fn begin_write(&mut self, number: usize, offset: u64, count: u64) -> Result<(), ZoneError> {
        let Zone { state, written, .. } = self.zones[number];
        state.check_writable()?;
        if offset != written {
            return Err(ZoneError::NotAtWritePointer(
                self.layout.start_of(number).0 + written,
            ));
        } else if written + count > self.layout.capacity {
            return Err(ZoneError::Boundary);
        } else if !state.is_open() {
            self.make_room(state, State::ImplicitlyOpen)?;
            self.set_state(number, State::ImplicitlyOpen);
        }
        Ok(())
    }

    /// Follows [`begin_write`](Self::begin_write).
    pub fn append(&mut self, job: &mut Job, number: usize, data: &Buffers) -> Result<(), Failure> {
        self.change(job, number, |lanes| {
            if lanes.zone.chunks.is_empty() {
                lanes.allocate(lanes.zone.clone())?;
            }
            lanes.append(data)?;
            if lanes.zone.written == lanes.layout.capacity {
                // Stored, so that a PU's death cannot make it look shorter.
                lanes.zone.state = State::Full;
                lanes.commit(lanes.zone.clone())?;
            }
            Ok(())
        })
    }

    pub fn act(&mut self, job: &mut Job, number: usize, action: Action) -> Result<(), Failure> {
        let from = self.zones[number].state;
        let state = action.outcome(from)?;
        if state == from {
            return Ok(());
        }
        self.make_room(from, state)?;
        self.change(job, number, |lanes| {
            let mut changed = Zone {
                state,
                ..lanes.zone.clone()
            };
            match action {
                Action::Open | Action::Close => lanes.zone.state = state,
                Action::SetExtension(extension) => {
                    changed.extension = Some(Box::new(*extension));
                    lanes.commit(changed)?;
                }
                Action::Finish => {
                    lanes.commit(changed)?;
                    lanes.pad()?;
                }
                Action::TakeOffline => lanes.release(Zone {
                    state,
                    ..Zone::default()
                })?,
                Action::Reset => {
                    lanes.release(Zone::default())?;
                    // Its chunks then make up for those that the drive has lost.
                    if !lanes.pool.has_spares(0) {
                        return Err(Setback::NoSpare);
                    }
                }
            }
            Ok(())
        })
    }

    /// One zone after another. A zone that fails does not spare the rest.
    pub fn act_on_all(&mut self, job: &mut Job, action: Action) -> Result<(), Failure> {
        let all = 0..self.layout.zones;
        let selected = Vec::from_iter(all.filter(|&it| action.selects(self.zones[it].state)));
        let open = self.explicitly_open as usize + selected.len();
        if action == Action::Open && self.layout.max_open.is_some_and(|it| open > it as usize) {
            return Err(ZoneError::TooManyOpen.into());
        }
        let results = selected.into_iter().map(|number| {
            job.then();
            self.act(job, number, action)
        });
        results.reduce(Result::and).unwrap_or(Ok(()))
    }

    /// Leaves the zones as a start would find them.
    pub fn close_all(&mut self) {
        for number in 0..self.layout.zones {
            let zone = &self.zones[number];
            let is_blank = zone.chunks.is_empty() && zone.extension.is_none();
            if zone.state.is_active() {
                self.set_state(
                    number,
                    if is_blank {
                        State::Empty
                    } else {
                        State::Closed
                    },
                );
            }
        }
    }
}
