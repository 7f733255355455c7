//! The NVM command set: an ordinary disk on the drive's store.

use super::Failure;
use super::command_set::{CommandSet, Io, Opcodes, Started, recovery_time_limit};
use super::health::Health;
use super::io_command::IoCommand;
use super::spec::io::{DATASET_MANAGEMENT, FLUSH, READ, WRITE, WRITE_ZEROES};
use super::spec::{IdentifyNamespace, SECTOR_SHIFT, Status, feature};
use crate::base::units::Extent;
use crate::device::dma::Access;
use crate::drive::Drive;
use crate::media::faults::Command;
use crate::media::nand::Nand;
use crate::store::Request;

const OPCODES: Opcodes = Opcodes {
    admin: &[],
    reading: &[FLUSH, READ],
    writing: &[WRITE, WRITE_ZEROES, DATASET_MANAGEMENT],
};

/// Deallocated blocks read as zeros, and Write Zeroes may deallocate.
const DLFEAT: u8 = 0b1001;

#[derive(Default)]
pub struct Nvm {
    cache_is_off: bool,
    error_recovery: u32,
}

fn extents_of(command: &IoCommand) -> &[Extent] {
    match command {
        IoCommand::Read(extent, _)
        | IoCommand::Write(extent, _)
        | IoCommand::WriteZeroes(extent, _) => std::slice::from_ref(extent),
        IoCommand::Deallocate(extents) => extents,
        _ => &[],
    }
}

impl CommandSet for Nvm {
    fn opcodes(&self) -> &'static Opcodes {
        &OPCODES
    }

    fn identify(&self, drive: &Drive, page: &mut IdentifyNamespace) {
        [page.nsze, page.ncap, page.nuse] = [drive.topology().blocks.into(); 3];
        page.dlfeat = DLFEAT;
        page.lbaf[0].lbads = SECTOR_SHIFT;
    }

    fn feature(&self, id: u8) -> Result<u32, Failure> {
        match id {
            feature::ERROR_RECOVERY => Ok(self.error_recovery),
            feature::WRITE_CACHE => Ok((!self.cache_is_off).into()),
            _ => Err(Failure::invalid_feature(id)),
        }
    }

    fn set_feature(&mut self, id: u8, value: u32) -> Result<(), Failure> {
        match id {
            feature::ERROR_RECOVERY => self.error_recovery = recovery_time_limit(value)?,
            feature::WRITE_CACHE => self.cache_is_off = value & 1 == 0,
            _ => return Err(Failure::invalid_feature(id)),
        }
        Ok(())
    }

    fn locate(&self, _: &Nand, command: &IoCommand, places: &mut Command) {
        places.blocks = extents_of(command).iter().map(|it| it.blocks()).collect();
    }

    fn submit(&mut self, drive: &mut Drive, io: Io<'_>) -> Result<Started, Failure> {
        let (Io { now, tag, .. }, extents) = (io, extents_of(io.command));
        let blocks = drive.topology().blocks;
        if let Some(extent) = extents.iter().find(|it| it.within(blocks).is_none()) {
            let count = extent.count.0;
            let cause =
                format_args!("{count} blocks from here pass the end of the disk, at {blocks}");
            return Err(Failure::new(Status::LBA_OUT_OF_RANGE, cause).at(extent.start.0));
        }
        let data = |extent: Extent, access| {
            (io.request.data(extent.count.bytes(), access)).map_err(|why| why.at(extent.start.0))
        };
        let discard = |fua| Request::Discard {
            extents,
            durable: self.cache_is_off || fua,
        };
        match *io.command {
            IoCommand::Flush => drive.submit(now, tag, Request::Flush),
            IoCommand::Read(extent, flags) => {
                let (lba, into) = (extent.start, &data(extent, Access::Write)?);
                let read = Request::Read { lba, into };
                match flags.fua() {
                    // What such a read returns must be on the media.
                    true => drive.submit_together(now, tag, &[Request::Flush, read]),
                    false => drive.submit(now, tag, read),
                }
            }
            IoCommand::Write(extent, flags) => {
                let (lba, from) = (extent.start, &data(extent, Access::Read)?);
                let durable = self.cache_is_off || flags.fua();
                drive.submit(now, tag, Request::Write { lba, from, durable });
            }
            IoCommand::WriteZeroes(_, flags) => drive.submit(now, tag, discard(flags.fua())),
            IoCommand::Deallocate(_) if extents.is_empty() => return Ok(Started::Done),
            IoCommand::Deallocate(_) => drive.submit(now, tag, discard(false)),
            _ => return Err(Failure::invalid_opcode()),
        }
        Ok(Started::Running(Ok(0)))
    }

    fn health(&self, drive: &Drive) -> Health {
        let counters = drive.nand().ftl_counters();
        Health {
            sectors_read: counters.host_sectors_read,
            sectors_written: counters.host_sectors_written,
            percent_spare: drive.spare_percent(),
            read_only: drive.is_read_only(),
            ..Health::of(drive.nand())
        }
    }

    fn reset(&mut self) {
        *self = Self::default();
    }
}
