//! The controller's part of a trace.

use super::in_flight::Origin;
use super::ocssd1::spec::SET_BAD_BLOCKS;
use super::ocssd2::spec::{VECTOR_COPY, VECTOR_RESET};
use super::queues::ADMIN;
use super::spec::io::DATASET_MANAGEMENT;
use super::vector::address_list;
use super::{Controller, Outcome, Request};
use crate::base::time::{Time, nanos};
use crate::media::trace::{Completion, NvmeCommand, Wire};

impl Controller {
    /// What [`run`](Self::run) does, for a replay: it calls [`start`](Self::start) itself, and
    /// takes the completions from the recorder.
    pub fn run_without_queues(&mut self, now: Time) {
        self.advance(now);
        self.finish_deletions(now);
        self.queues.drop_backlogs();
    }

    /// Returns the command's number in the trace, or 0 if there is none.
    pub(super) fn trace_start(&mut self, now: Time, sq: u16, request: Request<'_>) -> u64 {
        if self.nand().recorder(now).is_none() {
            return 0;
        }
        let (command, wire) = (self.command_of(sq, request), as_sent(sq, request));
        self.nand().recorder(now).map_or(0, |recorder| {
            // Whether an abort is in time, for one, depends on the last poll.
            if sq == ADMIN {
                recorder.mark_poll();
            }
            recorder.submit(now, sq, &command, Wire::Nvme(wire))
        })
    }

    pub(super) fn trace_completion(&mut self, now: Time, origin: Origin, outcome: &Outcome) {
        let Some(recorder) = self.nand().recorder(now) else {
            return;
        };
        let (status, result, cause) = match outcome {
            Ok(result) => (0, *result, String::new()),
            Err(failure) => (failure.status.0, failure.result, failure.cause.clone()),
        };
        let completion = Completion {
            command: origin.number,
            status,
            result,
            waited: nanos(origin.waited),
            cause,
        };
        recorder.complete(now, completion);
    }
}

fn as_sent(sq: u16, request: Request<'_>) -> NvmeCommand {
    let entry = request.entry;
    let list = |dword| address_list(request, dword).unwrap_or_default().to_vec();
    let mut command = NvmeCommand {
        opcode: entry.opcode,
        flags: entry.flags,
        cid: entry.id.get(),
        nsid: entry.namespace.get(),
        cdw: entry.dwords.map(u32::from),
        metadata: entry.metadata.get() != 0,
        lbas: Vec::new(),
        copy_to: Vec::new(),
        ranges: Vec::new(),
    };
    match (sq == ADMIN, entry.opcode) {
        (false, VECTOR_COPY) => (command.lbas, command.copy_to) = (list(10), list(14)),
        (false, VECTOR_RESET..VECTOR_COPY) | (true, SET_BAD_BLOCKS) => command.lbas = list(10),
        (false, DATASET_MANAGEMENT) => {
            command.ranges = request.extents_to_deallocate().unwrap_or_default();
        }
        _ => {}
    }
    command
}
