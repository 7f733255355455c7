//! The controller's own log pages (NVMe 5.14).

use zerocopy::FromZeros;

use super::command_set::Opcodes;
use super::features::{Features, KELVIN};
use super::health::Health;
use super::in_flight::Origin;
use super::spec::{EffectsLog, ErrorEntry, FirmwareLog, HealthLog, Status, padded};
use super::{Failure, admin_command};
use crate::base::time::Time;
use crate::base::units::SECTOR_BYTES;

pub const ERROR_ENTRIES: usize = 64;
const DATA_UNIT_BYTES: u64 = 512_000;
const SPARE_THRESHOLD_PERCENT: u8 = 10;
const SPARE_WARNING: u8 = 1;
const READ_ONLY_WARNING: u8 = 1 << 3;

/// What the controller has done since it was made.
#[derive(FromZeros)]
pub struct History {
    /// The latest, newest first.
    errors: [ErrorEntry; ERROR_ENTRIES],
    pub read_commands: u64,
    pub write_commands: u64,
}

impl History {
    pub fn errors(&self) -> &[ErrorEntry] {
        &self.errors
    }

    fn count(&self) -> u64 {
        self.errors[0].count.get()
    }

    fn push(&mut self, sq: u16, id: u16, status: Status) -> &mut ErrorEntry {
        let mut entry = ErrorEntry::new_zeroed();
        entry.count = (self.count() + 1).into();
        (entry.sq, entry.id) = (sq.into(), id.into());
        entry.status = (status.0 << 1).into();
        entry.location = u16::MAX.into();
        self.errors.rotate_right(1);
        self.errors[0] = entry;
        &mut self.errors[0]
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

    pub fn health_log(&self, now: Time, health: Health, features: &Features) -> HealthLog {
        let wide = |count: u64| u128::from(count).into();
        let units =
            |sectors: u64| (sectors.saturating_mul(SECTOR_BYTES as u64)).div_ceil(DATA_UNIT_BYTES);
        let mut log = HealthLog::new_zeroed();
        log.critical_warning = features.critical_warning();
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
        log.data_units_read = wide(units(health.sectors_read));
        log.data_units_written = wide(units(health.sectors_written));
        log.read_commands = wide(self.read_commands);
        log.write_commands = wide(self.write_commands);
        log.power_on_hours = wide((now - Time::ZERO).as_secs() / 3600);
        log.power_cycles = wide(1 + health.power_cuts);
        log.unsafe_shutdowns = wide(health.power_cuts);
        log.media_errors = wide(health.media_errors);
        log.error_entries = wide(self.count());
        log
    }
}

pub fn effects(commands: &Opcodes) -> EffectsLog {
    let mut log = EffectsLog::new_zeroed();
    for &opcode in admin_command::OPCODES.iter().chain(commands.admin) {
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

pub fn firmware_revision() -> [u8; 8] {
    padded(env!("CARGO_PKG_VERSION"))
}

pub fn firmware() -> FirmwareLog {
    let mut log = FirmwareLog::new_zeroed();
    log.active_slot = 1;
    log.revisions[0] = firmware_revision();
    log
}
