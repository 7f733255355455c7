//! The life of a command: fetched, started, completed, posted.

use smallvec::SmallVec;
use zerocopy::FromZeros;

use super::command_set::{CommandSet, Io, Started};
use super::events::AsyncEvents;
use super::features::Features;
use super::held::Held;
use super::in_flight::{InFlight, Origin};
use super::io_command::{IoCommand, extent_of};
use super::logs::History;
use super::queues::{ADMIN, Queues};
use super::registers::{Registers, State};
use super::sets::command_set_for;
use super::spec::{ALL_NAMESPACES, CompletionEntry, Status, SubmissionEntry, io};
use super::{BitSet, Failure, Outcome, Request};
use crate::base::time::Time;
use crate::device::dma::{AddressSpace, DmaError};
use crate::drive::Drive;
use crate::media::faults::{Command, CommandFault, Op};
use crate::media::nand::Severity;
use crate::media::profile::SectorAddr;
use crate::media::trace::{Event, Socket};
use crate::store::Completion;

/// How many commands one queue may start before the next has its turn.
const BURST: usize = 32;
/// A burst also ends once it has moved this much, or completions would wait for the copying.
const BURST_SECTORS: u32 = 64;
/// The other bits of a command's flags are reserved, and so not checked.
const FUSED_OR_SGL: u8 = 0b1100_0011;

/// The controller. Whoever drives it calls [`read_doorbells`](Self::read_doorbells), then reads
/// the clock and calls [`run`](Self::run): in that order no command starts before it was sent.
pub struct Controller {
    pub drive: Drive,
    pub(super) command_set: Box<dyn CommandSet>,
    /// Tells this drive from others in the same guest.
    pub(super) serial: u32,
    pub(super) registers: Registers,
    pub(super) queues: Queues,
    pub(super) in_flight: InFlight,
    /// Submission queues that start no more commands, each with the command that deletes it.
    pub(super) closing_sqs: Vec<(u16, Origin)>,
    pub(super) held: Held,
    pub(super) features: Features,
    pub(super) events: AsyncEvents,
    pub(super) history: History,
    last_served: u16,
    pin_based: bool,
}

/// What a call of [`Controller::run`] did.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// A command was started or posted, so another call may find more to do.
    pub busy: bool,
    /// The message-signalled interrupts to raise.
    pub vectors: BitSet,
}

impl Controller {
    pub fn new(mut drive: Drive, serial: u32) -> Self {
        let socket = Socket::Nvme;
        drive.media.trace(Time::ZERO, Event::Attach { socket });
        Self {
            command_set: command_set_for(drive.nand()),
            drive,
            serial,
            registers: Registers::default(),
            queues: Queues::new(),
            in_flight: InFlight::default(),
            closing_sqs: Vec::new(),
            held: Held::default(),
            features: Features::default(),
            events: AsyncEvents::default(),
            history: History::new_zeroed(),
            last_served: ADMIN,
            pin_based: false,
        }
    }

    /// Says whether interrupts go through the pin rather than MSI-X.
    pub fn set_pin_based(&mut self, pin_based: bool) {
        self.pin_based = pin_based;
    }

    /// The level of the interrupt pin.
    pub fn pin_asserted(&self) -> bool {
        let mask = self.registers.interrupt_mask;
        self.pin_based && mask & 1 == 0 && self.queues.unread_vectors().next().is_some()
    }

    /// The vectors of the queues that hold completions for the host.
    pub fn unread_vectors(&self) -> impl Iterator<Item = u16> {
        self.queues.unread_vectors()
    }

    /// Looks for commands that the host announced only in its shadow doorbells.
    pub fn read_doorbells(&mut self, memory: &AddressSpace) {
        self.queues.read_shadows(memory);
    }

    /// Has the host ring a doorbell register for whatever it does next. Until this returns true,
    /// the caller must keep polling.
    pub fn request_doorbells(&mut self, memory: &AddressSpace) -> bool {
        self.queues.arm(memory, self.pin_based)
    }

    /// When [`run`](Self::run) next has something to do that the host does not ring for.
    pub fn next_event(&self) -> Option<Time> {
        let times = [self.drive.next_event(), self.held.next_due()];
        times.into_iter().flatten().min()
    }

    /// Starts a burst of commands from each queue, and posts the completions that are due.
    pub fn run(&mut self, now: Time, memory: &AddressSpace) -> Progress {
        let mut progress = Progress::default();
        match self.serve_queues(now, memory, &mut progress.vectors) {
            Ok(busy) => progress.busy = busy,
            Err(error) => self.fail(now, format_args!("a queue cannot be reached: {error}")),
        }
        progress
    }

