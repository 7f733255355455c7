//! The NAND's part of a trace.

use std::path::Path;

use super::schedule::Kind;
use super::timeline::{Stretch, Timeline};
use super::{Nand, View};
use crate::base::output::RefusedFile;
use crate::base::time::{Time, nanos};
use crate::media::faults::Op;
use crate::media::profile::SECTOR_BYTES;
use crate::media::trace::{Event, Header, PuOperation, Recorder, Run, VERSION};

impl Nand {
    /// Traces the drive from here on. Call it before the FTL or a controller is given the NAND.
    pub fn trace_to(&mut self, path: &Path, view: View) -> Result<(), RefusedFile> {
        let header = Header {
            version: VERSION,
            view,
            ftl_in_drive: view == View::Ftl,
            seed: self.seed(),
            fingerprint: self.image.fingerprint(),
            profile: self.profile().to_toml(),
        };
        self.set_recorder(Recorder::create(path, &header)?);
        self.scheduler.timeline = Timeline::new(self.geometry().total_pus());
        Ok(())
    }

    pub fn set_recorder(&mut self, recorder: Recorder) {
        self.recorder = Some(Box::new(recorder));
        self.recorder(Time::ZERO);
    }

    /// The recorder, if the drive is traced, once it has been told all that the NAND knows.
    #[inline]
    pub fn recorder(&mut self, now: Time) -> Option<&mut Recorder> {
        if self.recorder.is_some() {
            self.update_recorder(now);
        }
        self.recorder.as_deref_mut()
    }

    /// Records something that was done to the drive, before it takes effect.
    pub fn trace(&mut self, now: Time, event: Event) {
        if let Some(recorder) = self.recorder(now) {
            recorder.change(now, event);
        }
    }

    /// The latest time that the trace knows of, for callers that have no clock.
    pub fn trace_time(&self) -> Time {
        (self.recorder.as_ref()).map_or(Time::ZERO, |recorder| recorder.now)
    }

    fn update_recorder(&mut self, now: Time) {
        let Some(mut recorder) = self.recorder.take() else {
            return;
        };
        recorder.follow(now, &mut self.faults, self.scheduler.timing);
        for stretch in self.scheduler.timeline.take_ended() {
            recorder.note(stretch.start, Event::Pu(self.describe(&stretch)));
        }
        self.recorder = Some(recorder);
    }

    fn describe(&self, stretch: &Stretch) -> PuOperation {
        let (operation, rules) = (stretch.operation, &self.profile().rules);
        let (index, page) = operation.page;
        let first = page * rules.ws_opt + operation.planes.trailing_zeros() * rules.ws_min;
        let count = (operation.bytes / SECTOR_BYTES) as u32;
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
