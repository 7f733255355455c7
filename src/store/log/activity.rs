//! Which PUs are writing or erasing, and how that steers reads and holds back other work.

use std::time::Duration;

use super::lines::Header;
use super::policy::{Policy, Work};
use super::shape::{Ppa, Shape};
use crate::base::time::{Time, Timing};

/// The read rate is judged over windows of this much device time.
const RATE_WINDOW: Duration = Duration::from_millis(100);

pub struct Activity {
    shape: Shape,
    /// The work that reads must not wait for.
    shielded: Vec<Work>,
    throttle_iops: u32,
    /// The log gives a PU one write or erase at a time.
    work: Vec<Option<Work>>,
    window_start: Time,
    reads_in_window: u64,
    reads_in_last_window: u64,
}

impl Activity {
    pub fn new(shape: Shape, policy: &dyn Policy, throttle_iops: u32) -> Self {
        let mut shielded = vec![Work::HostWrite, Work::GcWrite, Work::Erase];
        shielded.retain(|&work| policy.shields_reads_from(work));
        Self {
            shape,
            shielded,
            throttle_iops,
            work: vec![None; shape.pus],
            window_start: Time::ZERO,
            reads_in_window: 0,
            reads_in_last_window: 0,
        }
    }

    pub fn begin(&mut self, pu: usize, work: Work) {
        self.work[pu] = Some(work);
    }

    pub fn end(&mut self, pu: usize) {
        self.work[pu] = None;
    }

    pub fn count_read(&mut self) {
        self.reads_in_window += 1;
    }

    /// Moves the window over which reads are counted.
    pub fn advance_to(&mut self, now: Time, timing: Timing) {
        let window = match timing {
            Timing::OFF => RATE_WINDOW,
            _ => RATE_WINDOW.mul_f64(timing.factor()),
        };
        let elapsed = now - self.window_start;
        if elapsed >= window {
            let reads = std::mem::take(&mut self.reads_in_window);
            self.reads_in_last_window = if elapsed < 2 * window { reads } else { 0 };
            self.window_start = now;
        }
    }

    /// Writes make way only while there are reads to make way for.
    pub fn is_throttled(&self) -> bool {
        let reads = self.reads_in_window.max(self.reads_in_last_window);
        reads as f64 >= f64::from(self.throttle_iops) * RATE_WINDOW.as_secs_f64()
    }

    fn is_shielded_busy(&self, pu: usize) -> bool {
        self.work[pu].is_some_and(|work| self.shielded.contains(&work))
    }

    /// Whether the PU can take the work now. Only `guarded` strides are held to one at a time.
    pub fn may_start(&self, pu: usize, work: Work, guarded: bool) -> bool {
        let mut stride = self.shape.stride_members(self.shape.stride_of(pu));
        self.work[pu].is_none()
            && !(guarded
                && self.shielded.contains(&work)
                && self.is_throttled()
                && stride.any(|pu| self.is_shielded_busy(pu)))
    }

    /// Whether the rest of its stride in `line` would give this sector sooner than its own PU.
    pub fn should_rebuild(&self, line: &Header, at: Ppa) -> bool {
        let mut rest = line.rest_of_stride(&self.shape, at);
        line.parity
            && self.is_shielded_busy(at.pu)
            && !rest.any(|other| self.is_shielded_busy(other.pu))
    }
}
