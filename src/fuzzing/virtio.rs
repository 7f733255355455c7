//! A driver that puts anything in its virtqueue.

use std::time::Duration;

use arbitrary::{Result, Unstructured};
use virtio_queue::desc::split::Descriptor;
use virtio_queue::{Queue, QueueT};
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};

use super::choices::{mostly, number, some_bytes, steps};
use super::drives;
use crate::base::time::Time;
use crate::device::virtio_blk::Device;
use crate::host::blk::ring::Ring;

const HEADER: u64 = 0x3000;
const INDIRECT: u64 = 0x3800;
const STATUS: u64 = 0x3f00;
const DATA: u64 = 0x4000;
/// Data straddles the two.
const REGIONS: [(GuestAddress, usize); 2] =
    [(GuestAddress(0), 0x6000), (GuestAddress(0x6000), 0x1e000)];
const NEXT: u16 = 1;
const WRITE: u16 = 2;
const IS_TABLE: u16 = 4;

struct Driver {
    device: Device,
    memory: GuestMemoryMmap,
    ring: Ring,
    queue: Queue,
    now: Time,
}

pub fn run(input: &mut Unstructured) -> Result<()> {
    let drive = drives::start(drives::any(input)?.0, drives::any_view(input)?);
    let mut driver = Driver {
        device: Device::new(drive, 0, input.arbitrary::<u8>()? > 240),
        memory: GuestMemoryMmap::from_ranges(&REGIONS).unwrap(),
        ring: Ring::new(0, false),
        queue: Queue::new(Ring::SIZE).unwrap(),
        now: Time::ZERO,
    };
    driver.restart(u64::MAX);
    steps(input, |input| driver.step(input))?;

    while let Some(next) = driver.device.next_event() {
        driver.now = driver.now.max(next);
        driver.complete();
    }
    assert!(!driver.device.has_requests_from(0), "a request hangs");
    let _ = driver.device.drive.stop(driver.now);
    Ok(())
}

impl Driver {
    fn restart(&mut self, accepted: u64) {
        self.device.reset();
        self.device.activate(self.now, accepted);
        self.put(0x1000, &[0; 4]);
        self.ring = Ring::new(0, false);
        self.queue.reset();
        (self.queue).set_avail_ring_address(Some(self.ring.available as u32), None);
        (self.queue).set_used_ring_address(Some(self.ring.used as u32), None);
        self.queue.set_ready(true);
    }

    fn put(&self, at: u64, bytes: &[u8]) {
        self.memory.write_slice(bytes, GuestAddress(at)).unwrap();
    }

    fn complete(&mut self) {
        while let Some(used) = self.device.complete(self.now, &self.memory) {
            assert!(used.head < Ring::SIZE, "a head outside the table is used");
        }
    }

    fn step(&mut self, input: &mut Unstructured) -> Result<()> {
        match input.arbitrary::<u8>()? {
            0..190 => self.request(input)?,
            190..230 => self.now += Duration::from_micros(1 << input.int_in_range(0..=16)?),
            230..240 => drives::disturb(input, &mut self.device.drive, self.now)?,
            240..250 => self.restart(number(input)?),
            _ => {
                let at = input.int_in_range(0..=3)? * 0x1000 + number(input)? % 256;
                self.put(at, some_bytes(input, 32)?);
            }
        }
        let _ = (self.device).take_from(0, &mut self.queue, &self.memory, || self.now);
        self.complete();
        Ok(())
    }

    /// A request that is close to a sound one.
    fn request(&mut self, input: &mut Unstructured) -> Result<()> {
        let kind = *input.choose(&[0, 1, 1, 1, 4, 8, 11, 13])?;
        let sector = number(input)?.wrapping_mul(*input.choose(&[8, 32, 256])?);
        let blocks = *input.choose(&[4, 1, 8, 32])?;
        let range = mostly(input, blocks * 8)? as u32 as u64 | mostly(input, 0)? << 32;
        let words = [mostly(input, kind)?, mostly(input, sector)?, sector, range];
        self.put(HEADER, &words.map(u64::to_le_bytes).concat());
        let mut parts = vec![(HEADER, 16, NEXT)];
        parts.extend(match kind {
            0 | 8 => Some((DATA, blocks * 4096, NEXT | WRITE)),
            1 => Some((DATA, blocks * 4096, NEXT)),
            4 => None,
            _ => Some((HEADER + 16, 16, NEXT)),
        });
        parts.push((STATUS, 1, WRITE));
        let mut fields = Vec::from_iter(
            (parts.into_iter().zip(1..))
                .map(|((at, len, flags), next)| [at, len, flags.into(), next]),
        );
        while input.arbitrary::<u8>()? >= 208 {
            let descriptor = input.choose_index(fields.len())?;
            fields[descriptor][input.choose_index(4)?] = number(input)?;
        }
        let describe = |[at, len, flags, next]: [u64; 4]| {
            Descriptor::new(at, len as u32, flags as u16, next as u16)
        };
        let mut chain = Vec::from_iter(fields.into_iter().map(describe));
        if input.arbitrary()? {
            for (at, descriptor) in (INDIRECT..).step_by(16).zip(&chain) {
                self.memory
                    .write_obj(*descriptor, GuestAddress(at))
                    .unwrap();
            }
            let len = mostly(input, 16 * chain.len() as u64)?;
            chain = vec![describe([INDIRECT, len, IS_TABLE.into(), 0])];
        }
        self.ring.push(&self.memory, 0, &chain).unwrap();
        Ok(())
    }
}
