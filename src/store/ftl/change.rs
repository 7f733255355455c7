//! What a request does to the disk's sectors, and giving that to the log bit by bit.

use std::collections::VecDeque;
use std::ops::Range;

use super::blocks::Blocks;
use super::partial::{Bases, Fill, Part, Patch, split};
use crate::base::buffers::Buffers;
use crate::base::cast::to_usize;
use crate::media::profile::SECTOR_BYTES;
use crate::store::log::{Data, Log, Place, keep_from};

/// The sectors that are trimmed between two turns of the caller's loop: 1 GiB.
const TRIM_SLICE: u64 = 1 << 18;

enum Whole {
    Write { first: u64, sectors: VecDeque<Data> },
    Trim(Vec<Range<u64>>),
    Invalidate(Range<u64>),
    Flush,
    EndLine,
}

/// Its ranges are bytes of the disk.
pub struct Change {
    /// For the sectors that it covers in part.
    pub patches: Vec<Patch>,
    whole: Whole,
}

impl Change {
    pub const FLUSH: Self = Self {
        patches: Vec::new(),
        whole: Whole::Flush,
    };

    pub const NOTHING: Self = Self {
        patches: Vec::new(),
        whole: Whole::Trim(Vec::new()),
    };

    pub const END_LINE: Self = Self {
        patches: Vec::new(),
        whole: Whole::EndLine,
    };

    pub fn write(bytes: &Range<u64>, from: &Buffers) -> Self {
        let (whole, parts) = split(bytes);
        let patch = |part: Part| {
            let mut data = vec![0; part.bytes.len()];
            from.read(to_usize(part.offset() - bytes.start), &mut data);
            Patch {
                part,
                fill: Fill::Data(data),
            }
        };
        let first = whole.start;
        let sectors = if from.is_blank() {
            whole.map(|_| None).collect()
        } else {
            let offset = |sector| to_usize(sector * SECTOR_BYTES as u64 - bytes.start);
            whole
                .map(|sector| keep_from(from, offset(sector)))
                .collect()
        };
        Self {
            patches: parts.map(patch).collect(),
            whole: Whole::Write { first, sectors },
        }
    }

    /// Trims each byte once.
    pub fn trim(mut ranges: Vec<Range<u64>>) -> Self {
        ranges.sort_unstable_by_key(|range| range.start);
        ranges.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            if touches {
                kept.end = kept.end.max(next.end);
            }
            touches
        });
        let parts = ranges.iter().flat_map(|bytes| split(bytes).1);
        Self {
            patches: parts
                .map(|part| Patch {
                    part,
                    fill: Fill::Zeros,
                })
                .collect(),
            whole: Whole::Trim(ranges.iter().map(|bytes| split(bytes).0).collect()),
        }
    }

    pub fn invalidate(bytes: &Range<u64>) -> Self {
        let (whole, parts) = split(bytes);
        Self {
            patches: parts
                .map(|part| Patch {
                    part,
                    fill: Fill::Unreadable,
                })
                .collect(),
            whole: Whole::Invalidate(whole),
        }
    }

    pub fn is_flush(&self) -> bool {
        matches!(self.whole, Whole::Flush)
    }

    /// Those that the log has yet to be given.
    pub fn sectors(&self) -> u64 {
        let whole = match &self.whole {
            Whole::Write { sectors, .. } => sectors.len() as u64,
            Whole::Trim(ranges) => ranges.iter().map(|range| range.end - range.start).sum(),
            Whole::Invalidate(range) => range.end - range.start,
            Whole::Flush | Whole::EndLine => 0,
        };
        whole + self.patches.len() as u64
    }

    /// Writes at most `room` sectors. Tells whether it has paused in a long trim.
    pub fn apply(
        &mut self,
        log: &mut Log<Blocks>,
        bases: &mut Bases,
        handle: u8,
        room: usize,
    ) -> bool {
        let patches = room.min(self.patches.len());
        (self.patches.drain(..patches)).for_each(|patch| bases.apply(log, handle, patch));
        match &mut self.whole {
            Whole::Write { first, sectors } => {
                for data in sectors.drain(..sectors.len().min(room - patches)) {
                    bases.follow(*first, &data, 0);
                    log.write(handle, log.index().key_of(*first), data);
                    *first += 1;
                }
            }
            Whole::Trim(ranges) => return trim_slice(log, bases, ranges),
            Whole::Invalidate(sectors) => {
                for sector in sectors {
                    bases.follow(sector, &None, u8::MAX);
                    log.drop_key(log.index().key_of(sector), Place::Lost);
                }
            }
            Whole::EndLine => log.end_line(handle),
            Whole::Flush => {}
        }
        false
    }
}

/// Trims a slice of the sectors, takes it out of the ranges, and tells whether any are left.
fn trim_slice(log: &mut Log<Blocks>, bases: &mut Bases, ranges: &mut [Range<u64>]) -> bool {
    let mut budget = TRIM_SLICE;
    for range in &mut *ranges {
        let count = budget.min(range.end - range.start);
        let (mut from, end) = (range.start, range.start + count);
        while let Some(sector) = log.index().next_sector(from..end) {
            bases.follow(sector, &None, 0);
            log.drop_key(log.index().key_of(sector), Place::Unmapped);
            from = sector + 1;
        }
        log.counters.host_sectors_trimmed += count;
        (range.start, budget) = (end, budget - count);
    }
    ranges.iter().any(|range| !range.is_empty())
}
