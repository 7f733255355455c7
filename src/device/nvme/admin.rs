//! Admin commands (NVMe 5): dispatch, and those that manage queues.

use super::doorbell::ShadowBuffers;
use super::in_flight::Origin;
use super::queue::Ring;
use super::queues::ADMIN;
use super::spec::admin::*;
use super::spec::{PAGE_SIZE, Status, SubmissionEntry};
use super::{Controller, Failure, IO_QUEUES, MAX_QUEUE_ENTRIES, Outcome, Request, VECTORS};
use crate::base::time::Time;
use crate::device::dma::Access;

/// The admin commands that every namespace has.
pub const OPCODES: [u8; 11] = [
    DELETE_SQ,
    CREATE_SQ,
    GET_LOG_PAGE,
    DELETE_CQ,
    CREATE_CQ,
    IDENTIFY,
    ABORT,
    SET_FEATURES,
    GET_FEATURES,
    ASYNC_EVENT_REQUEST,
    DOORBELL_BUFFER_CONFIG,
];

const QUEUE_CONTIGUOUS: u16 = 1;
const QUEUE_INTERRUPTS: u16 = 1 << 1;
const NOT_ABORTED: u64 = 1;

impl Controller {
    /// Returns the command's result, or `None` if it completes later.
    pub(super) fn start_admin(
        &mut self,
        now: Time,
        origin: Origin,
        request: Request<'_>,
    ) -> Result<Option<u64>, Failure> {
        let entry = request.entry;
        let outcome = match entry.opcode {
            ASYNC_EVENT_REQUEST => return self.events.request(origin).map(|()| None),
            CREATE_SQ => self.create_sq(request),
            CREATE_CQ => self.create_cq(request),
            DELETE_SQ => return self.delete_sq(origin, entry).map(|()| None),
            DELETE_CQ => self.delete_cq(entry),
            ABORT => Ok(self.abort(now, entry)),
            DOORBELL_BUFFER_CONFIG => self.configure_shadow(request),
            IDENTIFY => self.identify(request).map(|()| 0),
            GET_LOG_PAGE => self.get_log_page(now, request).map(|()| 0),
            GET_FEATURES => self.get_feature(request).map(u64::from),
            SET_FEATURES => self.set_feature(request).map(u64::from),
            opcode if self.namespace.command_set().admin.contains(&opcode) => {
                self.namespace.admin(now, request)
            }
            _ => Err(Failure::invalid_opcode()),
        };
        outcome.map(Some)
    }

    fn create_cq(&mut self, request: Request<'_>) -> Outcome {
        let (id, ring) = new_queue(request.entry, |id| self.queues.has_cq(id))?;
        self.check_entry_size(1, "CC.IOCQES must be 4")?;
        let (flags, vector) = request.entry.halves(11);
        let vector = (flags & QUEUE_INTERRUPTS != 0).then_some(vector);
        if let Some(vector @ VECTORS..) = vector {
            let cause = format_args!("vector {vector} is not below {VECTORS}");
            return Err(Failure::new(Status::INVALID_INTERRUPT_VECTOR, cause));
        }
        self.queues.create_cq(id, ring, vector, request.memory);
        Ok(0)
    }

    fn create_sq(&mut self, request: Request<'_>) -> Outcome {
        let (id, ring) = new_queue(request.entry, |id| self.queues.has_sq(id))?;
        self.check_entry_size(0, "CC.IOSQES must be 6")?;
        let (_, cq) = request.entry.halves(11);
        if !(1..=IO_QUEUES).contains(&cq) {
            let cause = format_args!("completion queue {cq} is not from 1 to {IO_QUEUES}");
            return Err(Failure::new(Status::INVALID_QUEUE_ID, cause));
        }
        if !self.queues.has_cq(cq) {
            let cause = format_args!("there is no I/O completion queue {cq}");
            return Err(Failure::new(Status::COMPLETION_QUEUE_INVALID, cause));
        }
        self.queues.create_sq(id, ring, cq, request.memory);
        Ok(0)
    }

    fn check_entry_size(&self, which: usize, rule: &str) -> Result<(), Failure> {
        (self.registers.has_entry_size(which).then_some(()))
            .ok_or_else(|| Failure::new(Status::INVALID_QUEUE_SIZE, rule))
    }