    fn serve_queues(
        &mut self,
        now: Time,
        memory: &AddressSpace,
        vectors: &mut BitSet,
    ) -> Result<bool, DmaError> {
        self.notice_power_cut(now);
        let mut busy = self.start_commands(now, memory)?;
        let held_back = !self.drive.ready();
        busy |= self.advance(now);
        busy |= held_back && self.drive.ready();
        busy |= self.queues.post(memory, vectors)? > 0;
        busy |= self.finish_deletions(now);
        if self.pin_based {
            self.queues.track_heads(memory);
        }
        Ok(busy)
    }

    /// Lets time pass without touching guest memory, and tells whether a command finished.
    pub fn advance(&mut self, now: Time) -> bool {
        // Live changes go into the trace ahead of their effects.
        self.drive.media.recorder(now);
        let mut finished = false;
        while let Some(Completion {
            finished: job,
            result,
        }) = self.drive.poll(now)
        {
            finished = true;
            if let Some((mut origin, outcome)) = self.in_flight.finish(job.tag) {
                origin.waited = job.waited;
                if origin.fault.is_some() {
                    // A delay counts from this poll, which no completion shows.
                    self.drive.media.trace(now, Event::Polled);
                }
                self.complete(now, origin, result.map_err(Failure::from).and(outcome));
            }
        }
        while let Some((origin, outcome)) = self.held.take_due(now) {
            finished = true;
            self.complete(now, origin, outcome);
        }
        self.notice_power_cut(now);
        self.report_events(now);
        self.finish_shutdown(now);
        if let Some(recorder) = self.drive.media.recorder(now) {
            recorder.polled(now);
        }
        finished
    }

    fn report_events(&mut self, now: Time) {
        if let Some(error) = self.queues.take_error() {
            self.drive
                .warn(now, format_args!("doorbell ignored: {error}"));
            self.history.record_general();
            self.events.raise(error.event());
        }
        while let Some(event) = self.command_set.take_async_event() {
            self.events.raise(event);
        }
        while let Some((request, event)) = self.events.next() {
            self.complete(now, request, Ok(event.result()));
        }
    }

    fn start_commands(&mut self, now: Time, memory: &AddressSpace) -> Result<bool, DmaError> {
        let mut started = false;
        for sq in self.queues.fetchable().iter_after(self.last_served) {
            let reads = self.look_ahead(sq, memory);
            let mut sectors = 0;
            for position in 0..BURST {
                if sectors >= BURST_SECTORS || !self.has_room_for(sq) {
                    break;
                }
                let Some(entry) = &self.queues.fetch(sq, memory)? else {
                    break;
                };
                if let Some(&Some(next)) = reads.get(position + 1) {
                    self.drive.nand().prefetch(next);
                }
                let request = Request { entry, memory };
                self.start(now, sq, request);
                sectors += extent_of(entry).count.0;
                (self.last_served, started) = (sq, true);
            }
        }
        Ok(started)
    }

    /// What each command of the queue's next burst will read first. The NAND is told of them all.
    fn look_ahead(
        &mut self,
        sq: u16,
        memory: &AddressSpace,
    ) -> SmallVec<[Option<SectorAddr>; BURST]> {
        let Some(queue) = self.queues.sq(sq).filter(|_| self.has_room_for(sq)) else {
            return SmallVec::new();
        };
        let mut room = [SubmissionEntry::default(); BURST];
        let reads: SmallVec<_> = (queue.peek(&mut room, memory).iter())
            .map(|entry| self.command_set.first_read(entry))
            .collect();
        self.drive.nand().locate(reads.iter().flatten().copied());
        reads
    }

    fn has_room_for(&self, sq: u16) -> bool {
        self.registers.state == State::Ready
            && self.closing_sqs.iter().all(|&(closing, _)| closing != sq)
            && !self.held.is_full()
            && (sq == ADMIN || !self.in_flight.is_full() && self.drive.ready())
    }

