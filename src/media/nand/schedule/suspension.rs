//! Reads that interrupt a program or an erase.

use std::time::Duration;

use super::Scheduler;
use super::parts::{Event, Pu, Working};

impl Scheduler {
    /// Where in the PU's queue there is a read that may go ahead of the work in its cells.
    fn read_to_let_ahead(&self, pu: usize) -> Option<usize> {
        let Pu { queue, working, .. } = &self.pus[pu];
        let timing = &self.profile.timing;
        if !timing.suspends() || working.as_ref()?.reads_let_ahead >= timing.suspend_limit {
            return None;
        }
        let may_go_ahead = |&task: &usize| self.tasks[task].operation.suspends;
        queue.iter().position(may_go_ahead)
    }

    pub(super) fn suspend_for_reads(&mut self, pu: usize) {
        if self.read_to_let_ahead(pu).is_none() {
            return;
        }
        let stopped = self.now + self.scaled(self.profile.timing.suspend_time.nanos as f64);
        let unit = &mut self.pus[pu];
        // Work that would end before it could be stopped is left to end.
        if let Some(working) = &mut unit.working
            && working.suspended.is_none()
            && stopped < working.until
        {
            working.suspended = Some(working.until - self.now);
            unit.turn += 1;
            self.schedule(stopped, Event::Released { pu });
        }
    }

    pub(super) fn read_or_resume(&mut self, pu: usize, mut working: Working) {
        let position = self.read_to_let_ahead(pu);
        if let Some(task) = position.and_then(|at| self.pus[pu].queue.remove(at)) {
            working.reads_let_ahead += 1;
            self.pus[pu].working = Some(working);
            self.start(task);
        } else {
            let resume = self.scaled(self.profile.timing.resume_time.nanos as f64);
            let left = working.suspended.unwrap_or_default();
            let operation = self.tasks[working.task].operation;
            self.timeline.begin(self.now, operation, Duration::ZERO);
            self.occupy_cells(working.task, resume + left, working.reads_let_ahead);
        }
    }
}
