//! The virtio block device. It knows of queues and memory, but not of sockets, threads or clocks.
//! Every request begins in [`Device::start`] and ends in [`Device::complete`].

use std::collections::VecDeque;

use slab::Slab;
use virtio_bindings::virtio_blk::{VIRTIO_BLK_F_FLUSH, VIRTIO_BLK_S_IOERR, VIRTIO_BLK_S_OK};
use virtio_queue::{Queue, QueueOwnedT, QueueT};
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryMmap};

use super::offer::Offer;
use super::request::{Chain, Command};
use crate::Time;
use crate::disk::{Disk, DiskError, Request};
use crate::throttle::warn_throttled;

/// Further requests wait in their queues.
pub const MAX_IN_FLIGHT: usize = 1024;
/// How many requests one queue may start before completions and other queues have their turn.
const BATCH: usize = 32;

/// A finished request, for the used ring of its queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Used {
    pub queue: u16,
    pub head: u16,
    /// How many of its writable bytes are filled in, counted from the first.
    pub len: u32,
}

struct InFlight {
    /// What to report if it succeeds. `None` once the driver has gone.
    used: Option<Used>,
    status_at: Option<GuestAddress>,
}

pub struct Device {
    pub disk: Box<dyn Disk>,
    pub offer: Offer,
    /// The feature bits that the driver has accepted.
    pub accepted: u64,
    /// The driver's switch for the write cache.
    pub writeback: bool,
    /// Keyed by the tag that the disk is given.
    in_flight: Slab<InFlight>,
    /// The keys and statuses of requests that did not need the disk.
    answered: VecDeque<(usize, u32)>,
}

impl Device {
    pub fn new(disk: Box<dyn Disk>, serial: u32, read_only: bool) -> Self {
        Self {
            offer: Offer::new(disk.topology(), serial, read_only || disk.is_read_only()),
            disk,
            accepted: 0,
            writeback: true,
            in_flight: Slab::new(),
            answered: VecDeque::new(),
        }
    }

    /// Forgets the driver. The disk finishes its requests, but nobody is told.
    pub fn reset(&mut self) {
        for (_, request) in &mut self.in_flight {
            request.used = None;
        }
        // Whoever comes next learns if the disk has worn out meanwhile.
        self.offer.read_only |= self.disk.is_read_only();
        (self.accepted, self.writeback) = (0, true);
    }

    /// A driver starts the device with these features. As over NVMe, that ends a power cut.
    pub fn activate(&mut self, now: Time, accepted: u64) {
        self.accepted = accepted;
        if !self.disk.nand().is_powered() {
            self.in_flight.clear();
            self.answered.clear();
            self.disk.restore_power(now);
        }
    }

    pub fn has_room(&self) -> bool {
        self.in_flight.len() < MAX_IN_FLIGHT && self.disk.ready() && self.disk.nand().is_powered()
    }

    /// Whether any will yet complete. After a power cut none does.
    pub fn has_requests_from(&self, queue: u16) -> bool {
        let mut awaited = self.in_flight.iter().flat_map(|(_, request)| request.used);
        self.disk.nand().is_powered() && awaited.any(|used| used.queue == queue)
    }

    /// When to call [`Device::complete`] next, which may be at once.
    pub fn next_event(&self) -> Option<Time> {
        (!self.answered.is_empty())
            .then_some(Time::ZERO)
            .or_else(|| self.disk.next_event())
    }

    /// Starts a batch of the requests in queue `index`, and tells whether there were any. It fails
    /// if the ring itself makes no sense.
    pub fn take_from(
        &mut self,
        index: u16,
        queue: &mut Queue,
        memory: &GuestMemoryMmap,
        clock: impl Fn() -> Time,
    ) -> Result<bool, virtio_queue::Error> {
        let size = queue.size();
        // The iterator would take an entry that it cannot read for the end of the ring.
        if !memory.check_range(GuestAddress(queue.avail_ring()), 4 + 2 * usize::from(size)) {
            return Err(virtio_queue::Error::FindMemoryRegion);
        }
        let mut chains = queue.iter(memory)?;
        // Read after the ring's index, so that no request starts before it was made.
        let mut time = None;
        for _ in 0..BATCH {
            let Some(descriptors) = self.has_room().then(|| chains.next()).flatten() else {
                break;
            };
            let now = *time.get_or_insert_with(&clock);
            let head = descriptors.head_index();
            if head < size {
                self.start(now, index, head, &Chain::gather(memory, descriptors));
            } else {
                warn_throttled!(now, "queue {index} has no descriptor {head}: skipped it");
            }
        }
        Ok(time.is_some())
    }

    fn start(&mut self, now: Time, queue: u16, head: u16, chain: &Chain) {
        let len = u32::try_from(chain.writable_bytes()).unwrap_or(0);
        let key = self.in_flight.insert(InFlight {
            used: Some(Used { queue, head, len }),
            status_at: chain.status_at,
        });
        // A driver that cannot flush relies on each write being stable (section 5.2.6.2).
        let durable = !self.writeback || self.accepted & 1 << VIRTIO_BLK_F_FLUSH == 0;
        let command = chain.command(&self.offer);
        let request = match command {
            Ok(Command::Read { block, ref into }) => Request::Read { block, into },
            Ok(Command::Write { block, ref from }) => Request::Write {
                block,
                from,
                durable,
            },
            Ok(Command::Flush) => Request::Flush,
            Ok(Command::Discard { block, count }) => Request::Discard {
                block,
                count,
                durable,
            },
            Ok(Command::Serial { ref into }) => {
                into.zero(0, into.len());
                into.write(0, &self.offer.serial);
                return self.answered.push_back((key, VIRTIO_BLK_S_OK));
            }
            Err(refusal) => {
                warn_throttled!(now, "refused a request in queue {queue}: {refusal}");
                return self.answered.push_back((key, refusal.status()));
            }
        };
        self.disk.submit(now, key as u64, request);
    }

    /// Writes the status of the next request that was done by `now`. This also lets the disk do
    /// its own work.
    pub fn complete(&mut self, now: Time, memory: &GuestMemoryMmap) -> Option<Used> {
        loop {
            let (key, status) = self.answered.pop_front().or_else(|| {
                let done = self.disk.poll(now)?;
                Some((done.finished.tag as usize, status_of(done.result)))
            })?;
            let InFlight { used, status_at } = self.in_flight.remove(key);
            let Some(mut used) = used else { continue };
            let has_status = status_at.is_some_and(|at| memory.write_obj(status as u8, at).is_ok());
            // After a failure the data in front of the status is not to be relied on.
            if !has_status || (status != VIRTIO_BLK_S_OK && used.len > 1) {
                used.len = 0;
            }
            return Some(used);
        }
    }
}

fn status_of(result: Result<(), DiskError>) -> u32 {
    result.map_or(VIRTIO_BLK_S_IOERR, |()| VIRTIO_BLK_S_OK)
}
