//! Completions that a fault rule delays.

use std::collections::BTreeMap;

use super::Outcome;
use super::in_flight::Origin;
use crate::base::time::Time;

/// Beyond this, commands wait in their submission queues.
const MAX_HELD: usize = 4096;

#[derive(Default)]
pub struct Held {
    /// By when they are due, then in the order they came.
    completions: BTreeMap<(Time, u64), (Origin, Outcome)>,
    serial: u64,
}

impl Held {
    pub fn is_full(&self) -> bool {
        self.completions.len() >= MAX_HELD
    }

    pub fn hold(&mut self, until: Time, origin: Origin, outcome: Outcome) {
        self.serial += 1;
        self.completions
            .insert((until, self.serial), (origin, outcome));
    }

    pub fn next_due(&self) -> Option<Time> {
        self.completions.first_key_value().map(|(&(due, _), _)| due)
    }

    pub fn take_due(&mut self, now: Time) -> Option<(Origin, Outcome)> {
        let first = self
            .completions
            .first_entry()
            .filter(|first| first.key().0 <= now)?;
        Some(first.remove())
    }

    /// Drops the first completion that matches.
    pub fn drop_one(&mut self, matches: impl Fn(&Origin) -> bool) -> Option<Origin> {
        let (&key, _) = (self.completions.iter()).find(|(_, (origin, _))| matches(origin))?;
        self.completions.remove(&key).map(|(origin, _)| origin)
    }

    pub fn drop_all(&mut self, matches: impl Fn(&Origin) -> bool) {
        self.completions.retain(|_, (origin, _)| !matches(origin));
    }
}
