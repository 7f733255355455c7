//! The Open-Channel SSD 1.2 namespace: the NAND with its planes, pages and pairs in plain sight.

mod bad_blocks;
mod identity;
mod io;
pub mod spec;

use zerocopy::IntoBytes;

use self::spec::*;
use super::namespace::recovery_time_limit;
use super::spec::IdentifyNamespace;
use super::spec::feature;
use super::spec::io::{FLUSH, READ, WRITE};
use super::vector::address_list;
use super::{
    CommandSet, Failure, Health, LogRead, Namespace, Outcome, Polled, Request, Started, ocssd,
};
use crate::base::time::Time;
use crate::media::faults::{Command, Op};
use crate::media::nand::Nand;

const COMMANDS: CommandSet = CommandSet {
    admin: &[IDENTITY, SET_BAD_BLOCKS, GET_BAD_BLOCKS],
    reading: &[FLUSH, READ, VECTOR_READ],
    writing: &[VECTOR_ERASE, VECTOR_WRITE],
    volatile_cache: false,
};

pub struct Ocssd1 {
    nand: Nand,
    format: PpaFormat,
    /// The time limit, which is only stored.
    error_recovery: u32,
    read_commands: u64,
    write_commands: u64,
}

impl Ocssd1 {
    pub fn new(nand: Nand) -> Self {
        Self {
            format: identity::format(nand.profile()),
            error_recovery: 0,
            read_commands: 0,
            write_commands: 0,
            nand,
        }
    }
}

impl Namespace for Ocssd1 {
    fn command_set(&self) -> &'static CommandSet {
        &COMMANDS
    }

    fn identify(&self, page: &mut IdentifyNamespace) {
        ocssd::identify(page, self.nand.geometry(), self.format.span());
    }

    fn admin(&mut self, _: Time, request: Request<'_>) -> Outcome {
        // liblightnvm on SPDK names no namespace here, and ignores the status.
        if (request.entry.opcode, request.entry.namespace.get()) != (SET_BAD_BLOCKS, 0) {
            request.check_namespace()?;
        }
        match request.entry.opcode {
            GET_BAD_BLOCKS => self.get_bad_blocks(request),
            SET_BAD_BLOCKS => self.set_bad_blocks(request),
            _ => {
                request.reply(identity::identity(self.nand.profile()).as_bytes())?;
                Ok(0)
            }
        }
    }

    fn log_page(&mut self, read: &LogRead<'_>) -> Result<(), Failure> {
        Err(Failure::invalid_log_page(read.id))
    }

    fn feature(&self, id: u8) -> Result<u32, Failure> {
        match id {
            feature::ERROR_RECOVERY => Ok(self.error_recovery),
            _ => Err(Failure::invalid_feature(id)),
        }
    }

    fn set_feature(&mut self, id: u8, value: u32) -> Result<(), Failure> {
        match id {
            feature::ERROR_RECOVERY => self.error_recovery = recovery_time_limit(value)?,
            _ => return Err(Failure::invalid_feature(id)),
        }
        Ok(())
    }

    fn describe(&self, request: Request<'_>) -> Command {
        let (geometry, ws_min) = (self.nand.geometry(), self.nand.profile().rules.ws_min);
        let op = match request.entry.opcode {
            VECTOR_READ => Op::Read,
            VECTOR_WRITE => Op::Write,
            VECTOR_ERASE => Op::Erase,
            READ => return Command::new(Op::Read),
            FLUSH => return Command::new(Op::Flush),
            _ => return Command::new(Op::Admin),
        };
        let run = |bits| match self.format.unpack(bits) {
            ppa if op == Op::Erase => (ppa.block.sector(0), geometry.sectors),
            ppa => (ppa.in_chunk(geometry.planes, ws_min), 1),
        };
        let sectors = address_list(request, 10)
            .unwrap_or_default()
            .into_iter()
            .map(run)
            .collect();
        Command {
            sectors,
            ..Command::new(op)
        }
    }

    fn submit(&mut self, now: Time, request: Request<'_>, tag: u64) -> Result<Started, Failure> {
        match request.entry.opcode {
            // Whatever has completed is on the media already.
            FLUSH => Ok(Started::Done),
            READ => io::read_zeros(request, self.nand.geometry().metadata as usize),
            VECTOR_ERASE | VECTOR_WRITE | VECTOR_READ => self.start_vector(now, request, tag),
            WRITE => {
                self.nand.suggest_an_ftl();
                Err(Failure::invalid_opcode())
            }
            _ => Err(Failure::invalid_opcode()),
        }
    }

    fn poll(&mut self, now: Time) -> Option<Polled> {
        self.nand.poll(now).map(Polled::from)
    }

    fn next_event(&self) -> Option<Time> {
        self.nand.next_event()
    }

    fn health(&self) -> Health {
        Health {
            read_commands: self.read_commands,
            write_commands: self.write_commands,
            ..Health::of(&self.nand)
        }
    }

    fn reset(&mut self) {
        self.error_recovery = 0;
    }

    fn nand(&mut self) -> &mut Nand {
        &mut self.nand
    }
}
