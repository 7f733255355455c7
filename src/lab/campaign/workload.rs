//! The requests of one boot. They follow from the seed, so the host knows a guest's in advance.

use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::ranges::Dice;

/// The blocks in each read of the check that follows a restart.
const CHECK_BLOCKS: u64 = 32;
/// The blocks at the start of the disk that `hot` requests go to.
const HOT_BLOCKS: u64 = 64;

/// How a boot ends if no fault rule has cut its power.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum End {
    #[default]
    Stop,
    PowerCut,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Workload {
    pub requests: u32,
    pub depth: u32,
    /// The most blocks in a request.
    pub blocks: u32,
    pub reads: f64,
    pub flushes: f64,
    pub trims: f64,
    pub fua: f64,
    pub hot: f64,
    pub end: End,
}

impl Default for Workload {
    fn default() -> Self {
        Self {
            requests: 200,
            depth: 4,
            blocks: 16,
            reads: 0.2,
            flushes: 0.05,
            trims: 0.0,
            fua: 0.0,
            hot: 0.0,
            end: End::Stop,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Read,
    Write,
    Trim,
    Flush,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub action: Action,
    pub blocks: Range<u64>,
    pub fua: bool,
    /// The boot's number above the request's, so that stamps grow with time.
    pub stamp: u64,
}

impl Request {
    pub fn count(&self) -> usize {
        (self.blocks.end - self.blocks.start) as usize
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = match self.action {
            Action::Read => "read",
            Action::Write => "write",
            Action::Trim => "trim",
            Action::Flush => return f.write_str("flush"),
        };
        let Range { start, end } = self.blocks;
        write!(f, "{name} of blocks {start}-{}", end - 1)
    }
}

pub fn describe_stamp(stamp: u64) -> String {
    format!("request {} of boot {}", stamp as u32, stamp >> 32)
}

/// How many blocks of a disk a case uses.
pub fn span(fill: f64, capacity: u64) -> u64 {
    ((capacity as f64 * fill) as u64).max(1)
}

impl Workload {
    /// The key that is out of range, and the fix.
    pub fn check(&self) -> Result<(), (&'static str, String)> {
        for (key, value, low, high) in [
            ("requests", self.requests.into(), 0.0, 1e6),
            ("depth", self.depth.into(), 1.0, 64.0),
            ("blocks", self.blocks.into(), 1.0, 64.0),
            ("reads", self.reads, 0.0, 1.0),
            ("flushes", self.flushes, 0.0, 1.0),
            ("trims", self.trims, 0.0, 1.0),
            ("fua", self.fua, 0.0, 1.0),
            ("hot", self.hot, 0.0, 1.0),
        ] {
            if !(low..=high).contains(&value) {
                let advice = format!("`{key}` is {value}: it must be from {low} to {high}");
                return Err((key, advice));
            }
        }
        if self.reads + self.flushes + self.trims > 1.0 {
            let advice = "`reads`, `flushes` and `trims` add up to more than 1: lower one";
            return Err(("reads", advice.into()));
        }
        Ok(())
    }

    /// Boots count from 1. Each after the first begins by reading all `span` blocks.
    pub fn requests(&self, seed: u64, boot: usize, span: u64) -> Vec<Request> {
        let checked = if boot > 1 { span } else { 0 };
        let check = (0..checked).step_by(CHECK_BLOCKS as usize);
        let check = check.map(|first| (Action::Read, first..span.min(first + CHECK_BLOCKS), false));
        let dice = Dice::new(seed).named("requests").numbered(boot as u64);
        let work = (0..self.requests).map(|number| self.draw(dice.numbered(number.into()), span));
        let stamped = check.chain(work).zip((boot as u64) << 32..);
        stamped
            .map(|((action, blocks, fua), stamp)| Request {
                action,
                blocks,
                fua,
                stamp,
            })
            .collect()
    }

    fn draw(&self, dice: Dice, span: u64) -> (Action, Range<u64>, bool) {
        let [kind, hot, first, count, fua] = [0, 1, 2, 3, 4].map(|topic| dice.numbered(topic));
        let action = if kind.happens(self.flushes) {
            return (Action::Flush, 0..0, false);
        } else if kind.happens(self.flushes + self.reads) {
            Action::Read
        } else if kind.happens(self.flushes + self.reads + self.trims) {
            Action::Trim
        } else {
            Action::Write
        };
        let first = first.below(if hot.happens(self.hot) {
            span.min(HOT_BLOCKS)
        } else {
            span
        });
        let end = span.min(first + 1 + count.below(self.blocks.into()));
        (action, first..end, fua.happens(self.fua))
    }
}
