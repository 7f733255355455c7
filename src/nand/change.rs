//! What can be done to a drive while it runs, other than by its host's commands.

use std::io;

use super::{Latencies, Nand};
use crate::faults::{Plan, PowerCut};
use crate::time::{Time, Timing};

#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    /// The plan must have been checked. Its rules count their `after` from now.
    AddRules(Plan),
    RemoveRules(Vec<u64>),
    ClearRules,
    CutPower(PowerCut),
    Timing(Timing),
}

impl Nand {
    /// Every live change goes through here. Returns the ids of the rules that it added.
    pub fn apply(&mut self, now: Time, change: &Change) -> io::Result<Vec<u64>> {
        match change {
            Change::AddRules(plan) => {
                let ids = self.add_faults(plan);
                self.faults.start_clocks(ids.len(), now);
                return Ok(ids);
            }
            Change::RemoveRules(ids) => self.faults.remove_all(ids),
            Change::ClearRules => self.faults.clear(),
            Change::CutPower(cut) => self.cut_power(now, *cut)?,
            Change::Timing(timing) => self.set_timing(*timing),
        }
        Ok(Vec::new())
    }

    /// Begins to measure latencies afresh, or stops and forgets them.
    pub fn measure_latencies(&mut self, on: bool) {
        self.scheduler.latencies = on.then(Latencies::default);
    }

    pub fn latencies(&self) -> Option<&Latencies> {
        self.scheduler.latencies.as_ref()
    }
}
