//! Requests to a disk. They follow from the seed, so the oracle knows a guest's in advance.

use std::fmt;
use std::ops::Range;

use crate::lab::campaign::ranges::Dice;
use crate::lab::campaign::workload::Workload;

/// The blocks in each read of the check that follows a restart.
const CHECK_BLOCKS: u64 = 32;
/// The blocks at the start of the disk that `hot` requests go to.
const HOT_BLOCKS: u64 = 64;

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

impl Workload {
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
