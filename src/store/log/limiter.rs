//! The rate limiter, which shares the write buffer between the host and GC.

use super::shape::Shape;
use crate::base::cast::floor;

/// How the free space stands, in payload sectors.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    /// What GC could still write, after all that is queued.
    pub free: u64,
    /// The watermark at which the host is stopped.
    pub low: u64,
    /// The watermark at which GC starts.
    pub high: u64,
}

impl Space {
    /// `spare` is what the good chunks could hold beyond the capacity and the reserve.
    pub fn new(shape: &Shape, free: u64, reserve: u64, spare: u64) -> Self {
        let margin = (spare / 3).clamp(shape.line_sectors / 2, 2 * shape.line_sectors);
        Self {
            free,
            low: reserve,
            high: reserve + margin,
        }
    }

    /// The host's part of the write buffer. It shrinks with the free space, and since the buffer
    /// drains in order, so does the host's part of the bandwidth, until the two balance.
    pub fn host_quota(self, shape: &Shape) -> u64 {
        let Self { free, low, high } = self;
        if free <= low {
            return 0;
        }
        let share = (free.min(high) - low) as f64 / (high - low) as f64;
        floor(shape.buffer_sectors as f64 * share).max(shape.unit.into())
    }

    pub fn gc_quota(self, shape: &Shape) -> u64 {
        let buffer = shape.buffer_sectors;
        (buffer.saturating_sub(self.host_quota(shape))).max(buffer / 4)
    }
}
