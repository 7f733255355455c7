//! An ordinary NVMe namespace on a [`Disk`].

use std::collections::HashMap;

use super::namespace::recovery_time_limit;
use super::spec::io::{DATASET_MANAGEMENT, FLUSH, FUA, READ, WRITE, WRITE_ZEROES};
use super::spec::{IdentifyNamespace, Status, feature};
use super::{CommandSet, Failure, Health, LogRead, Namespace, Outcome, Polled, Request, Started};
use crate::base::time::Time;
use crate::device::dma::Access;
use crate::media::faults::{Command, Op};
use crate::media::nand::Nand;
use crate::media::profile::SECTOR_BYTES;
use crate::store::{self, Disk, DiskError};

const COMMANDS: CommandSet = CommandSet {
    admin: &[],
    reading: &[FLUSH, READ],
    writing: &[WRITE, WRITE_ZEROES, DATASET_MANAGEMENT],
    volatile_cache: true,
};

/// Deallocated blocks read as zeros, and Write Zeroes may deallocate.
const DLFEAT: u8 = 0b1001;
/// The tag of a flush that no command waits for.
const OWN_FLUSH: u64 = u64::MAX;

pub struct Block {
    disk: Box<dyn Disk>,
    /// Commands that are two requests to the disk: how many are left, and the first error.
    parts_left: HashMap<u64, (usize, Result<(), DiskError>)>,
    requests_in_flight: usize,
    /// A shutdown's flush waits for those, since it covers only writes that have completed.
    owes_flush: bool,
    own_flush_error: Option<DiskError>,
    write_cache: bool,
    error_recovery: u32,
    read_commands: u64,
    write_commands: u64,
}

impl Block {
    pub fn new(disk: Box<dyn Disk>) -> Self {
        Self {
            disk,
            parts_left: HashMap::new(),
            requests_in_flight: 0,
            owes_flush: false,
            own_flush_error: None,
            write_cache: true,
            error_recovery: 0,
            read_commands: 0,
            write_commands: 0,
        }
    }

    fn send(&mut self, now: Time, tag: u64, request: store::Request) {
        self.requests_in_flight += 1;
        self.disk.submit(now, tag, request);
    }

    fn flush_if_owed(&mut self, now: Time) {
        if self.requests_in_flight == 0 && std::mem::take(&mut self.owes_flush) {
            self.send(now, OWN_FLUSH, store::Request::Flush);
        }
    }

    fn check_range(&self, block: u64, count: u64) -> Result<(), Failure> {
        let blocks = self.disk.topology().blocks;
        if block.checked_add(count).is_some_and(|end| end <= blocks) {
            return Ok(());
        }
        let cause = format_args!("{count} blocks from here pass the end of the disk, at {blocks}");
        Err(Failure::new(Status::LBA_OUT_OF_RANGE, cause).at(block))
    }

    fn discard(
        &mut self,
        now: Time,
        tag: u64,
        extents: &[(u64, u64)],
        durable: bool,
    ) -> Result<(), Failure> {
        (extents.iter()).try_for_each(|&(block, count)| self.check_range(block, count))?;
        self.send(now, tag, store::Request::Discard { extents, durable });
        Ok(())
    }
}

