//! The register file (NVMe 3.1): enabling, reset and shutdown.

use std::fmt::Display;

use super::events::AsyncEvents;
use super::features::Features;
use super::in_flight::InFlight;
use super::queue::Ring;
use super::queues::Queues;
use super::spec::register::*;
use super::spec::{PAGE_SIZE, VERSION};
use super::{Controller, MAX_QUEUE_ENTRIES};
use crate::base::time::Time;
use crate::device::dma::AddressSpace;
use crate::media::trace::Event;

const CAP_CONTIGUOUS_QUEUES: u32 = 1 << 16;
/// Ten seconds, in halves.
const CAP_TIMEOUT: u32 = 20 << 24;
const CAP_HIGH_NVM_COMMAND_SET: u32 = 1 << 5;
const CC_FIELDS: u32 = 0x00ff_fff1;
const AQA_FIELDS: u32 = 0x0fff_0fff;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    Disabled,
    Ready,
    ShuttingDown,
    ShutDown,
    /// Only a reset helps.
    Failed,
}

#[derive(Default)]
pub struct Registers {
    pub state: State,
    pub interrupt_mask: u32,
    /// Since the last reset. Only a reset clears it, and drivers wait for it before one.
    was_ready: bool,
    configuration: u32,
    admin_sizes: u32,
    /// ASQ and ACQ, as dwords.
    admin_bases: [u32; 4],
}

impl Registers {
    fn status(&self) -> u32 {
        let ready = if self.was_ready { CSTS_READY } else { 0 };
        match self.state {
            State::Disabled | State::Ready => ready,
            State::ShuttingDown => ready | CSTS_SHUTTING_DOWN,
            State::ShutDown => ready | CSTS_SHUT_DOWN,
            State::Failed => ready | CSTS_FATAL,
        }
    }

    fn enabled(&self) -> bool {
        self.configuration & CC_ENABLE != 0
    }

    /// Whether CC gives the only entry size there is for submission (0) or completion queues (1).
    pub fn has_entry_size(&self, which: usize) -> bool {
        (self.configuration ^ CC_ENTRY_SIZES) >> (16 + 4 * which) & 0xf == 0
    }

    /// The admin submission queue (0) or completion queue (1).
    fn admin_ring(&self, which: usize) -> Ring {
        let [low, high] = [0, 1].map(|half| u64::from(self.admin_bases[2 * which + half]));
        Ring {
            base: high << 32 | low,
            entries: (self.admin_sizes >> (16 * which)) as u16 + 1,
        }
    }
}

impl Controller {
    /// Reads the dword at `offset`. Reserved ones read as zero.
    pub fn read_register(&self, offset: u64) -> u32 {
        let registers = &self.registers;
        match offset {
            CAP => CAP_TIMEOUT | CAP_CONTIGUOUS_QUEUES | u32::from(MAX_QUEUE_ENTRIES - 1),
            CAP_HIGH => CAP_HIGH_NVM_COMMAND_SET,
            VS => VERSION,
            INTMS | INTMC => registers.interrupt_mask,
            CC => registers.configuration,
            CSTS => registers.status(),
            AQA => registers.admin_sizes,
            ASQ | ASQ_HIGH | ACQ | ACQ_HIGH => registers.admin_bases[(offset - ASQ) as usize / 4],
            _ => 0,
        }
    }

    /// Writes the dword at `offset`. Call [`run`](Self::run) afterwards.
    pub fn write_register(&mut self, now: Time, offset: u64, value: u32, memory: &AddressSpace) {
        let registers = &mut self.registers;
        match offset {
            INTMS => registers.interrupt_mask |= value,
            INTMC => registers.interrupt_mask &= !value,
            CC => self.configure(now, value & CC_FIELDS, memory),
            AQA => registers.admin_sizes = value & AQA_FIELDS,
            ASQ | ASQ_HIGH | ACQ | ACQ_HIGH => {
                let is_low = offset.is_multiple_of(8);
                let reserved = if is_low { PAGE_SIZE as u32 - 1 } else { 0 };
                registers.admin_bases[(offset - ASQ) as usize / 4] = value & !reserved;
            }
            DOORBELLS.. if !matches!(registers.state, State::Disabled | State::Failed) => {
                let queue = u16::try_from((offset - DOORBELLS) / 8).unwrap_or(u16::MAX);
                if offset.is_multiple_of(8) {
                    self.queues.ring_tail(queue, value, memory);
                } else {
                    self.queues.ring_head(queue, value);
                }
            }
            _ => {}
        }
    }

    fn configure(&mut self, now: Time, value: u32, memory: &AddressSpace) {
        let (cc, aqa) = (value, self.registers.admin_sizes);
        self.nand().trace(now, Event::Configure { cc, aqa });
        let before = std::mem::replace(&mut self.registers.configuration, value);
        match (before & CC_ENABLE != 0, self.registers.enabled()) {
            (false, true) => self.enable(now),
            (true, false) if before & CC_SHUTDOWN == 0 => {
                self.queues.retire_shadow(memory);
                self.disable();
            }
            // After a shutdown the memory may have another owner.
            (true, false) => {
                self.queues = Queues::new();
                self.disable();
            }
            _ => {}
        }
        if value & CC_SHUTDOWN != 0
            && before & CC_SHUTDOWN == 0
            && self.registers.state != State::Failed
        {
            self.registers.state = State::ShuttingDown;
            self.namespace.shut_down(now);
        }
    }

    fn enable(&mut self, now: Time) {
        if !self.nand().is_powered() {
            self.in_flight = InFlight::default();
            self.namespace.restore_power(now);
        }
        let [submissions, completions] = [0, 1].map(|which| self.registers.admin_ring(which));
        if self.registers.configuration & CC_CHOICES != 0 {
            self.fail(now, "CC.CSS, CC.MPS and CC.AMS must be 0");
        } else if submissions.entries < 2 || completions.entries < 2 {
            self.fail(now, "AQA must give each admin queue at least two entries");
        } else {
            self.queues.create_admin(submissions, completions);
            (self.registers.state, self.registers.was_ready) = (State::Ready, true);
        }
    }

    /// A controller reset. What the NAND has begun still takes its time, but is never reported.
    fn disable(&mut self) {
        self.drop_commands();
        self.features = Features::default();
        self.namespace.reset();
        self.registers.interrupt_mask = 0;
        (self.registers.state, self.registers.was_ready) = (State::Disabled, false);
    }

    fn drop_commands(&mut self) {
        self.queues.delete_all();
        self.in_flight.drop_all();
        self.closing_sqs.clear();
        self.held.drop_all(|_| true);
        self.events = AsyncEvents::default();
    }

    /// The host is about to switch bus mastering off. That is all Linux does to a failed controller
    /// before it may free the shadow buffers, so it is the last chance to clear them.
    pub fn lose_the_bus(&mut self, memory: &AddressSpace) {
        if self.registers.state == State::Failed {
            self.queues.retire_shadow(memory);
        }
    }

    /// A reset of the whole PCI function.
    pub fn reset(&mut self) {
        let now = self.nand().trace_time();
        self.nand().trace(now, Event::Reset);
        self.disable();
        self.queues = Queues::new();
        self.registers = Registers::default();
    }

    /// Stops, and reports Controller Fatal Status until the next reset.
    pub fn fail(&mut self, now: Time, cause: impl Display) {
        self.nand().throttle.warn(
            now,
            format_args!("the controller has stopped until it is reset: {cause}"),
        );
        let cause = cause.to_string();
        self.nand().trace(now, Event::Fatal { cause });
        self.drop_commands();
        self.registers.state = State::Failed;
    }
}
