//! A drive as an ordinary disk of 4 KiB blocks: what the block transports serve.

pub mod ftl;
mod linear;

pub use self::linear::Linear;
use crate::base::buffers::Buffers;
use crate::base::time::Time;
use crate::media::nand::{Finished, Nand};

/// Blocks are counted in sectors of [`crate::media::profile::SECTOR_BYTES`]. The buffers of a request
/// hold whole blocks, and are touched only while it is submitted.
#[derive(Clone, Copy, Debug)]
pub enum Request<'a, 'memory> {
    Read {
        block: u64,
        into: &'a Buffers<'memory>,
    },
    /// With `durable`, it completes only once it would survive a power cut.
    Write {
        block: u64,
        from: &'a Buffers<'memory>,
        durable: bool,
    },
    /// Makes every completed write and discard survive a power cut.
    Flush,
    /// The blocks read as zeros afterwards. Each extent is a first block and a count, and they may
    /// overlap. See [`Topology::discard_unit`].
    Discard {
        extents: &'a [(u64, u64)],
        durable: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DiskError {
    #[error("the request reaches past the end of the disk")]
    OutOfRange,
    #[error("block {0} cannot be read")]
    Unreadable(u64),
    #[error("the drive is worn out and has turned read-only")]
    ReadOnly,
    #[error("the data could not be stored")]
    WriteFailed,
    #[error("the request breaks a rule of the NAND")]
    BrokeRule,
    #[error("a reset ended the request")]
    Cancelled,
}

impl DiskError {
    /// Tells the errors apart for the log, as a status would.
    pub fn kind(self) -> u16 {
        match self {
            Self::OutOfRange => 0,
            Self::Unreadable(_) => 1,
            Self::ReadOnly => 2,
            Self::WriteFailed => 3,
            Self::BrokeRule => 4,
            Self::Cancelled => 5,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Completion {
    pub finished: Finished,
    pub result: Result<(), DiskError>,
}

/// What a guest is told about a disk, in blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Topology {
    pub blocks: u64,
    /// The smallest write that wastes nothing.
    pub min_write: u32,
    /// A write that keeps every PU busy.
    pub optimal_write: u32,
    /// Discards must be aligned multiples of this.
    pub discard_unit: u32,
}

pub trait Disk: Send {
    fn topology(&self) -> Topology;

    /// Whether the disk has stopped taking writes for good.
    fn is_read_only(&self) -> bool;

    /// How much of its spare capacity is left, from 0 to 100.
    fn spare_percent(&self) -> u8;

    /// While this is false, hold requests back. It changes only in [`Disk::poll`].
    fn ready(&self) -> bool;

    /// Every request, even a refused one, completes exactly once through [`Disk::poll`].
    fn submit(&mut self, now: Time, tag: u64, request: Request);

    /// For a reset: no request that has been submitted changes a block from now on. Those that
    /// were still to do so complete as cancelled.
    fn cancel(&mut self) {}

    /// The next request that was complete by `now`.
    fn poll(&mut self, now: Time) -> Option<Completion>;

    /// When to poll next, which may be at once. A disk has work of its own, so this matters even
    /// with no request in flight.
    fn next_event(&self) -> Option<Time>;

    /// Switches the drive on again after [`Nand::cut_power`] or a fault rule has cut its power.
    /// What was only buffered is gone, and the requests that were in flight never complete.
    fn restore_power(&mut self, now: Time);

    /// Stores all that is buffered, without waiting for modelled time, and syncs the image.
    fn stop(&mut self, now: Time) -> std::io::Result<()>;

    fn nand(&self) -> &Nand;

    fn nand_mut(&mut self) -> &mut Nand;
}