    /// Every command starts here.
    pub fn start(&mut self, now: Time, sq: u16, request: Request<'_>) {
        let command = (sq != ADMIN).then(|| self.command_set.parse(request));
        let (number, fault) = self.observe(now, sq, request, command.as_ref());
        let origin = Origin {
            fault,
            number,
            ..Origin::new(sq, request.entry)
        };
        let outcome = if fault == Some(CommandFault::Fatal) {
            return self.fail(now, "a fault rule says so");
        } else if let Some(CommandFault::Status(status)) = fault {
            Err(Failure::new(Status(status), "a fault rule says so"))
        } else if request.entry.flags & FUSED_OR_SGL != 0 {
            let cause = "fused commands and SGLs are not supported";
            Err(Failure::invalid_field(cause))
        } else if let Some(command) = command {
            self.start_io(now, origin, request, command)
        } else {
            self.start_admin(now, origin, request)
        };
        if let Some(outcome) = outcome.transpose() {
            self.complete(now, origin, outcome);
        }
        self.notice_power_cut(now);
    }

    /// Shows a command to the trace and the fault rules. Returns its number there, and its fault.
    fn observe(
        &mut self,
        now: Time,
        sq: u16,
        request: Request<'_>,
        io: Option<&Result<IoCommand, Failure>>,
    ) -> (u64, Option<CommandFault>) {
        let media = &mut self.drive.media;
        if media.recorder(now).is_none() && !media.faults.watches_commands() {
            return (0, None);
        }
        let opcode = request.entry.opcode;
        let mut command = Command::new(io.map_or(Op::Admin, |_| self.command_set.op_of(opcode)));
        let parsed = io.and_then(|io| io.as_ref().ok());
        if let Some(parsed) = parsed {
            self.command_set.locate(&media.nand, parsed, &mut command);
        }
        let number = self.trace_start(now, sq, request, parsed, &command);
        (number, self.drive.media.faults.on_command(now, &command))
    }

    /// Returns the command's result, or `None` if it completes later.
    fn start_io(
        &mut self,
        now: Time,
        origin: Origin,
        request: Request<'_>,
        command: Result<IoCommand, Failure>,
    ) -> Result<Option<u64>, Failure> {
        use IoCommand::{Read, VectorRead, VectorWrite, Write};
        if (origin.opcode, origin.namespace) != (io::FLUSH, ALL_NAMESPACES) {
            request.check_namespace()?;
        }
        let is_plain_write = origin.opcode == io::WRITE;
        if is_plain_write && command.is_err() {
            self.drive.media.suggest_an_ftl();
        }
        let (command, tag) = (&command?, self.in_flight.next_tag());
        let io = Io {
            now,
            tag,
            command,
            request,
        };
        match self.command_set.submit(&mut self.drive, io)? {
            Started::Done => Ok(Some(0)),
            Started::Running(outcome) => {
                self.history.read_commands +=
                    u64::from(matches!(command, Read(..) | VectorRead(..)));
                self.history.write_commands +=
                    u64::from(matches!(command, Write(..) | VectorWrite(..)));
                let is_refusal = |failure: &Failure| failure.severity == Severity::Refused;
                if is_plain_write && outcome.as_ref().is_err_and(is_refusal) {
                    self.drive.media.suggest_an_ftl();
                }
                self.in_flight.insert(origin, outcome);
                Ok(None)
            }
        }
    }

    /// Every command completes here, unless a reset dropped it.
    pub(super) fn complete(&mut self, now: Time, mut origin: Origin, outcome: Outcome) {
        match origin.fault {
            Some(CommandFault::Lose) => return,
            Some(CommandFault::Delay(delay)) => {
                origin.fault = None;
                return self.held.hold(now + delay, origin, outcome);
            }
            _ => {}
        }
        self.trace_completion(now, origin, &outcome);
        let (status, result) = match outcome {
            Ok(result) => (Status::SUCCESS, result),
            Err(failure) => {
                self.log_failure(now, origin, &failure);
                self.history.record(origin, &failure);
                (failure.status, failure.result)
            }
        };
        self.queues.complete(CompletionEntry {
            result: result.into(),
            sq_head: 0.into(),
            sq: origin.sq.into(),
            id: origin.id.into(),
            status: (status.0 << 1).into(),
        });
    }

    fn log_failure(&self, now: Time, origin: Origin, failure: &Failure) {
        let kind = if origin.sq == ADMIN { "admin" } else { "I/O" };
        let line = format_args!("{kind} command {:#04x}{failure}", origin.opcode);
        let throttle = &self.drive.nand().throttle;
        match failure.severity {
            Severity::Unwritten => log::debug!("{line}"),
            _ => throttle.warn_of(failure.status.0, now, line),
        }
    }
}
