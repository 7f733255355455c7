//! Carrying out admin commands (NVMe 5).

use zerocopy::IntoBytes;

use super::admin_command::{AdminCommand, LogRequest, NewQueue};
use super::command_set::LogRead;
use super::doorbell::ShadowBuffers;
use super::in_flight::Origin;
use super::queues::ADMIN;
use super::spec::{AsyncEvent, PAGE_SIZE, Status, feature, halves, log_page};
use super::{Controller, Failure, IO_QUEUES, MAX_QUEUE_ENTRIES, Outcome, Request, VECTORS};
use super::{identify, logs};
use crate::base::time::Time;
use crate::device::dma::{Access, AddressSpace};

const NOT_ABORTED: u64 = 1;
/// Every queue is granted, whatever the host asks for. Both counts are 0-based.
const QUEUES_GRANTED: u64 = (IO_QUEUES as u64 - 1) * 0x1_0001;

impl Controller {
    /// Returns the command's result, or `None` if it completes later.
    pub(super) fn start_admin(
        &mut self,
        now: Time,
        origin: Origin,
        request: Request<'_>,
    ) -> Result<Option<u64>, Failure> {
        use AdminCommand::*;
        let memory = request.memory;
        let outcome = match AdminCommand::parse(request.entry) {
            AsyncEventRequest => return self.events.request(origin).map(|()| None),
            DeleteSq(id) => return self.delete_sq(origin, id).map(|()| None),
            CreateSq(queue, cq) => self.create_sq(&queue, cq, memory),
            CreateCq(queue, vector) => self.create_cq(&queue, vector, memory),
            DeleteCq(id) => self.delete_cq(id),
            Abort { sq, id } => Ok(self.abort(now, sq, id)),
            DoorbellBufferConfig(buffers) => self.configure_shadow(buffers, memory),
            Identify(page) => {
                identify::reply(page, request, &*self.command_set, &self.drive, self.serial)
                    .map(|()| 0)
            }
            GetLogPage(log) => self.get_log_page(now, log, request),
            GetFeatures {
                is_current: false, ..
            } => Err(Failure::invalid_field("only current values can be read")),
            GetFeatures { id, argument, .. } => {
                (request.check_any_namespace()).and_then(|()| self.get_feature(id, argument))
            }
            SetFeatures { save: true, .. } => Err(Failure::new(
                Status::FEATURE_NOT_SAVEABLE,
                "no feature outlasts a reset",
            )),
            SetFeatures { id, value, .. } => {
                (request.check_any_namespace()).and_then(|()| self.set_feature(id, value))
            }
            Other if self.command_set.opcodes().admin.contains(&origin.opcode) => {
                self.command_set.admin(&mut self.drive, request)
            }
            Other => Err(Failure::invalid_opcode()),
        };
        outcome.map(Some)
    }

    fn create_cq(
        &mut self,
        queue: &NewQueue,
        vector: Option<u16>,
        memory: &AddressSpace,
    ) -> Outcome {
        check_new_queue(queue, self.queues.has_cq(queue.id))?;
        self.check_entry_size(1, "CC.IOCQES must be 4")?;
        if let Some(vector @ VECTORS..) = vector {
            let cause = format_args!("vector {vector} is not below {VECTORS}");
            return Err(Failure::new(Status::INVALID_INTERRUPT_VECTOR, cause));
        }
        self.queues.create_cq(queue.id, queue.ring, vector, memory);
        Ok(0)
    }

    fn create_sq(&mut self, queue: &NewQueue, cq: u16, memory: &AddressSpace) -> Outcome {
        check_new_queue(queue, self.queues.has_sq(queue.id))?;
        self.check_entry_size(0, "CC.IOSQES must be 6")?;
        if !(1..=IO_QUEUES).contains(&cq) {
            let cause = format_args!("completion queue {cq} is not from 1 to {IO_QUEUES}");
            return Err(Failure::new(Status::INVALID_QUEUE_ID, cause));
        }
        if !self.queues.has_cq(cq) {
            let cause = format_args!("there is no I/O completion queue {cq}");
            return Err(Failure::new(Status::COMPLETION_QUEUE_INVALID, cause));
        }
        self.queues.create_sq(queue.id, queue.ring, cq, memory);
        Ok(0)
    }

    fn check_entry_size(&self, which: usize, rule: &str) -> Result<(), Failure> {
        (self.registers.has_entry_size(which).then_some(()))
            .ok_or_else(|| Failure::new(Status::INVALID_QUEUE_SIZE, rule))
    }

