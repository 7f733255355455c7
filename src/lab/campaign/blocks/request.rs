//! Requests to a disk. They follow from the seed, so the oracle knows a guest's in advance.

use std::fmt;
use std::ops::Range;

use zerocopy::IntoBytes;

use super::content;
use crate::device::nvme::spec::{DatasetRange, io};
use crate::host::Command;
use crate::lab::campaign::ranges::Dice;
use crate::lab::campaign::workload::Workload;
use crate::media::profile::SECTOR_BYTES;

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

    pub(super) fn command<'a>(&self, buffer: &'a mut Vec<u8>) -> Command<'a> {
        let (first, count) = (self.blocks.start, self.count());
        let extent = count.saturating_sub(1) as u32 | if self.fua { io::FUA } else { 0 };
        match self.action {
            Action::Read => Command::read(first, count),
            Action::Write => {
                buffer.resize(count * SECTOR_BYTES, 0);
                content::fill(buffer, first, self.stamp);
                Command::write(first, buffer).dword(12, extent)
            }
            // A deallocation has no FUA bit.
            Action::Trim if self.fua => Command::io(io::WRITE_ZEROES)
                .dword(10, first as u32)
                .dword(12, extent),
            Action::Trim => {
                let range = DatasetRange {
                    attributes: 0.into(),
                    blocks: (count as u32).into(),
                    start: first.into(),
                };
                range.as_bytes().clone_into(buffer);
                Command::io(io::DATASET_MANAGEMENT)
                    .dword(11, io::DEALLOCATE)
                    .send(buffer)
            }
            Action::Flush => Command::io(io::FLUSH),
        }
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

/// Boots count from 1. Each after the first begins by reading all `span` blocks.
pub fn requests(workload: &Workload, seed: u64, boot: usize, span: u64) -> Vec<Request> {
    let checked = if boot > 1 { span } else { 0 };
    let check = (0..checked).step_by(CHECK_BLOCKS as usize);
    let check = check.map(|first| (Action::Read, first..span.min(first + CHECK_BLOCKS), false));
    let dice = Dice::new(seed).named("requests").numbered(boot as u64);
    let work =
        (0..workload.requests).map(|number| draw(workload, dice.numbered(number.into()), span));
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

fn draw(workload: &Workload, dice: Dice, span: u64) -> (Action, Range<u64>, bool) {
    let [kind, hot, first, count, fua] = [0, 1, 2, 3, 4].map(|topic| dice.numbered(topic));
    let action = if kind.happens(workload.flushes) {
        return (Action::Flush, 0..0, false);
    } else if kind.happens(workload.flushes + workload.reads) {
        Action::Read
    } else if kind.happens(workload.flushes + workload.reads + workload.trims) {
        Action::Trim
    } else {
        Action::Write
    };
    let is_hot = hot.happens(workload.hot);
    let first = first.below(if is_hot { span.min(HOT_BLOCKS) } else { span });
    let end = span.min(first + 1 + count.below(workload.blocks.into()));
    (action, first..end, fua.happens(workload.fua))
}
