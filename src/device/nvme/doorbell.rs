//! Doorbells and their shadows (NVMe 7.13).
//!
//! With shadow doorbells the host writes each new value to memory, and to the register only when
//! it passes an event index that the controller sets. Hosts differ on which queues they do this
//! for, so each doorbell follows its register until its shadow is seen to be in use.

use std::sync::atomic::{Ordering, fence};

use zerocopy::IntoBytes;
use zerocopy::little_endian::U32;

use super::spec::register::tail_doorbell;
use super::{IO_QUEUES, MAX_QUEUE_ENTRIES};
use crate::base::cast::to_usize;
use crate::device::dma::AddressSpace;

/// The bytes that the doorbells take in each buffer.
const USED_BYTES: u64 = tail_doorbell(IO_QUEUES + 1);
/// Stored after the last event index, in the page that only the controller writes.
const SIGNATURE: u32 = u32::from_le_bytes(*b"ocsd");

/// The two pages of Doorbell Buffer Config. Where their memory has gone, stores are dropped: the
/// host cannot use it either.
#[derive(Clone, Copy, Debug)]
pub struct ShadowBuffers {
    pub doorbells: u64,
    pub event_indexes: u64,
}

impl ShadowBuffers {
    pub fn sign(self, memory: &AddressSpace) {
        let _ = memory.store(self.event_indexes + USED_BYTES, SIGNATURE);
    }

    /// Whether neither page shows signs of a new owner.
    pub fn are_intact(self, memory: &AddressSpace) -> bool {
        let holds_indexes = |page| {
            let mut words = [U32::ZERO; to_usize(USED_BYTES) / 4];
            memory.read(page, words.as_mut_bytes()).is_ok()
                && (words.iter()).all(|word| word.get() < MAX_QUEUE_ENTRIES.into())
        };
        memory.load(self.event_indexes + USED_BYTES) == Ok(SIGNATURE)
            && holds_indexes(self.doorbells)
            && holds_indexes(self.event_indexes)
    }

    /// Linux 5.10 does not do this at a reset, and then may never ring for its first commands.
    pub fn clear(self, memory: &AddressSpace) {
        for page in [self.doorbells, self.event_indexes] {
            let _ = memory.write(page, &[0; to_usize(USED_BYTES)]);
        }
    }
}

/// The latest value the host has given for a queue's head or tail.
#[derive(Debug)]
pub struct Doorbell {
    /// Among the registers, and in both buffers.
    offset: u64,
    value: u32,
    /// What the shadow held when it was last read.
    shadow_value: u32,
    follows_shadow: bool,
    /// While this is set, the buffers are neither read nor written.
    pub ignores_shadow: bool,
}

impl Doorbell {
    pub fn new(offset: u64) -> Self {
        Self {
            offset,
            value: 0,
            shadow_value: 0,
            follows_shadow: false,
            ignores_shadow: false,
        }
    }

    pub fn value(&self) -> u32 {
        self.value
    }

    /// Takes a register write, unless the shadow has the same or something newer.
    pub fn ring(&mut self, value: u32) {
        if !self.follows_shadow || self.ignores_shadow {
            self.value = value;
        }
    }

    pub fn shadow_holds(&self, value: u32, buffers: ShadowBuffers, memory: &AddressSpace) -> bool {
        memory.load(buffers.doorbells + self.offset) == Ok(value)
    }

    /// Whether the host has moved the shadow to `value` too. Zeros may be a new owner's.
    pub fn shadow_moved_to(
        &self,
        value: u32,
        buffers: ShadowBuffers,
        memory: &AddressSpace,
    ) -> bool {
        value != 0 && value != self.shadow_value && self.shadow_holds(value, buffers, memory)
    }

    /// Notes what the shadow holds, without taking it for a new value.
    pub fn watch(&mut self, buffers: ShadowBuffers, memory: &AddressSpace) {
        self.shadow_value = memory.load(buffers.doorbells + self.offset).unwrap_or(0);
    }

    /// Starts to use `buffers`, in which the host may have left old values.
    pub fn attach(&mut self, buffers: ShadowBuffers, memory: &AddressSpace) {
        self.ignores_shadow = false;
        if !self.follows_shadow {
            self.shadow_value = self.value;
            let _ = memory.store(buffers.doorbells + self.offset, self.value);
        }
        self.arm(buffers, memory);
    }

    /// Reads the shadow, and tells whether it has moved.
    pub fn refresh(&mut self, buffers: ShadowBuffers, memory: &AddressSpace) -> bool {
        match memory.load(buffers.doorbells + self.offset) {
            Ok(value) if value != self.shadow_value && !self.ignores_shadow => {
                (self.value, self.shadow_value, self.follows_shadow) = (value, value, true);
                true
            }
            _ => false,
        }
    }

    /// Asks for a register write with the next value. If the shadow has moved meanwhile, that
    /// write may never come: this returns true, and the caller must arm again before relying on it.
    pub fn arm(&mut self, buffers: ShadowBuffers, memory: &AddressSpace) -> bool {
        if self.ignores_shadow {
            return false;
        }
        let _ = memory.store(buffers.event_indexes + self.offset, self.shadow_value);
        // The host stores the shadow, fences and loads the index, so one side sees the other.
        fence(Ordering::SeqCst);
        self.refresh(buffers, memory)
    }
}
