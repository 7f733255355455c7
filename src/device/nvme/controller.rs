//! The life of a command: fetched, started, completed, posted.

use smallvec::SmallVec;

use super::events::AsyncEvents;
use super::features::Features;
use super::held::Held;
use super::in_flight::{InFlight, Origin};
use super::logs::ErrorLog;
use super::queues::{ADMIN, Queues};
use super::registers::{Registers, State};
use super::spec::{ALL_NAMESPACES, CompletionEntry, Status, SubmissionEntry, io};
use super::{BitSet, Failure, Namespace, Outcome, Request, Started};
use crate::base::time::Time;
use crate::device::dma::{AddressSpace, DmaError};
use crate::media::faults::{Command, CommandFault, Op};
use crate::media::nand::{Nand, Severity};
use crate::media::profile::SectorAddr;
use crate::media::trace::{Event, Socket};

/// How many commands one queue may start before the next has its turn.
const BURST: usize = 32;
/// A burst also ends once it has moved this much, or completions would wait for the copying.
const BURST_SECTORS: usize = 64;
/// The other bits of a command's flags are reserved, and so not checked.
const FUSED_OR_SGL: u8 = 0b1100_0011;

/// The controller. Whoever drives it calls [`read_doorbells`](Self::read_doorbells), then reads
/// the clock and calls [`run`](Self::run): in that order no command starts before it was sent.
pub struct Controller {
    pub(super) namespace: Box<dyn Namespace>,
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
    pub(super) errors: ErrorLog,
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
    pub fn new(mut namespace: Box<dyn Namespace>, serial: u32) -> Self {
        let socket = Socket::Nvme;
        namespace.nand().trace(Time::ZERO, Event::Attach { socket });
        Self {
            namespace,
            serial,
            registers: Registers::default(),
            queues: Queues::new(),
            in_flight: InFlight::default(),
            closing_sqs: Vec::new(),
            held: Held::default(),
            features: Features::default(),
            events: AsyncEvents::default(),
            errors: ErrorLog::default(),
            last_served: ADMIN,
            pin_based: false,
        }
    }

    pub fn nand(&mut self) -> &mut Nand {
        self.namespace.nand()
    }

    /// Stores what is buffered and syncs the image, for a process that is ending.
    pub fn stop(&mut self, now: Time) -> std::io::Result<()> {
        self.nand().trace(now, Event::Stop);
        self.namespace.stop(now)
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
        self.namespace
            .next_event()
            .into_iter()
            .chain(self.held.next_due())
            .min()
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
        let held_back = !self.namespace.ready();
        busy |= self.advance(now);
        busy |= held_back && self.namespace.ready();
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
        self.nand().recorder(now);
        let mut finished = false;
        while let Some(polled) = self.namespace.poll(now) {
            finished = true;
            if let Some((mut origin, outcome)) = self.in_flight.finish(polled.finished.tag) {
                origin.waited = polled.finished.waited;
                if origin.fault.is_some() {
                    // A delay counts from this poll, which no completion shows.
                    self.nand().trace(now, Event::Polled);
                }
                self.complete(now, origin, polled.failure.map_or(outcome, Err));
            }
        }
        while let Some((origin, outcome)) = self.held.take_due(now) {
            finished = true;
            self.complete(now, origin, outcome);
        }
        self.notice_power_cut(now);
        self.report_events(now);
        if self.registers.state == State::ShuttingDown && self.namespace.next_event().is_none() {
            match self.namespace.shutdown_failure() {
                None => self.registers.state = State::ShutDown,
                Some(why) => self.fail(now, format_args!("the shutdown failed: {}", why.cause)),
            }
        }
        if let Some(recorder) = self.nand().recorder(now) {
            recorder.polled(now);
        }
        finished
    }

    /// A drive without power looks like one with a fatal error, and a reset switches it on.
    pub fn notice_power_cut(&mut self, now: Time) {
        if !self.nand().is_powered()
            && !matches!(self.registers.state, State::Failed | State::Disabled)
        {
            self.fail(now, "the power was cut");
        }
    }

    fn report_events(&mut self, now: Time) {
        if let Some(error) = self.queues.take_error() {
            self.nand()
                .throttle
                .warn(now, format_args!("doorbell ignored: {error}"));
            self.errors.record_general();
            self.events.raise(error.event());
        }
        while let Some(event) = self.namespace.take_async_event() {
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
                    self.nand().prefetch(next);
                }
                let request = Request { entry, memory };
                self.start(now, sq, request);
                sectors += request.extent().1;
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
            .map(|entry| self.namespace.first_read(entry))
            .collect();
        self.nand().locate(reads.iter().flatten().copied());
        reads
    }

    fn has_room_for(&self, sq: u16) -> bool {
        self.registers.state == State::Ready
            && self.closing_sqs.iter().all(|&(closing, _)| closing != sq)
            && !self.held.is_full()
            && (sq == ADMIN || !self.in_flight.is_full() && self.namespace.ready())
    }

    /// Every command starts here.
    pub fn start(&mut self, now: Time, sq: u16, request: Request<'_>) {
        let number = self.trace_start(now, sq, request);
        let fault = self.fault_for(now, sq, request);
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
        } else if sq == ADMIN {
            self.start_admin(now, origin, request)
        } else {
            self.start_io(now, origin, request)
        };
        if let Some(outcome) = outcome.transpose() {
            self.complete(now, origin, outcome);
        }
        self.notice_power_cut(now);
    }

    fn fault_for(&mut self, now: Time, sq: u16, request: Request<'_>) -> Option<CommandFault> {
        if !self.nand().faults().watches_commands() {
            return None;
        }
        let command = self.command_of(sq, request);
        self.nand().faults_mut().on_command(now, &command)
    }

    pub(super) fn command_of(&self, sq: u16, request: Request<'_>) -> Command {
        if sq == ADMIN {
            Command::new(Op::Admin)
        } else {
            self.namespace.describe(request)
        }
    }

    /// Returns the command's result, or `None` if it completes later.
    fn start_io(
        &mut self,
        now: Time,
        origin: Origin,
        request: Request<'_>,
    ) -> Result<Option<u64>, Failure> {
        if (origin.opcode, origin.namespace) != (io::FLUSH, ALL_NAMESPACES) {
            request.check_namespace()?;
        }
        let tag = self.in_flight.next_tag();
        match self.namespace.submit(now, request, tag)? {
            Started::Done => Ok(Some(0)),
            Started::Running(outcome) => {
                self.in_flight.insert(origin, outcome);
                Ok(None)
            }
        }
    }

    /// Every command completes here, unless a reset dropped it.
    pub(super) fn complete(&mut self, now: Time, origin: Origin, outcome: Outcome) {
        match origin.fault {
            Some(CommandFault::Lose) => return,
            Some(CommandFault::Delay(delay)) => {
                return self.held.hold(
                    now + delay,
                    Origin {
                        fault: None,
                        ..origin
                    },
                    outcome,
                );
            }
            _ => {}
        }
        self.trace_completion(now, origin, &outcome);
        let (status, result) = match outcome {
            Ok(result) => (Status::SUCCESS, result),
            Err(failure) => {
                self.log_failure(now, origin, &failure);
                self.errors.record(origin, &failure);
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

    fn log_failure(&mut self, now: Time, origin: Origin, failure: &Failure) {
        let kind = if origin.sq == ADMIN { "admin" } else { "I/O" };
        let line = format_args!("{kind} command {:#04x}{failure}", origin.opcode);
        match failure.severity {
            Severity::Unwritten => log::debug!("{line}"),
            _ => self.nand().throttle.warn_of(failure.status.0, now, line),
        }
    }
}