    /// The queue's commands in flight have taken effect, so the deletion waits for them. A host
    /// sends again whatever it sees no completion for, and NAND refuses a repeated write.
    fn delete_sq(&mut self, origin: Origin, entry: &SubmissionEntry) -> Result<(), Failure> {
        let closing = |id| self.closing_sqs.iter().any(|&(sq, _)| sq == id);
        let id = old_queue(entry, |id| self.queues.has_sq(id) && !closing(id))?;
        self.closing_sqs.push((id, origin));
        Ok(())
    }

    /// Deletes the closing queues that have nothing in flight, and tells whether there were any.
    pub(super) fn finish_deletions(&mut self, now: Time) -> bool {
        let mut deleted = false;
        for (id, origin) in std::mem::take(&mut self.closing_sqs) {
            if self.in_flight.any(|origin| origin.sq == id) {
                self.closing_sqs.push((id, origin));
            } else {
                self.held.drop_all(|origin| origin.sq == id);
                self.queues.delete_sq(id);
                self.complete(now, origin, Ok(0));
                deleted = true;
            }
        }
        deleted
    }

    fn delete_cq(&mut self, entry: &SubmissionEntry) -> Outcome {
        let id = old_queue(entry, |id| self.queues.has_cq(id))?;
        if self.queues.cq_is_used(id) {
            let cause = format_args!("a submission queue still uses completion queue {id}");
            return Err(Failure::new(Status::INVALID_QUEUE_DELETION, cause));
        }
        self.queues.delete_cq(id);
        Ok(0)
    }

    /// A command that changes the media has done so already, so it is left to complete.
    fn abort(&mut self, now: Time, entry: &SubmissionEntry) -> u64 {
        let (sq, id) = entry.halves(10);
        let reading = self.namespace.command_set().reading;
        let is_target = |origin: &Origin| {
            (origin.sq, origin.id) == (sq, id) && reading.contains(&origin.opcode)
        };
        let aborted = match sq {
            ADMIN => self.events.cancel(id),
            _ => (self.in_flight.drop_one(is_target)).or_else(|| self.held.drop_one(is_target)),
        };
        let Some(origin) = aborted else {
            return NOT_ABORTED;
        };
        let failure = Failure::new(Status::ABORT_REQUESTED, "the host aborted it");
        self.complete(
            now,
            Origin {
                fault: None,
                ..origin
            },
            Err(failure),
        );
        0
    }

    fn configure_shadow(&mut self, request: Request<'_>) -> Outcome {
        let pages = [request.entry.prp1.get(), request.entry.prp2.get()];
        for page in pages {
            if !page.is_multiple_of(PAGE_SIZE as u64) {
                let cause = format_args!("doorbell buffer {page:#x} must start a page");
                return Err(Failure::invalid_field(cause));
            }
            (request.memory.buffers(page, PAGE_SIZE, Access::Write))
                .map_err(Failure::invalid_field)?;
        }
        let buffers = ShadowBuffers {
            doorbells: pages[0],
            event_indexes: pages[1],
        };
        self.queues.use_shadow(buffers, request.memory);
        Ok(0)
    }
}

/// The ID and the ring of a queue to create.
fn new_queue(
    entry: &SubmissionEntry,
    exists: impl Fn(u16) -> bool,
) -> Result<(u16, Ring), Failure> {
    let (id, last_index) = entry.halves(10);
    let base = entry.prp1.get();
    if id > IO_QUEUES || exists(id) {
        let cause = format_args!("queue {id} exists already or is above {IO_QUEUES}");
        return Err(Failure::new(Status::INVALID_QUEUE_ID, cause));
    }
    if !(1..MAX_QUEUE_ENTRIES).contains(&last_index) {
        let cause = format_args!("a queue must have 2 to {MAX_QUEUE_ENTRIES} entries");
        return Err(Failure::new(Status::INVALID_QUEUE_SIZE, cause));
    }
    if entry.halves(11).0 & QUEUE_CONTIGUOUS == 0 {
        return Err(Failure::invalid_field("a queue must be contiguous"));
    }
    if !base.is_multiple_of(PAGE_SIZE as u64) {
        let cause = format_args!("a queue must start a page, not at {base:#x}");
        return Err(Failure::new(Status::PRP_OFFSET_INVALID, cause));
    }
    let entries = last_index + 1;
    Ok((id, Ring { base, entries }))
}

/// The ID of a queue to delete.
fn old_queue(entry: &SubmissionEntry, exists: impl Fn(u16) -> bool) -> Result<u16, Failure> {
    let (id, _) = entry.halves(10);
    if id == ADMIN || !exists(id) {
        let cause = format_args!("there is no I/O queue {id}");
        return Err(Failure::new(Status::INVALID_QUEUE_ID, cause));
    }
    Ok(id)
}
