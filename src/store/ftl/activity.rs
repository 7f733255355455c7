//! Which PUs are writing or erasing, and how that steers reads and holds back other work.

use std::time::Duration;

use super::Ftl;
use super::policy::Work;
use super::shape::Spot;
use crate::base::time::Time;

/// The read rate is judged over windows of this much device time.
const RATE_WINDOW: Duration = Duration::from_millis(100);

pub struct Activity {
    /// The FTL gives a PU one write or erase at a time.
    work: Vec<Option<Work>>,
    window_start: Time,
    reads_in_window: u64,
    reads_in_last_window: u64,
}

impl Activity {
    pub fn new(pus: usize) -> Self {
        Self {
            work: vec![None; pus],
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
}

impl Ftl {
    /// Moves the FTL's clock, and with it the window over which reads are counted.
    pub(super) fn advance_to(&mut self, now: Time) {
        self.now = self.now.max(now);
        let factor = self.nand.timing().factor();
        let window = if factor > 0.0 {
            RATE_WINDOW.mul_f64(factor)
        } else {
            RATE_WINDOW
        };
        let activity = &mut self.activity;
        let elapsed = self.now - activity.window_start;
        if elapsed >= window {
            let reads = std::mem::take(&mut activity.reads_in_window);
            activity.reads_in_last_window = if elapsed < 2 * window { reads } else { 0 };
            activity.window_start = self.now;
        }
    }

    /// Writes make way only while there are reads to make way for.
    pub(super) fn is_throttled(&self) -> bool {
        let reads = self
            .activity
            .reads_in_window
            .max(self.activity.reads_in_last_window);
        reads as f64 >= f64::from(self.nand.profile().ftl.throttle_iops) * RATE_WINDOW.as_secs_f64()
    }

    fn is_shielded_busy(&self, pu: usize) -> bool {
        self.activity.work[pu].is_some_and(|work| self.policy.shields_reads_from(work))
    }

    /// Whether the PU can take the work now. Only `guarded` strides are held to one at a time.
    pub(super) fn may_start(&self, pu: usize, work: Work, guarded: bool) -> bool {
        let mut stride = self.shape.stride_members(self.shape.stride_of(pu));
        self.activity.work[pu].is_none()
            && !(guarded
                && self.policy.shields_reads_from(work)
                && self.is_throttled()
                && stride.any(|pu| self.is_shielded_busy(pu)))
    }

    /// Whether the rest of its stride would give this sector sooner than its own PU.
    pub(super) fn should_rebuild(&self, at: Spot) -> bool {
        self.is_shielded_busy(at.pu)
            && self
                .lines
                .owner(&self.shape, at.pu, at.chunk)
                .is_some_and(|key| {
                    let header = &self.lines.all[key].header;
                    let mut rest = header.rest_of_stride(&self.shape, at);
                    header.parity && !rest.any(|other| self.is_shielded_busy(other.pu))
                })
    }
}
