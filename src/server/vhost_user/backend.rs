//! The state that the event loop shares with the two threads of `vhost-user-backend`, and what
//! those threads do with it: one answers the client's messages, and one waits for kicks.

use std::fmt::Arguments;
use std::io;
use std::mem::offset_of;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};

use vhost::vhost_user::{VhostUserProtocolFeatures, VhostUserVirtioFeatures};
use vhost_user_backend::VhostUserBackend;
use vm_memory::{GuestAddressSpace, GuestMemoryBackend, GuestMemoryRegion};
use vmm_sys_util::epoll::EventSet;
use vmm_sys_util::event::{
    EventConsumer, EventFlag, EventNotifier, new_event_consumer_and_notifier,
};
use vmm_sys_util::eventfd::EventFd;
use zerocopy::IntoBytes;

use super::rings::Rings;
use super::vring::{Memory, Vring};
use crate::base::clock::Clock;
use crate::base::throttle::Throttle;
use crate::base::time::Time;
use crate::device::dma::MapError;
use crate::device::virtio_blk::spec::Config;
use crate::device::virtio_blk::{Device, MAX_QUEUE_SIZE, MAX_QUEUES};

/// The library keeps a descriptor open for each, and a process may have as few as 1,024.
const MAX_REGIONS: usize = 512;
const POISONED: &str = "another thread panicked while it held the disk";

pub struct State {
    pub device: Device,
    pub rings: Rings,
    /// A kick has led to work that the event loop has not heard of.
    was_kicked: bool,
    /// Since when a thread has waited on [`Shared::progress`].
    pub draining_since: Option<Time>,
    is_dismissed: bool,
}

pub struct Shared {
    state: Mutex<State>,
    progress: Condvar,
    /// Wakes the event loop.
    pub wakeup: EventFd,
    pub clock: Clock,
    throttle: Throttle,
}

impl Shared {
    pub fn new(device: Device, clock: Clock) -> io::Result<Self> {
        Ok(Self {
            state: Mutex::new(State {
                device,
                rings: Rings::default(),
                was_kicked: false,
                draining_since: None,
                is_dismissed: false,
            }),
            progress: Condvar::new(),
            wakeup: EventFd::new(libc::EFD_NONBLOCK | libc::EFD_CLOEXEC)?,
            clock,
            throttle: Throttle::default(),
        })
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect(POISONED)
    }

    /// Logs a warning, unless the caller has logged too many lately.
    #[track_caller]
    pub fn warn(&self, message: Arguments<'_>) {
        self.throttle.warn(self.clock.now(), message);
    }

    pub fn wake_event_loop(&self) {
        // Only a counter that is full refuses, and then the loop is awake.
        let _ = self.wakeup.write(1);
    }

    /// Makes one pass over the queues and the disk, and tells whether anything has happened.
    pub fn work(&self, state: &mut State) -> bool {
        let busy = state.rings.work(&mut state.device, self.clock);
        if state.draining_since.is_some() {
            self.progress.notify_all();
        }
        busy | std::mem::take(&mut state.was_kicked)
    }

    /// From now on no queue that is stopping waits for its requests.
    pub fn dismiss_client(&self) {
        self.lock().is_dismissed = true;
        self.progress.notify_all();
    }

    /// Lets go of the client's queues, memory and requests.
    pub fn forget_client(&self) {
        let mut state = self.lock();
        state.device.reset();
        state.rings.reset();
        state.is_dismissed = false;
    }
}

/// The device as one client sees it.
pub struct Backend {
    shared: Arc<Shared>,
    /// Made beforehand: without it the worker could never be joined.
    exit: Mutex<Option<(EventConsumer, EventNotifier)>>,
}

impl Backend {
    pub fn new(shared: Arc<Shared>) -> io::Result<Self> {
        let exit = new_event_consumer_and_notifier(EventFlag::NONBLOCK | EventFlag::CLOEXEC)?;
        shared.lock().device.switch_is_unknown = true;
        Ok(Self {
            shared,
            exit: Mutex::new(Some(exit)),
        })
    }
}

impl VhostUserBackend for Backend {
    type Bitmap = ();
    type Vring = Vring;

    fn num_queues(&self) -> usize {
        MAX_QUEUES.into()
    }

