//! Replaying on the virtio disk. Requests go in without queues.

use anyhow::{Result, bail};
use vm_memory::GuestMemoryMmap;

use super::{Target, start_ftl};
use crate::base::buffers::Buffers;
use crate::base::time::Time;
use crate::device::virtio_blk::{Command, Device, MAX_TRANSFER_BYTES, Used};
use crate::media::faults::Op;
use crate::media::nand::{Nand, View};
use crate::media::profile::SECTOR_BYTES;
use crate::media::trace::{BlkRequest, Event, Header, Submission, Wire};
use crate::store::{Disk, Linear};

pub struct Blk {
    device: Device,
    data: Vec<u8>,
}

impl Blk {
    pub fn new(nand: Nand, header: &Header) -> Result<Self> {
        let disk: Box<dyn Disk> = match header.view {
            View::OpenChannel => Box::new(Linear::new(nand)),
            View::Ftl => start_ftl(nand, header)?,
        };
        Ok(Self {
            device: Device::new(disk, 0, false),
            data: vec![0; MAX_TRANSFER_BYTES],
        })
    }
}

impl Target for Blk {
    fn nand(&mut self) -> &mut Nand {
        self.device.disk.nand_mut()
    }

    fn submit(&mut self, now: Time, submission: &Submission, _: Option<u16>) -> Result<()> {
        let Wire::Blk(BlkRequest {
            durable,
            zeroes,
            refused,
        }) = submission.wire
        else {
            bail!("a virtio disk takes no NVMe commands");
        };
        let [block, count] = submission.blocks.first().copied().unwrap_or_default();
        let bytes = (count as usize).saturating_mul(SECTOR_BYTES);
        let data = self.data.get_mut(..bytes).map(Buffers::from);
        let command = match (submission.op, data, refused) {
            (_, _, Some(status)) => Err(status),
            (Op::Read, Some(into), _) => Ok(Command::Read { block, into }),
            (Op::Write, ..) if zeroes => Ok(Command::WriteZeroes { block, count }),
            (Op::Write, Some(from), _) => Ok(Command::Write { block, from }),
            (Op::Admin, Some(into), _) => Ok(Command::Serial { into }),
            (Op::Erase, ..) => Ok(Command::Discard { block, count }),
            (Op::Flush, ..) => Ok(Command::Flush),
            _ => bail!("the request is larger than a virtio disk takes"),
        };
        let used = Used {
            queue: submission.queue,
            head: 0,
            len: 0,
        };
        self.device.start_parsed(now, used, None, command, durable);
        Ok(())
    }

    fn poll(&mut self, now: Time) {
        let memory = GuestMemoryMmap::new();
        while self.device.complete(now, &memory).is_some() {}
    }

    fn next_event(&self) -> Option<Time> {
        self.device.next_event()
    }

    fn apply(&mut self, now: Time, event: &Event) {
        match event {
            Event::Reset => self.device.reset(),
            Event::Activate => self.device.activate(now, 0),
            _ => {}
        }
    }
}
