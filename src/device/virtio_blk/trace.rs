//! The device's part of a trace.

use super::{Command, Device};
use crate::base::cast::to_u16;
use crate::base::time::{Time, nanos};
use crate::media::faults::{self, Op};
use crate::media::trace::{BlkRequest, Completion, Wire};
use crate::store;

impl Device {
    /// Returns the request's number in the trace, or 0 if there is none.
    pub(super) fn trace_start(
        &mut self,
        now: Time,
        queue: u16,
        command: &Result<Command, u32>,
        durable: bool,
    ) -> u64 {
        if self.drive.media.recorder(now).is_none() {
            return 0;
        }
        let (described, refused) = match command {
            Ok(command) => (self.describe(command), None),
            Err(status) => (faults::Command::new(Op::Admin), Some(*status)),
        };
        let durable = durable && matches!(described.op, Op::Write | Op::Erase);
        let zeroes = matches!(command, Ok(Command::WriteZeroes(_)));
        let wire = Wire::Blk(BlkRequest {
            durable,
            zeroes,
            refused,
        });
        let recorder = self.drive.media.recorder(now);
        recorder.map_or(0, |recorder| recorder.submit(now, queue, &described, wire))
    }

    /// `from_disk` is what the disk said, if the request got that far.
    pub(super) fn trace_completion(
        &mut self,
        now: Time,
        command: u64,
        status: u32,
        from_disk: Option<store::Completion>,
    ) {
        let Some(recorder) = self.drive.media.recorder(now) else {
            return;
        };
        let error = from_disk.and_then(|done| done.result.err());
        let completion = Completion {
            command,
            status: to_u16(status),
            result: 0,
            waited: from_disk.map_or(0, |done| nanos(done.finished.waited)),
            cause: error.map(|error| error.to_string()).unwrap_or_default(),
        };
        recorder.complete(now, completion);
        // The driver is told next.
        recorder.flush();
    }
}
