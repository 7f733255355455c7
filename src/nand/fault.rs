//! Where injected faults meet the media. What decides on them is not this layer's business.

use std::io;

use super::{ChunkFlags, Kind, Nand};
use crate::buffers::Buffers;
use crate::nand::chance::{Draw, Topic};
use crate::profile::{ChunkAddr, SectorAddr, WriteFailure};
use crate::time::Time;

/// An operation that the rules allow, and that is about to reach the cells.
#[derive(Clone, Copy, Debug)]
pub struct Attempt {
    pub now: Time,
    pub kind: Kind,
    pub at: SectorAddr,
    /// Sectors from `at`: one for a read, the whole chunk for an erase.
    pub count: u32,
    pub erase_count: u32,
}

/// What goes wrong with an attempt. A fault that makes no sense for its kind does nothing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// A read fails. If `lasting`, so does every read of the sector until its chunk is erased.
    Uncorrectable {
        lasting: bool,
    },
    HighEcc,
    Write(WriteFailure),
    Erase,
    /// The chunk turns bad: a write closes it early, and its next erase fails.
    GrownBad,
    /// Every chunk of the PU goes offline, and its data is lost.
    DeadPu,
    /// The cells take this many times as long.
    Slow(f64),
    /// This many bits are wrong in what is read, or in what is stored, and nothing says so.
    BitFlips(u32),
    /// A read gives another written sector of the chunk, with that sector's metadata.
    WrongSector,
    /// The power fails in the middle of the operation.
    PowerCut(super::PowerCut),
}

pub type Injector = Box<dyn FnMut(&Attempt) -> Option<Fault> + Send>;

impl Nand {
    pub fn set_injector(&mut self, injector: Option<Injector>) {
        self.injector = injector;
    }

    /// Asks for a fault, and does what it does to the drive whatever the kind of operation.
    pub(super) fn inject(&mut self, index: usize, attempt: Attempt) -> io::Result<Option<Fault>> {
        if !self.powered {
            return Err(io::Error::other("the power is off"));
        }
        let fault = self
            .injector
            .as_mut()
            .and_then(|injector| injector(&attempt));
        let mut chunk = self.chunks()[index];
        match fault {
            Some(Fault::DeadPu) => self.kill_pu(index)?,
            Some(Fault::GrownBad) if !chunk.is_bad() => {
                chunk.flags |= ChunkFlags::DOOMED;
                self.commit(index, chunk)?;
            }
            Some(Fault::Uncorrectable { lasting: true })
                if attempt.kind == Kind::Read && attempt.at.sector < chunk.write_pointer =>
            {
                self.image
                    .damage(&mut chunk, attempt.at.sector..attempt.at.sector + 1)?;
                self.commit(index, chunk)?;
            }
            _ => {}
        }
        Ok(fault)
    }

    /// A host cannot know that a PU has died, so using it is a failure, not a broken rule.
    pub(super) fn is_dead(&self, at: ChunkAddr) -> bool {
        self.chunk(at)
            .is_some_and(|chunk| chunk.flags.contains(ChunkFlags::DEAD))
    }

    fn kill_pu(&mut self, index: usize) -> io::Result<()> {
        let per_pu = self.geometry().chunks as usize;
        let first = index / per_pu * per_pu;
        for index in first..first + per_pu {
            let mut chunk = self.chunks()[index];
            if !chunk.is_factory_bad() && !chunk.flags.contains(ChunkFlags::DEAD) {
                self.retire(&mut chunk);
                chunk.flags = ChunkFlags::DEAD;
                self.commit(index, chunk)?;
            }
        }
        Ok(())
    }

    /// Flips `count` bits of `data`, spread evenly from a start that follows from the place.
    pub(super) fn flip_bits(&self, index: usize, sector: u32, data: &Buffers, count: u32) {
        let bits = data.len() * 8;
        let place = [
            index as u64,
            sector.into(),
            self.chunks()[index].erase_count.into(),
        ];
        let start = Draw::new(self.seed(), Topic::BitFlips, &place).below(u32::MAX) as usize;
        let count = bits.min(count as usize);
        for bit in (0..count).map(|flip| (start + flip * (bits / count)) % bits) {
            let mut byte = [0];
            data.read(bit / 8, &mut byte);
            data.write(bit / 8, &[byte[0] ^ 1 << (bit % 8)]);
        }
    }
}

/// What a fault multiplies the time in the cells by.
pub(super) fn slowdown(fault: Option<Fault>) -> f64 {
    match fault {
        Some(Fault::Slow(factor)) => factor,
        _ => 1.0,
    }
}
