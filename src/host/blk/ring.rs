//! The driver's half of a split virtqueue (virtio 1.2, section 2.7).

use std::num::Wrapping;
use std::sync::atomic::{Ordering, fence};

use virtio_bindings::virtio_ring::VRING_USED_F_NO_NOTIFY;
use virtio_queue::desc::split::Descriptor;
use vm_memory::{Bytes, GuestAddress, GuestMemoryError, GuestMemoryMmap};

type Result<T> = std::result::Result<T, GuestMemoryError>;

pub struct Ring {
    /// The addresses of its three parts.
    pub table: u64,
    pub available: u64,
    pub used: u64,
    event_index: bool,
    next_available: Wrapping<u16>,
    next_used: Wrapping<u16>,
    /// `next_available` when a kick was last considered.
    announced: Wrapping<u16>,
}

impl Ring {
    /// In descriptors.
    pub const SIZE: u16 = 256;
    pub const BYTES: u64 = 0x3000;

    /// A ring in the zeroed memory at `start`.
    pub fn new(start: u64, event_index: bool) -> Self {
        Self {
            table: start,
            available: start + 0x1000,
            used: start + 0x2000,
            event_index,
            next_available: Wrapping(0),
            next_used: Wrapping(0),
            announced: Wrapping(0),
        }
    }

    /// Puts descriptors in the table from `head` on, and hands `head` to the device.
    pub fn push(
        &mut self,
        memory: &GuestMemoryMmap,
        head: u16,
        chain: &[Descriptor],
    ) -> Result<()> {
        for (index, descriptor) in (u64::from(head)..).zip(chain) {
            memory.write_obj(*descriptor, GuestAddress(self.table + 16 * index))?;
        }
        let entry = u64::from(self.next_available.0 % Self::SIZE);
        store(memory, self.available + 4 + 2 * entry, head)?;
        self.next_available += 1;
        store(memory, self.available + 2, self.next_available.0)
    }

    /// Whether the device wants to be told of what was pushed since this was last asked.
    pub fn needs_kick(&mut self, memory: &GuestMemoryMmap) -> Result<bool> {
        let new = self.next_available;
        let old = std::mem::replace(&mut self.announced, new);
        if old == new {
            return Ok(false);
        }
        fence(Ordering::SeqCst);
        if self.event_index {
            let event = load(memory, self.used + 4 + 8 * u64::from(Self::SIZE))?;
            Ok(new - Wrapping(event) - Wrapping(1) < new - old)
        } else {
            Ok(u32::from(load(memory, self.used)?) & VRING_USED_F_NO_NOTIFY == 0)
        }
    }

    /// Asks for an interrupt at the next completion. Look at the ring once more before sleeping.
    pub fn request_interrupt(&self, memory: &GuestMemoryMmap) -> Result<()> {
        let event_at = self.available + 4 + 2 * u64::from(Self::SIZE);
        store(memory, event_at, self.next_used.0)?;
        fence(Ordering::SeqCst);
        Ok(())
    }

    /// The head and the length of the next chain that the device is done with.
    pub fn pop(&mut self, memory: &GuestMemoryMmap) -> Result<Option<(u32, u32)>> {
        if load(memory, self.used + 2)? == self.next_used.0 {
            return Ok(None);
        }
        let entry = u64::from(self.next_used.0 % Self::SIZE);
        let [head, len]: [u32; 2] = memory.read_obj(GuestAddress(self.used + 4 + 8 * entry))?;
        self.next_used += 1;
        Ok(Some((u32::from_le(head), u32::from_le(len))))
    }
}

fn load(memory: &GuestMemoryMmap, address: u64) -> Result<u16> {
    (memory.load(GuestAddress(address), Ordering::Acquire)).map(u16::from_le)
}

fn store(memory: &GuestMemoryMmap, address: u64, value: u16) -> Result<()> {
    memory.store(value.to_le(), GuestAddress(address), Ordering::Release)
}
