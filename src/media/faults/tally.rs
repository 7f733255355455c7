//! What became of the rules. A test whose faults never struck proves nothing, so people are told.

use serde::{Deserialize, Serialize};

use super::Rule;

/// Every line of [`unfired`] has these words.
pub const NEVER_FIRED: &str = "never fired";
const MAX_LINES: usize = 50;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tally {
    pub id: u64,
    pub rule: Rule,
    pub matched: u64,
    pub fired: u64,
}

/// A line for each rule that has not fired, up to a number that people can still read.
pub fn unfired(tallies: impl IntoIterator<Item = Tally>) -> Vec<String> {
    let mut idle = tallies.into_iter().filter(|tally| tally.fired == 0);
    let describe = |tally: Tally| {
        let (id, matched, rule) = (tally.id, tally.matched, tally.rule);
        format!("fault rule {id} {NEVER_FIRED}; operations matched: {matched}; {rule}")
    };
    let mut lines: Vec<_> = idle.by_ref().take(MAX_LINES).map(describe).collect();
    let more = idle.count();
    lines.extend((more > 0).then(|| format!("{more} more fault rules {NEVER_FIRED}")));
    lines
}
