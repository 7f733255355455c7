//! The library's vring, made safe against the descriptors that a peer can send. One that blocks
//! would stop the whole daemon, and the library ends its worker if a kick turns out to be stale.
//! It also drops the peer for a ring that its guest has misaligned, and ignores a bad size.

use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, MutexGuard};

use vhost_user_backend::{VringMutex, VringState, VringStateGuard, VringStateMutGuard, VringT};
use virtio_queue::{Error, QueueT};
use vm_memory::{GuestMemoryAtomic, GuestMemoryMmap};

pub type Memory = GuestMemoryAtomic<GuestMemoryMmap>;

#[derive(Clone)]
pub struct Vring(VringMutex, Arc<Flaws>);

/// What the queue has refused to take, leaving it as it was before.
#[derive(Default)]
struct Flaws {
    size: AtomicBool,
    addresses: AtomicBool,
}

impl Vring {
    pub fn flaw(&self) -> Option<&'static str> {
        match (self.1.size.load(Relaxed), self.1.addresses.load(Relaxed)) {
            (true, _) => Some("its size is not a power of two"),
            (_, true) => Some("its rings are not aligned"),
            _ => None,
        }
    }
}

impl<'a> VringStateGuard<'a, Memory> for Vring {
    type G = MutexGuard<'a, VringState>;
}

impl<'a> VringStateMutGuard<'a, Memory> for Vring {
    type G = MutexGuard<'a, VringState>;
}

fn never_blocking(file: Option<File>) -> Option<File> {
    file.filter(|file| rustix::io::ioctl_fionbio(file, true).is_ok())
}

macro_rules! delegate {
    ($(fn $name:ident($($argument:ident: $type:ty),*) $(-> $output:ty)?;)*) => {$(
        fn $name(&self, $($argument: $type),*) $(-> $output)? {
            self.0.$name($($argument),*)
        }
    )*};
}

impl VringT<Memory> for Vring {
    fn new(memory: Memory, max_queue_size: u16) -> Result<Self, Error> {
        let inner = VringMutex::new(memory, max_queue_size)?;
        Ok(Self(inner, Arc::default()))
    }

    fn set_queue_size(&self, size: u16) {
        self.1.size.store(!size.is_power_of_two(), Relaxed);
        self.0.set_queue_size(size);
    }

    fn set_queue_info(&self, table: u64, available: u64, used: u64) -> Result<(), Error> {
        let refused = self.0.set_queue_info(table, available, used).is_err();
        self.1.addresses.store(refused, Relaxed);
        Ok(())
    }

    fn queue_used_idx(&self) -> Result<u16, Error> {
        match self.1.addresses.load(Relaxed) {
            true => Ok(0),
            false => self.0.queue_used_idx(),
        }
    }

    fn set_kick(&self, file: Option<File>) {
        self.0.set_kick(never_blocking(file));
    }

    fn read_kick(&self) -> io::Result<bool> {
        match self.0.read_kick() {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                Ok(self.get_ref().is_enabled())
            }
            result => result,
        }
    }

    fn set_call(&self, file: Option<File>) {
        self.0.set_call(never_blocking(file));
        // The last interrupt may have gone to the descriptor before this one, or to none.
        if self.get_ref().get_queue().ready() {
            let _ = self.signal_used_queue();
        }
    }

    delegate! {
        fn get_ref() -> MutexGuard<'_, VringState>;
        fn get_mut() -> MutexGuard<'_, VringState>;
        fn add_used(head: u16, len: u32) -> Result<(), Error>;
        fn signal_used_queue() -> io::Result<()>;
        fn enable_notification() -> Result<bool, Error>;
        fn disable_notification() -> Result<(), Error>;
        fn needs_notification() -> Result<bool, Error>;
        fn set_enabled(enabled: bool);
        fn queue_next_avail() -> u16;
        fn set_queue_next_avail(index: u16);
        fn set_queue_next_used(index: u16);
        fn set_queue_event_idx(enabled: bool);
        fn set_queue_ready(ready: bool);
        fn set_err(file: Option<File>);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An error would make the library drop the client.
    #[test]
    fn a_misaligned_ring_is_a_flaw_and_no_error() {
        let vring = Vring::new(Memory::new(GuestMemoryMmap::new()), 8).unwrap();
        vring.set_queue_info(0, 0x1000, 0x2001).unwrap();
        assert_eq!(vring.queue_used_idx().unwrap(), 0);
        assert_eq!(vring.flaw(), Some("its rings are not aligned"));
        vring.set_queue_info(0, 0x1000, 0x2000).unwrap();
        assert_eq!(vring.flaw(), None);
    }
}
