//! Moving a zone's blocks to and from its chunks. Whole write units are programmed, and the rest is
//! held by the controller. A chunk that fails is copied to a spare.

use std::io;

use super::layout::Layout;
use super::pool::Pool;
use super::table;
use super::zone::Zone;
use crate::base::buffers::Buffers;
use crate::base::cast::{to_u32, to_usize};
use crate::base::units::{SECTOR_BYTES, SectorCount};
use crate::media::nand::{Chunk, ChunkFlags, ChunkState, Hints, Job, ReadError, WriteError};
use crate::media::profile::{ChunkAddr, SectorAddr};

/// Long work goes in steps of so many write units on a PU, each after the one before.
const UNITS_PER_STEP: u32 = 8;

/// Why a zone's chunks did not take a change.
#[derive(Debug, thiserror::Error)]
pub enum Setback {
    #[error("no spare chunk is left")]
    NoSpare,
    #[error(transparent)]
    Image(#[from] io::Error),
}

fn bytes(sectors: u32) -> usize {
    SectorCount(sectors).bytes().0
}

/// Reads a sector of a lane. Returns whether it came from the cells, or `None` if it is lost.
#[inline]
pub fn read_sector(
    job: &mut Job,
    at: SectorAddr,
    into: &Buffers,
    internal: bool,
) -> io::Result<Option<bool>> {
    if job.nand().is_held(at) {
        job.nand().read_held(at, into)?;
        return Ok((!job.nand().is_spoilt(at)?).then_some(false));
    }
    let hints = Hints {
        internal,
        ..Hints::default()
    };
    match job.read(at, into, &Buffers::default(), hints) {
        Ok(_) => Ok(Some(true)),
        Err(ReadError::Image(_, error)) => Err(error),
        Err(_) => Ok(None),
    }
}

/// One zone's chunks, at work for one job.
pub struct Lanes<'a, 'media> {
    pub job: &'a mut Job<'media>,
    pub layout: &'a Layout,
    pub pool: &'a mut Pool,
    pub number: usize,
    pub zone: &'a mut Zone,
}

impl Lanes<'_, '_> {
    fn record(&self, at: ChunkAddr) -> Chunk {
        *self.job.nand().chunk(at).expect("the table is checked")
    }

    /// Stores a changed zone, and then makes it the zone.
    pub fn commit(&mut self, changed: Zone) -> io::Result<()> {
        table::store(self.job, self.layout, self.number, &changed)?;
        *self.zone = changed;
        Ok(())
    }

    /// Gives a zone that has none its chunks, and stores it as `changed` otherwise is.
    pub fn allocate(&mut self, mut changed: Zone) -> Result<(), Setback> {
        let (layout, nand) = (self.layout, self.job.nand());
        for home in (0..layout.lanes).map(|lane| layout.home_pu(self.number, lane)) {
            let chunk = self.pool.take(nand, layout, home, &changed.chunks);
            changed.chunks.extend(chunk);
        }
        let taken = changed.chunks.clone();
        let stored = match taken.len() == layout.lanes {
            true => self.commit(changed).map_err(Setback::Image),
            false => Err(Setback::NoSpare),
        };
        match stored {
            Ok(()) => self.pool.promised -= layout.lanes,
            Err(_) => self.recycle(&taken)?,
        }
        stored
    }

    /// Stores the zone as `changed`, which has no chunks, and then erases those that it had.
    pub fn release(&mut self, changed: Zone) -> io::Result<()> {
        let chunks = self.zone.chunks.clone();
        self.commit(changed)?;
        self.pool.promised += chunks.len();
        self.recycle(&chunks)
    }

    fn recycle(&mut self, chunks: &[ChunkAddr]) -> io::Result<()> {
        (chunks.iter()).try_for_each(|&it| self.pool.recycle(self.job, self.layout, it))
    }

    /// The blocks that the chunks hold without a gap.
    pub fn count_written(&self) -> u64 {
        let ends = self.zone.chunks.iter().enumerate().map(|(lane, &at)| {
            let chunk = self.record(at);
            self.layout
                .offset_of(lane, chunk.write_pointer.max(chunk.held))
        });
        ends.min().unwrap_or(0)
    }

    /// Removes what lies beyond the write pointer, which later blocks would otherwise join up with.
    pub fn level(&mut self) -> Result<(), Setback> {
        for lane in 0..self.zone.chunks.len() {
            let (at, share) = (
                self.zone.chunks[lane],
                self.layout.share_of(lane, self.zone.written),
            );
            if self.record(at).write_pointer > share {
                self.replace(lane, share)?;
            } else if self.record(at).held > share {
                self.job.hold(at.sector(share), &Buffers::default())?;
            }
        }
        self.zone.is_ragged = false;
        Ok(())
    }

    /// Writes at the write pointer. Each lane gets its part in one piece.
    pub fn append(&mut self, data: &Buffers) -> Result<(), Setback> {
        if self.zone.is_ragged {
            self.level()?;
        }
        let (layout, start) = (self.layout, self.zone.written);
        let end = start + u64::from(data.sectors().0);
        self.zone.is_ragged = true;
        let first_lane = layout.place(start).0;
        for lane in (first_lane..layout.lanes).chain(0..first_lane) {
            let [first, last] = [start, end].map(|it| layout.share_of(lane, it));
            let (mut part, mut sector) = (Buffers::default(), first);
            while sector < last {
                let count = match layout.lanes {
                    1 => last - sector,
                    _ => (layout.unit - sector % layout.unit).min(last - sector),
                };
                let offset = to_usize(layout.offset_of(lane, sector) - start) * SECTOR_BYTES;
                data.pieces(offset, bytes(count))
                    .for_each(|it| part.push(it));
                sector += count;
            }
            if first < last {
                self.put(lane, first, &part)?;
            }
        }
        (self.zone.written, self.zone.is_ragged) = (end, false);
        self.job.counters().host_sectors_written += end - start;
        Ok(())
    }

