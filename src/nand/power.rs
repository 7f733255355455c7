//! Losing power. Operations took effect when they were submitted, so a cut takes back those that
//! had not begun and spoils those that had. Acknowledged writes are never touched.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::ops::Range;

use super::pages::Level;
use super::schedule::{Kind, Operation};
use super::{Chunk, ChunkFlags, ChunkState, Nand};
use crate::faults::PowerCut;
use crate::profile::SECTOR_BYTES;
use crate::time::Time;
use crate::trace::Event;

/// The sectors of interrupted programs, each with the index of its chunk.
type Unfinished = HashSet<(usize, u32)>;

impl Nand {
    /// No job in flight ever finishes, and every operation fails until the power is restored.
    pub fn cut_power(&mut self, now: Time, cut: PowerCut) -> io::Result<()> {
        let paired_page = cut.damages_paired_page;
        self.trace(now, Event::PowerCut { paired_page });
        self.staged.clear();
        self.cut_power_during_job(now, cut)
    }

    /// The same drive as it would be opened again: without rules, jobs or a past in time.
    pub fn reopened(self) -> Self {
        Self::new(self.image)
    }

    pub fn is_powered(&self) -> bool {
        self.powered
    }

    pub fn power_cuts(&self) -> u64 {
        self.power_cuts
    }

    pub(super) fn check_power(&self) -> io::Result<()> {
        if self.powered {
            Ok(())
        } else {
            Err(io::Error::other("the power is off"))
        }
    }

    pub fn restore_power(&mut self) {
        self.powered = true;
    }

    /// The operations of the job being built count as begun.
    pub(super) fn cut_power_during_job(&mut self, now: Time, cut: PowerCut) -> io::Result<()> {
        self.power_cuts += u64::from(std::mem::take(&mut self.powered));
        let mut interrupted = self.scheduler.abandon(now);
        interrupted.extend(self.staged.iter().map(|&operation| (operation, true)));
        let mut erases = BTreeMap::<_, Vec<_>>::new();
        for &(operation, begun) in &interrupted {
            if let Some(replaced) = operation.replaced {
                (erases.entry(operation.page.0).or_default()).push((replaced, begun));
            }
        }
        interrupted.retain(|(operation, _)| operation.kind == Kind::Program);
        interrupted.sort_by_key(|&(_, begun)| begun);
        let sectors_of = |(program, _): &(Operation, bool)| {
            let index = program.page.0;
            self.sectors_of(program).map(move |sector| (index, sector))
        };
        let unfinished: Unfinished = interrupted.iter().flat_map(sectors_of).collect();
        // Erases first: taking one back uncovers the programs ahead of it.
        for (index, erases) in erases {
            self.interrupt_erases(index, &erases, &unfinished)?;
        }
        for (program, begun) in interrupted {
            self.interrupt_program(program, begun, cut, &unfinished)?;
        }
        self.image.save_state()
    }

    fn sectors_of(&self, program: &Operation) -> Range<u32> {
        let rules = &self.profile().rules;
        let first = program.page.1 * rules.ws_opt + program.planes.trailing_zeros() * rules.ws_min;
        first..first + (program.bytes / SECTOR_BYTES) as u32
    }

    /// `erases` are the records that a chunk's erases replaced, each with whether it had begun.
    fn interrupt_erases(
        &mut self,
        index: usize,
        erases: &[(Chunk, bool)],
        unfinished: &Unfinished,
    ) -> io::Result<()> {
        let mut chunk = self.chunks()[index];
        let records = erases.iter().map(|(replaced, _)| replaced);
        let age = |chunk: &&Chunk| (chunk.erase_count, chunk.erased_planes.count_ones());
        let oldest = *records.clone().min_by_key(age).unwrap_or(&chunk);
        // A write behind the erase has taken the place of the old data in the image.
        let is_rewritten =
            |later: &Chunk| later.erase_count > oldest.erase_count && later.write_pointer > 0;
        let can_undo = !erases.iter().any(|&(_, begun)| begun)
            && !records.chain([&chunk]).any(is_rewritten)
            && !chunk.flags.contains(ChunkFlags::DEAD);
        let holds_acknowledged_write = is_rewritten(&chunk)
            && (0..chunk.write_pointer).any(|sector| !unfinished.contains(&(index, sector)));
        match (can_undo, chunk.state) {
            (true, ChunkState::Offline) => chunk = oldest,
            (true, _) => {
                // The host may have marked the block meanwhile.
                let marks = std::mem::replace(&mut chunk, oldest).marks;
                chunk.marks = marks;
            }
            (false, ChunkState::Offline) => return Ok(()),
            (false, _) if holds_acknowledged_write => return Ok(()),
            (false, _) => (chunk.state, chunk.write_pointer) = (ChunkState::Closed, 0),
        }
        self.commit(index, chunk)
    }

    fn interrupt_program(
        &mut self,
        operation: Operation,
        begun: bool,
        cut: PowerCut,
        unfinished: &Unfinished,
    ) -> io::Result<()> {
        let (index, page) = operation.page;
        let mut chunk = self.chunks()[index];
        let Range { start: first, end } = self.sectors_of(&operation);
        // A copy waits for its reads, so a later write can finish ahead of it.
        let is_overtaken =
            || (first..chunk.write_pointer).any(|sector| !unfinished.contains(&(index, sector)));
        if first >= chunk.write_pointer {
            return Ok(());
        }
        if begun || is_overtaken() {
            let count = end.min(chunk.write_pointer) - first;
            self.lose(&mut chunk, first, count)?;
            let torn = self.page(&chunk, page);
            if begun && cut.damages_paired_page && torn.level != Level::Lower {
                let lower = first - (page - torn.lower) * self.profile().rules.ws_opt;
                self.image.damage(&mut chunk, lower..lower + count)?;
            }
        } else {
            chunk.write_pointer = first;
            if !chunk.flags.contains(ChunkFlags::DOOMED) {
                chunk.state = match first {
                    0 => ChunkState::Free,
                    _ => ChunkState::Open,
                };
            }
        }
        self.commit(index, chunk)
    }
}
