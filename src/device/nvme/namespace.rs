//! What a command set must provide to sit behind the controller.

use super::spec::feature::DULBE;
use super::spec::{AsyncEvent, IdentifyNamespace, SubmissionEntry};
use super::{Failure, Outcome, Request};
use crate::base::buffers::Buffers;
use crate::base::time::Time;
use crate::media::faults::Command;
use crate::media::nand::{ChunkState, Finished, Nand};
use crate::media::profile::{SECTOR_BYTES, SectorAddr};

/// The drive's one namespace. An I/O command moves its data and takes effect in
/// [`submit`](Self::submit); only its completion waits.
pub trait Namespace: Send {
    fn command_set(&self) -> &'static CommandSet;

    /// Fills in a zeroed Identify Namespace page.
    fn identify(&self, page: &mut IdentifyNamespace);

    /// Runs one of [`CommandSet::admin`].
    fn admin(&mut self, now: Time, request: Request<'_>) -> Outcome;

    /// Reads a log page that the controller does not know.
    fn log_page(&mut self, read: &LogRead<'_>) -> Result<(), Failure>;

    /// Gets a feature that the controller does not know.
    fn feature(&self, id: u8) -> Result<u32, Failure>;

    fn set_feature(&mut self, id: u8, value: u32) -> Result<(), Failure>;

    /// Whether another I/O command can be taken. If not, there must be a next event.
    fn ready(&self) -> bool {
        true
    }

    /// What an I/O command asks for and where, as far as it can be made out.
    fn describe(&self, request: Request<'_>) -> Command;

    /// The sector that a waiting command, which may be anything, will read first, if its entry
    /// alone tells. Only speed depends on this.
    fn first_read(&self, _entry: &SubmissionEntry) -> Option<SectorAddr> {
        None
    }

    /// Starts an I/O command. An error completes it at once.
    fn submit(&mut self, now: Time, request: Request<'_>, tag: u64) -> Result<Started, Failure>;

    /// A command whose time has come.
    fn poll(&mut self, now: Time) -> Option<Polled>;

    /// When [`poll`](Self::poll) next has something to do.
    fn next_event(&self) -> Option<Time>;

    /// An event that has come up since the last call.
    fn take_async_event(&mut self) -> Option<AsyncEvent> {
        None
    }

    fn health(&self) -> Health;

    /// The controller was reset: features return to their defaults. Commands in flight must still
    /// come out of [`poll`](Self::poll).
    fn reset(&mut self);

    /// The host is about to cut the power. The shutdown is over once there is no next event.
    fn shut_down(&mut self, _now: Time) {}

    /// Why the shutdown that is over has left data that would not survive.
    fn shutdown_failure(&self) -> Option<Failure> {
        None
    }

    /// Switches the drive on again after a power cut. No earlier command comes out of
    /// [`poll`](Self::poll).
    fn restore_power(&mut self, _now: Time) {
        self.nand().restore_power();
    }

    /// The process is ending: stores what is buffered, and syncs the image.
    fn stop(&mut self, _now: Time) -> std::io::Result<()> {
        self.nand().sync()
    }

    fn nand(&mut self) -> &mut Nand;
}

pub struct Polled {
    pub finished: Finished,
    /// A failure that was not known when the command started.
    pub failure: Option<Failure>,
}

impl From<Finished> for Polled {
    fn from(finished: Finished) -> Self {
        Self {
            finished,
            failure: None,
        }
    }
}

/// The commands of a namespace, by opcode.
pub struct CommandSet {
    pub admin: &'static [u8],
    /// I/O commands that leave the blocks as they are. Only these can be aborted.
    pub reading: &'static [u8],
    pub writing: &'static [u8],
    pub volatile_cache: bool,
}

/// The Error Recovery feature of a namespace without DULBE: a time limit, which is only stored.
pub fn recovery_time_limit(value: u32) -> Result<u32, Failure> {
    match value & DULBE {
        0 => Ok(value & 0xffff),
        _ => Err(Failure::invalid_field(
            "this namespace does not offer DULBE",
        )),
    }
}

/// How an I/O command goes on.
pub enum Started {
    /// It has succeeded already.
    Done,
    /// It completes with this outcome when its tag is polled.
    Running(Outcome),
}

/// A namespace's part of the SMART log.
#[derive(Clone, Copy, Debug, Default)]
pub struct Health {
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub read_commands: u64,
    pub write_commands: u64,
    pub media_errors: u64,
    pub power_cuts: u64,
    pub percent_used: u8,
    pub percent_spare: u8,
    pub read_only: bool,
}

impl Health {
    /// What the NAND knows. It counts no commands, and as every chunk is the host's to use, the
    /// spare is the share of the chunks that left the factory good and still are.
    pub fn of(nand: &Nand) -> Self {
        let (mut shipped, mut good, mut erases) = (0, 0, 0);
        for chunk in nand.chunks().iter().filter(|chunk| !chunk.is_factory_bad()) {
            shipped += 1;
            good += u64::from(chunk.state != ChunkState::Offline);
            erases += u64::from(chunk.erase_count);
        }
        let rated_erases = shipped * u64::from(nand.profile().wear.endurance);
        let percent = |part: u64, whole: u64| (part * 100 / whole.max(1)).min(255) as u8;
        let counters = nand.counters();
        Self {
            bytes_read: counters.sectors_read.saturating_mul(SECTOR_BYTES as u64),
            bytes_written: counters.sectors_written.saturating_mul(SECTOR_BYTES as u64),
            media_errors: counters.read_failures + counters.write_failures,
            power_cuts: nand.power_cuts(),
            percent_used: percent(erases, rated_erases),
            percent_spare: percent(good, shipped),
            ..Self::default()
        }
    }
}

/// A Get Log Page command.
pub struct LogRead<'a> {
    pub id: u8,
    pub offset: u64,
    /// The host asked that the event behind this page stay pending.
    pub retain_event: bool,
    pub out: Buffers<'a>,
}

impl LogRead<'_> {
    /// Refuses an offset outside a page of `len` bytes.
    pub fn check_offset(&self, len: u64) -> Result<(), Failure> {
        if self.offset < len {
            return Ok(());
        }
        Err(Failure::invalid_field(format_args!(
            "offset {} is past the {len} bytes of log page {:#04x}",
            self.offset, self.id
        )))
    }

    /// Sends the part of `page` that was asked for, padded with zeros.
    pub fn reply(&self, page: &[u8]) -> Result<(), Failure> {
        self.check_offset(page.len() as u64)?;
        self.out.zero(0, self.out.len());
        self.out.write(0, &page[self.offset as usize..]);
        Ok(())
    }
}