    /// Fills up the chunks that have been begun, so that the controller need hold nothing for them.
    pub fn pad(&mut self) -> Result<(), Setback> {
        let (step, sectors) = (
            UNITS_PER_STEP * self.layout.unit,
            self.layout.partition.geometry.sectors,
        );
        let mut zeros = vec![0; bytes(step)];
        let mut is_done = false;
        while !std::mem::replace(&mut is_done, true) {
            for lane in 0..self.zone.chunks.len() {
                let chunk = self.record(self.zone.chunks[lane]);
                let end = chunk.write_pointer.max(chunk.held);
                let is_begun = chunk.state == ChunkState::Open || end > chunk.write_pointer;
                if is_begun && !chunk.flags.contains(ChunkFlags::DEAD) {
                    let count = (step - end % self.layout.unit).min(sectors - end);
                    self.put(lane, end, &(&mut zeros[..bytes(count)]).into())?;
                    self.job.counters().padding_sectors += u64::from(count);
                    is_done = false;
                }
            }
            self.job.then();
        }
        Ok(())
    }

    /// `first` is the lane's first sector without data.
    fn put(&mut self, lane: usize, first: u32, data: &Buffers) -> Result<(), Setback> {
        while !self.try_put(self.zone.chunks[lane].sector(first), data)? {
            self.replace(lane, first)?;
        }
        Ok(())
    }

    /// Returns false if the chunk has failed, now or earlier. It still has all that was before `at`.
    fn try_put(&mut self, at: SectorAddr, data: &Buffers) -> io::Result<bool> {
        let chunk = self.record(at.chunk);
        if chunk.is_bad() || chunk.state == ChunkState::Closed {
            return Ok(false);
        }
        let end = at.sector + data.sectors().0;
        let [start, whole] = [at.sector, end].map(|it| it - it % self.layout.unit);
        let rest = whole.max(at.sector);
        if whole > start {
            let mut held = vec![0; bytes(at.sector - start)];
            let mut units = Buffers::from(held.as_mut_slice());
            let mut lost = Vec::new();
            for (index, at) in (start..at.sector).map(|it| at.chunk.sector(it)).enumerate() {
                let into = units.range(index * SECTOR_BYTES, SECTOR_BYTES);
                lost.extend(
                    read_sector(self.job, at, &into, true)?
                        .is_none()
                        .then_some(at),
                );
            }
            data.pieces(0, bytes(whole - at.sector))
                .for_each(|it| units.push(it));
            let hints = Hints {
                internal: true,
                for_zone: true,
                ..Hints::default()
            };
            match self
                .job
                .write(at.chunk.sector(start), &units, &Buffers::default(), hints)
            {
                Ok(()) => lost.into_iter().try_for_each(|at| self.job.spoil(at))?,
                Err(WriteError::Image(_, error)) => return Err(error),
                Err(_) => return Ok(false),
            }
        }
        if end > rest {
            let rest_data = data.range(bytes(rest - at.sector), bytes(end - rest));
            self.job.hold(at.chunk.sector(rest), &rest_data)?;
        }
        Ok(true)
    }

    /// Gives a lane another chunk, with the first `sectors` of its own. It counts once all is there.
    fn replace(&mut self, lane: usize, sectors: u32) -> Result<(), Setback> {
        let (old, layout) = (self.zone.chunks[lane], self.layout);
        let mut changed = self.zone.clone();
        changed.chunks.remove(lane);
        let new = loop {
            // A sound chunk goes back to the pool, so then the spare is only borrowed.
            let has_spare = self
                .pool
                .has_spares((!layout.is_sound(&self.record(old))).into());
            let take = || {
                self.pool
                    .take(self.job.nand(), layout, layout.pu_of(old), &changed.chunks)
            };
            let new = has_spare.then(take).flatten().ok_or(Setback::NoSpare)?;
            if self.copy(old, new, sectors)? {
                break new;
            }
            self.recycle(&[new])?;
        };
        changed.chunks.insert(lane, new);
        self.job.counters().remapped_sectors += u64::from(sectors);
        self.commit(changed)?;
        Ok(self.recycle(&[old])?)
    }

    /// Returns false if `to` has failed. What cannot be read stays so in the copy.
    fn copy(&mut self, from: ChunkAddr, to: ChunkAddr, sectors: u32) -> io::Result<bool> {
        let step = UNITS_PER_STEP * self.layout.unit;
        for first in (0..sectors).step_by(step as usize) {
            let (mut data, mut lost) = (vec![0; bytes(step.min(sectors - first))], Vec::new());
            self.job.then();
            for (index, into) in data.chunks_mut(SECTOR_BYTES).enumerate() {
                let sector = first + to_u32(index);
                if read_sector(self.job, from.sector(sector), &into.into(), true)?.is_none() {
                    lost.push(to.sector(sector));
                }
            }
            self.job.then();
            if !self.try_put(to.sector(first), &data.as_mut_slice().into())? {
                return Ok(false);
            }
            lost.into_iter().try_for_each(|at| self.job.spoil(at))?;
        }
        Ok(true)
    }
}
