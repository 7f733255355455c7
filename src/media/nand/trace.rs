//! The NAND's part of a trace.

use super::Nand;
use super::schedule::{Kind, Stretch, Timeline};
use crate::base::cast::to_u32;
use crate::base::time::{Time, nanos};
use crate::media::faults::Op;
use crate::media::profile::SECTOR_BYTES;
use crate::media::trace::{PuOperation, Run};

impl Nand {
    /// Notes from here on when each PU is busy.
    pub fn keep_timeline(&mut self) {
        self.scheduler.timeline = Timeline::new(self.geometry().total_pus());
    }

    /// What has been noted since the last call, each with its start.
    pub fn take_timeline(&mut self) -> impl Iterator<Item = (Time, PuOperation)> {
        let ended = self.scheduler.timeline.take_ended().into_iter();
        ended.map(|stretch| (stretch.start, self.describe(&stretch)))
    }

    fn describe(&self, stretch: &Stretch) -> PuOperation {
        let (operation, rules) = (stretch.operation, &self.profile().rules);
        let (index, page) = operation.page;
        let first = page * rules.ws_opt + operation.planes.trailing_zeros() * rules.ws_min;
        let count = to_u32(operation.bytes / SECTOR_BYTES);
        let (op, first, count) = match operation.kind {
            Kind::Read => (Op::Read, first, count),
            Kind::Program => (Op::Write, first, count),
            Kind::Erase => (Op::Erase, 0, self.geometry().sectors),
        };
        PuOperation {
            op,
            sectors: Run::new(self.geometry().chunk_at(index).sector(first), count),
            took: nanos(stretch.end - stretch.start),
            waited: nanos(stretch.waited),
        }
    }
}