    /// The queue's commands in flight have taken effect, so the deletion waits for them. A host
    /// sends again whatever it sees no completion for, and NAND refuses a repeated write.
    fn delete_sq(&mut self, origin: Origin, id: u16) -> Result<(), Failure> {
        let is_closing = self.closing_sqs.iter().any(|&(sq, _)| sq == id);
        check_old_queue(id, self.queues.has_sq(id) && !is_closing)?;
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

    fn delete_cq(&mut self, id: u16) -> Outcome {
        check_old_queue(id, self.queues.has_cq(id))?;
        if self.queues.cq_is_used(id) {
            let cause = format_args!("a submission queue still uses completion queue {id}");
            return Err(Failure::new(Status::INVALID_QUEUE_DELETION, cause));
        }
        self.queues.delete_cq(id);
        Ok(0)
    }

    /// A command that changes the media may have done so already, so it is left to complete.
    fn abort(&mut self, now: Time, sq: u16, id: u16) -> u64 {
        let reading = self.command_set.opcodes().reading;
        let is_target = |origin: &Origin| {
            (origin.sq, origin.id) == (sq, id) && reading.contains(&origin.opcode)
        };
        let aborted = match sq {
            ADMIN => self.events.cancel(id),
            _ => (self.in_flight.drop_one(is_target)).or_else(|| self.held.drop_one(is_target)),
        };
        let Some(mut origin) = aborted else {
            return NOT_ABORTED;
        };
        origin.fault = None;
        let failure = Failure::new(Status::ABORT_REQUESTED, "the host aborted it");
        self.complete(now, origin, Err(failure));
        0
    }

    fn configure_shadow(&mut self, buffers: ShadowBuffers, memory: &AddressSpace) -> Outcome {
        for page in [buffers.doorbells, buffers.event_indexes] {
            if !page.is_multiple_of(PAGE_SIZE as u64) {
                let cause = format_args!("doorbell buffer {page:#x} must start a page");
                return Err(Failure::invalid_field(cause));
            }
            (memory.buffers(page, PAGE_SIZE, Access::Write)).map_err(Failure::invalid_field)?;
        }
        self.queues.use_shadow(buffers, memory);
        Ok(0)
    }

    fn get_log_page(&mut self, now: Time, log: LogRequest, request: Request<'_>) -> Outcome {
        request.check_any_namespace()?;
        let read = LogRead {
            id: log.id,
            offset: log.offset,
            retain_event: log.retain_event,
            out: request.data(log.len, Access::Write)?,
        };
        if !log.offset.is_multiple_of(4) {
            let cause = format_args!("log offset {} must be a multiple of 4", log.offset);
            return Err(Failure::invalid_field(cause));
        }
        match log.id {
            log_page::ERRORS => read.reply(self.history.errors().as_bytes()),
            log_page::HEALTH => {
                let health = self.command_set.health(&self.drive);
                let page = self.history.health_log(now, health, &self.features);
                read.reply(page.as_bytes())
            }
            log_page::FIRMWARE_SLOTS => read.reply(logs::firmware().as_bytes()),
            log_page::CHANGED_NAMESPACES => read.reply(&[0; PAGE_SIZE]),
            log_page::EFFECTS => read.reply(logs::effects(self.command_set.opcodes()).as_bytes()),
            _ => self.command_set.log_page(self.drive.nand(), &read),
        }?;
        if !log.retain_event {
            self.events.clear(log.id);
        }
        Ok(0)
    }

    fn get_feature(&self, id: u8, argument: u32) -> Outcome {
        if id == feature::NUMBER_OF_QUEUES {
            return Ok(QUEUES_GRANTED);
        }
        let value = self.features.get(id, argument)?;
        Ok(value
            .map_or_else(|| self.command_set.feature(id), Ok)?
            .into())
    }

    fn set_feature(&mut self, id: u8, value: u32) -> Outcome {
        if id == feature::NUMBER_OF_QUEUES {
            return self.grant_queues(value);
        }
        let had_warned = self.features.wants_temperature_event();
        if !self.features.set(id, value)? {
            self.command_set.set_feature(id, value)?;
        }
        if self.features.wants_temperature_event() && !had_warned {
            self.events.raise(AsyncEvent::TEMPERATURE);
        }
        Ok(0)
    }

    fn grant_queues(&self, asked: u32) -> Outcome {
        if self.queues.has_io_queues() {
            let cause = "the number of queues must be set before any is created";
            return Err(Failure::new(Status::COMMAND_SEQUENCE_ERROR, cause));
        }
        match halves(asked) {
            (u16::MAX, _) | (_, u16::MAX) => Err(Failure::invalid_field("65,536 queues asked for")),
            _ => Ok(QUEUES_GRANTED),
        }
    }
}

fn check_new_queue(queue: &NewQueue, exists: bool) -> Result<(), Failure> {
    let (id, base) = (queue.id, queue.ring.base);
    if id > IO_QUEUES || exists {
        let cause = format_args!("queue {id} exists already or is above {IO_QUEUES}");
        return Err(Failure::new(Status::INVALID_QUEUE_ID, cause));
    }
    if !(2..=MAX_QUEUE_ENTRIES).contains(&queue.ring.entries) {
        let cause = format_args!("a queue must have 2 to {MAX_QUEUE_ENTRIES} entries");
        return Err(Failure::new(Status::INVALID_QUEUE_SIZE, cause));
    }
    if !queue.is_contiguous {
        return Err(Failure::invalid_field("a queue must be contiguous"));
    }
    if !base.is_multiple_of(PAGE_SIZE as u64) {
        let cause = format_args!("a queue must start a page, not at {base:#x}");
        return Err(Failure::new(Status::PRP_OFFSET_INVALID, cause));
    }
    Ok(())
}

fn check_old_queue(id: u16, exists: bool) -> Result<(), Failure> {
    if id == ADMIN || !exists {
        let cause = format_args!("there is no I/O queue {id}");
        return Err(Failure::new(Status::INVALID_QUEUE_ID, cause));
    }
    Ok(())
}
