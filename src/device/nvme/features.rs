//! Get and Set Features (NVMe 5.21). None can be saved.

use super::spec::feature::*;
use super::spec::{ALL_NAMESPACES, AsyncEvent, Status};
use super::{BitSet, Controller, Failure, IO_QUEUES, Request, VECTORS};

/// The drive is always this warm.
pub const KELVIN: u16 = 308;
pub const WARNING_KELVIN: u16 = 343;
pub const CRITICAL_KELVIN: u16 = 358;
/// In the SMART log's critical warning, and in the feature that turns it into an event.
const TEMPERATURE_WARNING: u8 = 1 << 1;

const SAVE: u32 = 1 << 31;
const SELECT: u32 = 7 << 8;
const COALESCING_DISABLED: u32 = 1 << 16;
/// Every queue is granted, whatever the host asks for. Both counts are 0-based.
const QUEUES_GRANTED: u32 = (IO_QUEUES as u32 - 1) * 0x1_0001;

/// The values of the controller's own features. Arbitration and coalescing are hints that it
/// only stores.
pub struct Features {
    arbitration: u32,
    power_management: u32,
    /// Over and under.
    thresholds_kelvin: [u16; 2],
    coalescing: u32,
    uncoalesced_vectors: BitSet,
    write_atomicity: u32,
    async_events: u32,
}

impl Default for Features {
    fn default() -> Self {
        Self {
            arbitration: 0,
            power_management: 0,
            thresholds_kelvin: [WARNING_KELVIN, 0],
            coalescing: 0,
            uncoalesced_vectors: BitSet::default(),
            write_atomicity: 0,
            async_events: 0,
        }
    }
}

impl Features {
    pub fn critical_warning(&self) -> u8 {
        let [over, under] = self.thresholds_kelvin;
        if KELVIN >= over || KELVIN <= under {
            TEMPERATURE_WARNING
        } else {
            0
        }
    }

    fn wants_temperature_event(&self) -> bool {
        self.critical_warning() & self.async_events as u8 != 0
    }
}

impl Controller {
    pub(super) fn get_feature(&self, request: Request<'_>) -> Result<u32, Failure> {
        let (features, argument) = (&self.features, request.entry.dword(11));
        if request.entry.dword(10) & SELECT != 0 {
            return Err(Failure::invalid_field("only current values can be read"));
        }
        Ok(match feature_id(request)? {
            ARBITRATION => features.arbitration,
            POWER_MANAGEMENT => features.power_management,
            TEMPERATURE_THRESHOLD => features.thresholds_kelvin[threshold(argument)?].into(),
            NUMBER_OF_QUEUES => QUEUES_GRANTED,
            INTERRUPT_COALESCING => features.coalescing,
            INTERRUPT_VECTOR => {
                let vector = vector(argument)?;
                let disabled = features.uncoalesced_vectors.contains(vector);
                u32::from(vector) | if disabled { COALESCING_DISABLED } else { 0 }
            }
            WRITE_ATOMICITY => features.write_atomicity,
            ASYNC_EVENTS => features.async_events,
            id => self.namespace.feature(id)?,
        })
    }

    pub(super) fn set_feature(&mut self, request: Request<'_>) -> Result<u32, Failure> {
        let value = request.entry.dword(11);
        if request.entry.dword(10) & SAVE != 0 {
            let cause = "no feature outlasts a reset";
            return Err(Failure::new(Status::FEATURE_NOT_SAVEABLE, cause));
        }
        let features = &mut self.features;
        let warned = features.wants_temperature_event();
        match feature_id(request)? {
            ARBITRATION => features.arbitration = value,
            POWER_MANAGEMENT if value & 0x1f != 0 => {
                return Err(Failure::invalid_field("the only power state is 0"));
            }
            POWER_MANAGEMENT => features.power_management = value & 0xe0,
            TEMPERATURE_THRESHOLD => features.thresholds_kelvin[threshold(value)?] = value as u16,
            NUMBER_OF_QUEUES => return self.grant_queues(request),
            INTERRUPT_COALESCING => features.coalescing = value & 0xffff,
            INTERRUPT_VECTOR => {
                let disabled = value & COALESCING_DISABLED != 0;
                features.uncoalesced_vectors.set(vector(value)?, disabled);
            }
            WRITE_ATOMICITY => features.write_atomicity = value & 1,
            ASYNC_EVENTS => features.async_events = value & 0x3ff,
            id => self.namespace.set_feature(id, value)?,
        }
        if features.wants_temperature_event() && !warned {
            self.events.raise(AsyncEvent::TEMPERATURE);
        }
        Ok(0)
    }

    fn grant_queues(&self, request: Request<'_>) -> Result<u32, Failure> {
        if self.queues.has_io_queues() {
            let cause = "the number of queues must be set before any is created";
            return Err(Failure::new(Status::COMMAND_SEQUENCE_ERROR, cause));
        }
        match request.entry.halves(11) {
            (u16::MAX, _) | (_, u16::MAX) => Err(Failure::invalid_field("65,536 queues asked for")),
            _ => Ok(QUEUES_GRANTED),
        }
    }
}

fn feature_id(request: Request<'_>) -> Result<u8, Failure> {
    if !matches!(request.entry.namespace.get(), 0 | ALL_NAMESPACES) {
        request.check_namespace()?;
    }
    Ok(request.entry.dword(10) as u8)
}

/// Which threshold dword 11 selects.
fn threshold(argument: u32) -> Result<usize, Failure> {
    match (argument >> 16 & 0xf, argument >> 20 & 3) {
        (0 | 0xf, kind @ (0 | 1)) => Ok(kind as usize),
        _ => Err(Failure::invalid_field(
            "only the composite temperature has thresholds",
        )),
    }
}

fn vector(argument: u32) -> Result<u16, Failure> {
    match argument as u16 {
        vector @ ..VECTORS => Ok(vector),
        vector => Err(Failure::invalid_field(format_args!(
            "vector {vector} is not below {VECTORS}"
        ))),
    }
}