impl Namespace for Block {
    fn command_set(&self) -> &'static CommandSet {
        &COMMANDS
    }

    fn identify(&self, page: &mut IdentifyNamespace) {
        let blocks = self.disk.topology().blocks.into();
        (page.nsze, page.ncap, page.nuse) = (blocks, blocks, blocks);
        page.dlfeat = DLFEAT;
        page.lbaf[0].lbads = SECTOR_BYTES.ilog2() as u8;
    }

    fn admin(&mut self, _: Time, _: Request<'_>) -> Outcome {
        Err(Failure::invalid_opcode())
    }

    fn log_page(&mut self, read: &LogRead<'_>) -> Result<(), Failure> {
        Err(Failure::invalid_log_page(read.id))
    }

    fn feature(&self, id: u8) -> Result<u32, Failure> {
        match id {
            feature::ERROR_RECOVERY => Ok(self.error_recovery),
            feature::WRITE_CACHE => Ok(self.write_cache.into()),
            _ => Err(Failure::invalid_feature(id)),
        }
    }

    fn set_feature(&mut self, id: u8, value: u32) -> Result<(), Failure> {
        match id {
            feature::ERROR_RECOVERY => self.error_recovery = recovery_time_limit(value)?,
            feature::WRITE_CACHE => self.write_cache = value & 1 != 0,
            _ => return Err(Failure::invalid_feature(id)),
        }
        Ok(())
    }

    fn ready(&self) -> bool {
        self.disk.ready()
    }

    fn describe(&self, request: Request<'_>) -> Command {
        let run = |block: u64, count: u64| block..block.saturating_add(count);
        let (block, count) = request.extent();
        let (op, blocks) = match request.entry.opcode {
            READ => (Op::Read, vec![run(block, count as u64)]),
            WRITE | WRITE_ZEROES => (Op::Write, vec![run(block, count as u64)]),
            DATASET_MANAGEMENT => {
                let extents = request.extents_to_deallocate().unwrap_or_default();
                let runs = extents
                    .into_iter()
                    .map(|(block, count)| run(block, count.into()));
                (Op::Erase, runs.collect())
            }
            FLUSH => (Op::Flush, Vec::new()),
            _ => (Op::Admin, Vec::new()),
        };
        Command {
            blocks,
            ..Command::new(op)
        }
    }

    fn submit(&mut self, now: Time, request: Request<'_>, tag: u64) -> Result<Started, Failure> {
        let (block, count) = request.extent();
        let is_forced = request.entry.dword(12) & FUA != 0;
        let durable = !self.write_cache || is_forced;
        let data = |access| {
            self.check_range(block, count as u64)?;
            request
                .data(count * SECTOR_BYTES, access)
                .map_err(|why| why.at(block))
        };
        match request.entry.opcode {
            FLUSH => self.send(now, tag, store::Request::Flush),
            READ => {
                let into = &data(Access::Write)?;
                self.read_commands += 1;
                // What such a read returns must be on the media.
                if is_forced {
                    self.parts_left.insert(tag, (2, Ok(())));
                    self.send(now, tag, store::Request::Flush);
                }
                self.send(now, tag, store::Request::Read { block, into });
            }
            WRITE => {
                let from = &data(Access::Read)?;
                self.write_commands += 1;
                self.send(
                    now,
                    tag,
                    store::Request::Write {
                        block,
                        from,
                        durable,
                    },
                );
            }
            WRITE_ZEROES => self.discard(now, tag, &[(block, count as u64)], durable)?,
            DATASET_MANAGEMENT => {
                let ranges = request.extents_to_deallocate()?.into_iter();
                let extents = Vec::from_iter(ranges.map(|(block, count)| (block, count.into())));
                if extents.is_empty() {
                    return Ok(Started::Done);
                }
                self.discard(now, tag, &extents, !self.write_cache)?;
            }
            _ => return Err(Failure::invalid_opcode()),
        }
        Ok(Started::Running(Ok(0)))
    }

    fn poll(&mut self, now: Time) -> Option<Polled> {
        loop {
            let store::Completion {
                finished,
                mut result,
            } = self.disk.poll(now)?;
            self.requests_in_flight -= 1;
            self.flush_if_owed(finished.at);
            if let Some((left, earlier)) = self.parts_left.remove(&finished.tag) {
                result = earlier.and(result);
                if left > 1 {
                    self.parts_left.insert(finished.tag, (left - 1, result));
                    continue;
                }
            }
            if finished.tag != OWN_FLUSH {
                return Some(Polled {
                    finished,
                    failure: result.err().map(Failure::from),
                });
            }
            self.own_flush_error = result.err();
        }
    }

    fn next_event(&self) -> Option<Time> {
        self.disk.next_event()
    }

    fn health(&self) -> Health {
        let nand = self.disk.nand();
        let bytes = |sectors: u64| sectors.saturating_mul(SECTOR_BYTES as u64);
        Health {
            bytes_read: bytes(nand.ftl_counters().host_sectors_read),
            bytes_written: bytes(nand.ftl_counters().host_sectors_written),
            read_commands: self.read_commands,
            write_commands: self.write_commands,
            percent_spare: self.disk.spare_percent(),
            read_only: self.disk.is_read_only(),
            ..Health::of(nand)
        }
    }

    fn reset(&mut self) {
        (self.write_cache, self.error_recovery) = (true, 0);
        self.disk.cancel();
    }

    fn shut_down(&mut self, now: Time) {
        self.owes_flush = true;
        self.flush_if_owed(now);
    }

    fn shutdown_failure(&self) -> Option<Failure> {
        self.own_flush_error.map(Failure::from)
    }

    fn restore_power(&mut self, now: Time) {
        (self.requests_in_flight, self.owes_flush) = (0, false);
        self.parts_left.clear();
        self.disk.restore_power(now);
    }

    fn stop(&mut self, now: Time) -> std::io::Result<()> {
        self.disk.stop(now)
    }

    fn nand(&mut self) -> &mut Nand {
        self.disk.nand_mut()
    }
}

impl From<DiskError> for Failure {
    fn from(error: DiskError) -> Self {
        match error {
            DiskError::OutOfRange => Self::new(Status::LBA_OUT_OF_RANGE, error),
            DiskError::Unreadable(block) => Self::new(Status::UNRECOVERED_READ, error).at(block),
            DiskError::ReadOnly => Self::new(Status::READ_ONLY, error),
            _ => Self::new(Status::WRITE_FAULT, error),
        }
    }
}
