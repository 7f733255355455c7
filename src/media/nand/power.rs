//! Losing power. Operations took effect when they were submitted, so a cut takes back those that
//! had not begun and spoils those that had. Acknowledged writes are never touched.

use std::collections::HashSet;
use std::io;
use std::ops::Range;

use super::schedule::{Kind, Operation, Progress};
use super::{ChunkFlags, ChunkState, Nand, View};
use crate::base::time::Time;
use crate::media::faults::PowerCut;
use crate::media::profile::Level;

type Interrupted = (Operation, Progress);

impl Nand {
    /// No job in flight ever finishes, and every operation fails until the power is restored.
    pub fn cut_power(&mut self, now: Time, cut: PowerCut) -> io::Result<()> {
        self.staged.clear();
        self.cut_power_during_job(now, cut)
    }

    /// The same drive as it would be opened again: without jobs or a past in time.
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
        interrupted.extend(self.staged.iter().map(|&it| (it, Progress::InCells)));
        // Capacitors see the work of a zoned namespace through.
        let zoned = self
            .namespaces()
            .into_iter()
            .filter(|it| it.view == View::Zoned);
        let protected = Vec::from_iter(zoned.map(|it| it.partition(self.geometry()).chunks()));
        interrupted.retain(|(operation, _)| {
            operation.kind != Kind::Read
                && !protected.iter().any(|it| it.contains(&operation.page.0))
        });
        interrupted.sort_by_key(|(operation, _)| (operation.page.0, operation.serial));
        for of_chunk in interrupted.chunk_by(|(a, _), (b, _)| a.page.0 == b.page.0) {
            self.interrupt_chunk(of_chunk, cut)?;
        }
        if cut.capacitor_fails {
            self.lose_key_value_buffers()?;
        }
        self.image.save_state()
    }

    fn lose_key_value_buffers(&mut self) -> io::Result<()> {
        for namespace in self.namespaces().iter().filter(|it| it.view == View::Kv) {
            for index in namespace.partition(self.geometry()).chunks() {
                let mut chunk = self.chunks()[index];
                if std::mem::take(&mut chunk.held) > 0 {
                    self.commit(index, chunk)?;
                }
            }
        }
        Ok(())
    }

    /// `operations` are a chunk's unfinished programs and erases, oldest first.
    fn interrupt_chunk(&mut self, operations: &[Interrupted], cut: PowerCut) -> io::Result<()> {
        let is_erase = |(operation, _): &Interrupted| operation.kind == Kind::Erase;
        let is_kept = |&(_, progress): &Interrupted| progress == Progress::Acknowledged;
        // An erase ahead of an acknowledged write counts as done, and all before it is moot.
        let last_kept = operations.iter().rposition(is_kept).unwrap_or(0);
        let done = operations[..last_kept].iter().rposition(is_erase);
        let operations = &operations[done.map_or(0, |erase| erase + 1)..];
        let first_erase = operations.iter().position(is_erase);
        let (programs, from_erase) = operations.split_at(first_erase.unwrap_or(operations.len()));
        self.interrupt_erases(from_erase)?;

        let mut programs = Vec::from_iter(programs.iter().filter(|it| !is_kept(it)));
        programs.sort_by_key(|(_, progress)| progress);
        let sectors = programs.iter().flat_map(|(it, _)| self.sectors_of(it));
        let unfinished: HashSet<u32> = sectors.collect();
        for &(program, progress) in programs {
            self.interrupt_program(program, progress == Progress::InCells, cut, &unfinished)?;
        }
        Ok(())
    }

    /// `operations` are those of a chunk from its first unfinished erase on.
    fn interrupt_erases(&mut self, operations: &[Interrupted]) -> io::Result<()> {
        let Some((index, mut before)) =
            (operations.first()).and_then(|(erase, _)| Some((erase.page.0, erase.replaced?)))
        else {
            return Ok(());
        };
        let mut chunk = self.chunks()[index];
        // A write behind an erase has taken the place of the old data in the image.
        let is_waiting_erase = |(operation, progress): &Interrupted| {
            (operation.kind, *progress) == (Kind::Erase, Progress::Waiting)
        };
        if operations.iter().all(is_waiting_erase) && !chunk.flags.contains(ChunkFlags::DEAD) {
            if chunk.state != ChunkState::Offline {
                // The host may have marked the block meanwhile.
                before.marks = chunk.marks;
            }
            let erases = &mut self.image.state.counters.erases;
            *erases = erases.saturating_sub((chunk.erase_count - before.erase_count).into());
            chunk = before;
        } else if chunk.state != ChunkState::Offline {
            (chunk.state, chunk.write_pointer) = (ChunkState::Closed, 0);
        }
        self.commit(index, chunk)
    }

    fn interrupt_program(
        &mut self,
        operation: Operation,
        begun: bool,
        cut: PowerCut,
        unfinished: &HashSet<u32>,
    ) -> io::Result<()> {
        let (index, page) = operation.page;
        let mut chunk = self.chunks()[index];
        let Range { start: first, end } = self.sectors_of(&operation);
        // A later write can complete ahead of a copy, or of a write with FUA.
        let is_overtaken =
            || (first..chunk.write_pointer).any(|sector| !unfinished.contains(&sector));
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
