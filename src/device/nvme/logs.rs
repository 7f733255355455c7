//! Get Log Page (NVMe 5.14).

use zerocopy::{FromZeros, IntoBytes};

use super::features::KELVIN;
use super::identify::firmware_revision;
use super::in_flight::Origin;
use super::spec::{
    ALL_NAMESPACES, EffectsLog, ErrorEntry, FirmwareLog, HealthLog, PAGE_SIZE, Status, log_page,
};
use super::{Controller, Failure, LogRead, Request, admin};
use crate::base::time::Time;
use crate::device::dma::Access;

pub const ERROR_ENTRIES: usize = 64;
const RETAIN_EVENT: u16 = 1 << 15;
const DATA_UNIT_BYTES: u64 = 512_000;
const SPARE_THRESHOLD_PERCENT: u8 = 10;
const SPARE_WARNING: u8 = 1;
const READ_ONLY_WARNING: u8 = 1 << 3;

/// The latest errors, newest first.
pub struct ErrorLog([ErrorEntry; ERROR_ENTRIES]);

impl Default for ErrorLog {
    fn default() -> Self {
        Self(FromZeros::new_zeroed())
    }
}

impl ErrorLog {
    fn count(&self) -> u64 {
        self.0[0].count.get()
    }

    fn push(&mut self, sq: u16, id: u16, status: Status) -> &mut ErrorEntry {
        let mut entry = ErrorEntry::new_zeroed();
        entry.count = (self.count() + 1).into();
        (entry.sq, entry.id) = (sq.into(), id.into());
        entry.status = (status.0 << 1).into();
        entry.location = u16::MAX.into();
        self.0.rotate_right(1);
        self.0[0] = entry;
        &mut self.0[0]
    }

    pub fn record(&mut self, origin: Origin, failure: &Failure) {
        let entry = self.push(origin.sq, origin.id, failure.status);
        entry.lba = failure.lba.unwrap_or(0).into();
        entry.namespace = origin.namespace.into();
    }

    /// Records an error that belongs to no command.
    pub fn record_general(&mut self) {
        self.push(u16::MAX, u16::MAX, Status::INVALID_FIELD);
    }
}

impl Controller {
    pub(super) fn get_log_page(&mut self, now: Time, request: Request<'_>) -> Result<(), Failure> {
        let entry = request.entry;
        if !matches!(entry.namespace.get(), 0 | ALL_NAMESPACES) {
            request.check_namespace()?;
        }
        let (selector, dwords_low) = entry.halves(10);
        let dwords = (usize::from(entry.halves(11).0) << 16 | usize::from(dwords_low)) + 1;
        let read = LogRead {
            id: selector as u8,
            offset: entry.qword(12),
            retain_event: selector & RETAIN_EVENT != 0,
            out: request.data(dwords * 4, Access::Write)?,
        };
        if !read.offset.is_multiple_of(4) {
            let cause = format_args!("log offset {} must be a multiple of 4", read.offset);
            return Err(Failure::invalid_field(cause));
        }
        match read.id {
            log_page::ERRORS => read.reply(self.errors.0.as_bytes()),
            log_page::HEALTH => read.reply(self.health_log(now).as_bytes()),
            log_page::FIRMWARE_SLOTS => read.reply(firmware_log().as_bytes()),
            log_page::CHANGED_NAMESPACES => read.reply(&[0; PAGE_SIZE]),
            log_page::EFFECTS => read.reply(self.effects_log().as_bytes()),
            _ => self.namespace.log_page(&read),
        }?;
        if !read.retain_event {
            self.events.clear(read.id);
        }
        Ok(())
    }

    fn health_log(&self, now: Time) -> HealthLog {
        let health = self.namespace.health();
        let wide = |count: u64| u128::from(count).into();
        let mut log = HealthLog::new_zeroed();
        log.critical_warning = self.features.critical_warning();
        if health.percent_spare < SPARE_THRESHOLD_PERCENT {
            log.critical_warning |= SPARE_WARNING;
        }
        if health.read_only {
            log.critical_warning |= READ_ONLY_WARNING;
        }
        log.temperature = KELVIN.into();
        log.available_spare = health.percent_spare;
        log.spare_threshold = SPARE_THRESHOLD_PERCENT;
        log.percentage_used = health.percent_used;
        log.data_units_read = wide(health.bytes_read.div_ceil(DATA_UNIT_BYTES));
        log.data_units_written = wide(health.bytes_written.div_ceil(DATA_UNIT_BYTES));
        log.read_commands = wide(health.read_commands);
        log.write_commands = wide(health.write_commands);
        log.power_on_hours = wide((now - Time::ZERO).as_secs() / 3600);
        log.power_cycles = wide(1 + health.power_cuts);
        log.unsafe_shutdowns = wide(health.power_cuts);
        log.media_errors = wide(health.media_errors);
        log.error_entries = wide(self.errors.count());
        log
    }

    fn effects_log(&self) -> EffectsLog {
        let commands = self.namespace.command_set();
        let mut log = EffectsLog::new_zeroed();
        for &opcode in admin::OPCODES.iter().chain(commands.admin) {
            log.admin[usize::from(opcode)].set(EffectsLog::SUPPORTED);
        }
        for &opcode in commands.reading {
            log.io[usize::from(opcode)].set(EffectsLog::SUPPORTED);
        }
        for &opcode in commands.writing {
            log.io[usize::from(opcode)].set(EffectsLog::SUPPORTED | EffectsLog::CHANGES_BLOCKS);
        }
        log
    }
}

fn firmware_log() -> FirmwareLog {
    let mut log = FirmwareLog::new_zeroed();
    log.active_slot = 1;
    log.revisions[0] = firmware_revision();
    log
}