    fn max_queue_size(&self) -> usize {
        MAX_QUEUE_SIZE.into()
    }

    fn queues_per_thread(&self) -> Vec<u64> {
        vec![u64::MAX]
    }

    fn exit_event(&self, _thread: usize) -> Option<(EventConsumer, EventNotifier)> {
        self.exit.lock().ok()?.take()
    }

    fn features(&self) -> u64 {
        let own = self.shared.lock().device.offer.features();
        own | VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits()
    }

    fn acked_features(&self, features: u64) {
        let now = self.shared.clock.now();
        self.shared.lock().device.activate(now, features);
        self.shared.wake_event_loop();
    }

    fn protocol_features(&self) -> VhostUserProtocolFeatures {
        VhostUserProtocolFeatures::MQ
            | VhostUserProtocolFeatures::CONFIG
            | VhostUserProtocolFeatures::CONFIGURE_MEM_SLOTS
    }

    /// Each queue is told too, and is asked when it matters.
    fn set_event_idx(&self, _enabled: bool) {}

    /// A client may know of more fields than we do. They read as zero.
    fn get_config(&self, offset: u32, size: u32) -> Vec<u8> {
        let device = &mut self.shared.lock().device;
        device.switch_is_unknown = false;
        let config = device.offer.config(device.writeback);
        let mut bytes = (config.as_bytes().get(offset as usize..).unwrap_or_default()).to_vec();
        bytes.resize(size as usize, 0);
        bytes
    }

    /// Only one byte is writable. An error would end the connection, so the rest is ignored.
    fn set_config(&self, offset: u32, bytes: &[u8]) -> io::Result<()> {
        let position = offset_of!(Config, writeback).checked_sub(offset as usize);
        if let Some(&value) = position.and_then(|position| bytes.get(position)) {
            let device = &mut self.shared.lock().device;
            (device.writeback, device.switch_is_unknown) = (value != 0, false);
        }
        Ok(())
    }

    fn update_memory(&self, memory: Memory) -> io::Result<()> {
        let memory = memory.memory().into_inner();
        if memory.num_regions() > MAX_REGIONS {
            return Err(io::Error::other(MapError::TooMany(MAX_REGIONS)));
        }
        for region in memory.iter() {
            // Touching a page past the end of the file would be SIGBUS.
            if let Some(source) = region.file_offset()
                && source.start().saturating_add(region.len()) > source.file().metadata()?.len()
            {
                return Err(io::Error::other(MapError::BeyondFile));
            }
        }
        self.shared.lock().rings.set_memory(memory);
        self.shared.wake_event_loop();
        Ok(())
    }

    /// The queue takes no more requests by now. Once this returns its memory may be reused, so
    /// those in flight must finish first.
    fn stop_vring(&self, index: u32) -> io::Result<()> {
        let index = u16::try_from(index).map_err(io::Error::other)?;
        let mut state = self.shared.lock();
        state.draining_since = Some(self.shared.clock.now());
        let is_busy =
            |state: &mut State| !state.is_dismissed && state.device.has_requests_from(index);
        let mut state = (self.shared.progress.wait_while(state, is_busy)).expect(POISONED);
        state.draining_since = None;
        state.rings.remove(index);
        Ok(())
    }

    /// A queue was kicked or has just started. Serving it here spares the request a second
    /// wake-up; the event loop then takes over, to poll and to keep the deadlines.
    fn handle_event(&self, index: u16, _: EventSet, vrings: &[Vring], _: usize) -> io::Result<()> {
        if let Some(vring) = vrings.get(usize::from(index)) {
            let mut state = self.shared.lock();
            state.rings.add(index, vring);
            state.was_kicked = self.shared.work(&mut state);
        }
        self.shared.wake_event_loop();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::drive::Drive;
    use crate::media::nand::View;

    #[test]
    fn each_client_must_look_at_the_cache_switch_before_it_counts() {
        let drive = Drive::small(View::OpenChannel, &[]);
        let device = Device::new(drive, 0, false);
        let shared = Arc::new(Shared::new(device, Clock::start()).unwrap());
        for _ in 0..2 {
            let backend = Backend::new(shared.clone()).unwrap();
            assert!(shared.lock().device.switch_is_unknown);
            backend.get_config(0, 8);
            assert!(!shared.lock().device.switch_is_unknown);
        }
    }
}
