//! The library's vring, made safe against the descriptors that a peer can send. One that blocks
//! would stop the whole daemon, and the library ends its worker if a kick turns out to be stale.

use std::fs::File;
use std::io;
use std::sync::MutexGuard;

use vhost_user_backend::{VringMutex, VringState, VringStateGuard, VringStateMutGuard, VringT};
use virtio_queue::{Error, QueueT};
use vm_memory::{GuestMemoryAtomic, GuestMemoryMmap};

pub type Memory = GuestMemoryAtomic<GuestMemoryMmap>;

#[derive(Clone)]
pub struct Vring(VringMutex);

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
        VringMutex::new(memory, max_queue_size).map(Self)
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
        fn set_queue_info(table: u64, available: u64, used: u64) -> Result<(), Error>;
        fn queue_next_avail() -> u16;
        fn set_queue_next_avail(index: u16);
        fn set_queue_next_used(index: u16);
        fn queue_used_idx() -> Result<u16, Error>;
        fn set_queue_size(size: u16);
        fn set_queue_event_idx(enabled: bool);
        fn set_queue_ready(ready: bool);
        fn set_err(file: Option<File>);
    }
}
