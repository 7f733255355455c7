//! Commands, after they have completed.

use std::fmt;
use std::time::Duration;

use super::command::Received;
use super::layout::{IN_BOUNDS, Slot};
use super::{Error, Status};
use crate::base::time::Time;
use crate::device::dma::AddressSpace;

/// Tells apart the commands of one [`Host`](super::Host). Later commands have greater IDs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CommandId(pub(super) u64);

/// A completed command. It borrows the driver, whose buffers hold what the drive sent.
pub struct Completion<'a> {
    /// What [`submit`](super::Host::submit) returned.
    pub id: CommandId,
    /// How it went.
    pub status: Status,
    /// Dwords 0 and 1. A vector command has a bit here for each entry that failed.
    pub result: u64,
    /// When it was submitted.
    pub submitted: Time,
    /// When the driver saw it complete. In virtual time that is the very instant.
    pub completed: Time,
    pub(super) slot: Slot,
    pub(super) received: Received,
    pub(super) memory: &'a AddressSpace,
}

impl Completion<'_> {
    /// The time from submission to completion.
    pub fn latency(&self) -> Duration {
        self.completed - self.submitted
    }

    /// Turns any status but success into [`Error::Failed`].
    pub fn success(self) -> Result<Self, Error> {
        let Self { status, result, .. } = self;
        match status {
            Status::SUCCESS => Ok(self),
            _ => Err(Error::Failed { status, result }),
        }
    }

    /// The buffer that the command had for data from the drive.
    pub fn data(&self) -> Vec<u8> {
        self.bytes(self.slot.data(), self.received.data)
    }

    /// No more of it than is needed.
    #[cfg(feature = "lab")]
    pub(crate) fn first_bytes(&self, len: usize) -> Vec<u8> {
        self.bytes(self.slot.data(), self.received.data.min(len))
    }

    /// The buffer that it had for metadata.
    pub fn metadata(&self) -> Vec<u8> {
        self.bytes(self.slot.metadata(), self.received.metadata)
    }

    fn bytes(&self, address: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.memory.read(address, &mut bytes).expect(IN_BOUNDS);
        bytes
    }
}

impl fmt::Debug for Completion<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Completion")
            .field("id", &self.id)
            .field("status", &self.status)
            .field("result", &self.result)
            .field("submitted", &self.submitted)
            .field("completed", &self.completed)
            .finish_non_exhaustive()
    }
}
