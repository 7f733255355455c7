//! The Open-Channel SSD 2.0 namespace: the NAND as it is, behind NVMe commands.

mod describe;
mod io;
mod media;
mod notifications;
pub mod spec;

use zerocopy::IntoBytes;

use self::notifications::Notifications;
use self::spec::*;
use super::spec::io::{DATASET_MANAGEMENT, FLUSH, READ, WRITE};
use super::spec::{AsyncEvent, IdentifyNamespace, SubmissionEntry, feature};
use super::vector::address_list;
use super::{
    CommandSet, Failure, Health, LogRead, Namespace, Outcome, Polled, Request, Started, ocssd,
};
use crate::base::time::Time;
use crate::media::faults::{Command, Op};
use crate::media::nand::Nand;
use crate::media::profile::SectorAddr;

const COMMANDS: CommandSet = CommandSet {
    admin: &[GEOMETRY],
    reading: &[FLUSH, READ, VECTOR_READ],
    writing: &[
        WRITE,
        DATASET_MANAGEMENT,
        VECTOR_RESET,
        VECTOR_WRITE,
        VECTOR_COPY,
    ],
    volatile_cache: false,
};

const NSFEAT_DULBE: u8 = 1 << 2;
const DLFEAT_ZEROS: u8 = 1;

pub struct Ocssd2 {
    nand: Nand,
    format: AddressFormat,
    notifications: Notifications,
    error_recovery: u32,
    media_feedback: u32,
    read_commands: u64,
    write_commands: u64,
}

impl Ocssd2 {
    pub fn new(nand: Nand) -> Self {
        Self {
            format: AddressFormat::new(nand.geometry()),
            notifications: Notifications::default(),
            error_recovery: 0,
            media_feedback: 0,
            read_commands: 0,
            write_commands: 0,
            nand,
        }
    }
}

impl Namespace for Ocssd2 {
    fn command_set(&self) -> &'static CommandSet {
        &COMMANDS
    }

    fn identify(&self, page: &mut IdentifyNamespace) {
        ocssd::identify(page, self.nand.geometry(), self.format.span());
        (page.nsfeat, page.dlfeat) = (NSFEAT_DULBE, DLFEAT_ZEROS);
    }

    fn admin(&mut self, _: Time, request: Request<'_>) -> Outcome {
        request.check_namespace()?;
        request.reply(describe::geometry(self.nand.profile()).as_bytes())?;
        Ok(0)
    }

    fn log_page(&mut self, read: &LogRead<'_>) -> Result<(), Failure> {
        match read.id {
            CHUNK_LOG => describe::chunk_log(&self.nand, self.format, read),
            NOTIFICATION_LOG => self.notifications.read(read),
            id => Err(Failure::invalid_log_page(id)),
        }
    }

    fn feature(&self, id: u8) -> Result<u32, Failure> {
        match id {
            feature::ERROR_RECOVERY => Ok(self.error_recovery),
            MEDIA_FEEDBACK => Ok(self.media_feedback),
            _ => Err(Failure::invalid_feature(id)),
        }
    }

    fn set_feature(&mut self, id: u8, value: u32) -> Result<(), Failure> {
        match id {
            feature::ERROR_RECOVERY => self.error_recovery = value & (feature::DULBE | 0xffff),
            MEDIA_FEEDBACK => self.media_feedback = value & (FEEDBACK_PLAIN | FEEDBACK_VECTOR),
            _ => return Err(Failure::invalid_feature(id)),
        }
        Ok(())
    }

    fn describe(&self, request: Request<'_>) -> Command {
        let run = |lba, count| (self.format.unpack(lba), count);
        let list = |dword, count| -> Vec<_> {
            let lbas = address_list(request, dword).unwrap_or_default();
            lbas.into_iter().map(|lba| run(lba, count)).collect()
        };
        let ((lba, count), chunk_sectors) = (request.extent(), self.nand.geometry().sectors);
        let (op, sectors) = match request.entry.opcode {
            READ => (Op::Read, vec![run(lba, count as u32)]),
            WRITE => (Op::Write, vec![run(lba, count as u32)]),
            DATASET_MANAGEMENT => {
                let extents = request.extents_to_deallocate().unwrap_or_default();
                let runs = extents.into_iter().map(|(lba, count)| run(lba, count));
                (Op::Erase, runs.collect())
            }
            VECTOR_READ => (Op::Read, list(10, 1)),
            VECTOR_WRITE => (Op::Write, list(10, 1)),
            VECTOR_RESET => (Op::Erase, list(10, chunk_sectors)),
            VECTOR_COPY => (Op::Write, list(14, 1)),
            FLUSH => (Op::Flush, Vec::new()),
            _ => (Op::Admin, Vec::new()),
        };
        Command {
            sectors,
            ..Command::new(op)
        }
    }

    fn first_read(&self, entry: &SubmissionEntry) -> Option<SectorAddr> {
        let is_single = entry.halves(12).0 == 0;
        (entry.opcode == READ || entry.opcode == VECTOR_READ && is_single)
            .then(|| self.format.unpack(entry.qword(10)))
    }

    fn submit(&mut self, now: Time, request: Request<'_>, tag: u64) -> Result<Started, Failure> {
        self.start(now, request, tag)
    }

    fn poll(&mut self, now: Time) -> Option<Polled> {
        self.nand.poll(now).map(Polled::from)
    }

    fn next_event(&self) -> Option<Time> {
        self.nand.next_event()
    }

    fn take_async_event(&mut self) -> Option<AsyncEvent> {
        self.notifications.take_event()
    }

    fn health(&self) -> Health {
        Health {
            read_commands: self.read_commands,
            write_commands: self.write_commands,
            ..Health::of(&self.nand)
        }
    }

    fn reset(&mut self) {
        (self.error_recovery, self.media_feedback) = (0, 0);
        self.notifications.announce_unread();
    }

    fn nand(&mut self) -> &mut Nand {
        &mut self.nand
    }
}
