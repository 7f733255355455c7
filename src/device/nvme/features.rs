//! Get and Set Features (NVMe 5.21). None can be saved.

use super::spec::feature::*;
use super::spec::halves;
use super::{BitSet, Failure, VECTORS};

/// The drive is always this warm.
pub const KELVIN: u16 = 308;
pub const WARNING_KELVIN: u16 = 343;
pub const CRITICAL_KELVIN: u16 = 358;
/// In the SMART log's critical warning, and in the feature that turns it into an event.
const TEMPERATURE_WARNING: u8 = 1 << 1;

const COALESCING_DISABLED: u32 = 1 << 16;

/// The values of the controller's own self. Arbitration and coalescing are hints that it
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

    pub fn wants_temperature_event(&self) -> bool {
        u32::from(self.critical_warning()) & self.async_events != 0
    }

    /// `None` for one that is not among these.
    pub fn get(&self, id: u8, argument: u32) -> Result<Option<u32>, Failure> {
        Ok(Some(match id {
            ARBITRATION => self.arbitration,
            POWER_MANAGEMENT => self.power_management,
            TEMPERATURE_THRESHOLD => self.thresholds_kelvin[threshold(argument)?].into(),
            INTERRUPT_COALESCING => self.coalescing,
            INTERRUPT_VECTOR => {
                let vector = vector(argument)?;
                let disabled = self.uncoalesced_vectors.contains(vector);
                u32::from(vector) | if disabled { COALESCING_DISABLED } else { 0 }
            }
            WRITE_ATOMICITY => self.write_atomicity,
            ASYNC_EVENTS => self.async_events,
            _ => return Ok(None),
        }))
    }

    /// Tells whether it is among these.
    pub fn set(&mut self, id: u8, value: u32) -> Result<bool, Failure> {
        match id {
            ARBITRATION => self.arbitration = value,
            POWER_MANAGEMENT if value & 0x1f != 0 => {
                return Err(Failure::invalid_field("the only power state is 0"));
            }
            POWER_MANAGEMENT => self.power_management = value & 0xe0,
            TEMPERATURE_THRESHOLD => self.thresholds_kelvin[threshold(value)?] = halves(value).0,
            INTERRUPT_COALESCING => self.coalescing = value & 0xffff,
            INTERRUPT_VECTOR => {
                let disabled = value & COALESCING_DISABLED != 0;
                self.uncoalesced_vectors.set(vector(value)?, disabled);
            }
            WRITE_ATOMICITY => self.write_atomicity = value & 1,
            ASYNC_EVENTS => self.async_events = value & 0x3ff,
            _ => return Ok(false),
        }
        Ok(true)
    }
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
    match halves(argument).0 {
        vector @ ..VECTORS => Ok(vector),
        vector => Err(Failure::invalid_field(format_args!(
            "vector {vector} is not below {VECTORS}"
        ))),
    }
}
