//! Keys, and what a host may ask about them.

use std::cell::Cell;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::base::buffers::Buffers;
use crate::base::cast::to_u8;
use crate::base::units::Nsid;

pub const MAX_KEY_BYTES: usize = 16;
pub const MAX_VALUE_BYTES: usize = 1 << 20;

/// The order is bytewise. The default, which is empty, is below every key and is not one itself.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    FromBytes,
    IntoBytes,
    Immutable,
)]
#[repr(C)]
pub struct Key {
    /// Padded with zeros.
    bytes: [u8; MAX_KEY_BYTES],
    len: u8,
}

impl Key {
    /// `None` unless it has from 1 to [`MAX_KEY_BYTES`] bytes.
    pub fn new(bytes: &[u8]) -> Option<Self> {
        let mut key = Self {
            len: to_u8(bytes.len()),
            ..Self::default()
        };
        key.bytes.get_mut(..bytes.len())?.copy_from_slice(bytes);
        (key.len > 0).then_some(key)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..MAX_KEY_BYTES.min(self.len.into())]
    }

    pub fn padded(&self) -> [u8; MAX_KEY_BYTES] {
        self.bytes
    }
}

/// Without a value it deletes the key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub nsid: Nsid,
    pub key: Key,
    pub value: Option<Vec<u8>>,
}

#[derive(Clone, Copy, Debug)]
pub enum KeyRequest<'a, 'memory> {
    /// Reads as much of a value as fits, and tells its whole size at once.
    Get {
        nsid: Nsid,
        key: Key,
        into: &'a Buffers<'memory>,
        size: &'a Cell<usize>,
    },
    /// Makes all the changes or none. Of two to one key, the later counts.
    Put {
        changes: &'a [Change],
        /// Whether the keys must exist beforehand, or must not.
        must_exist: Option<bool>,
        /// Those that cross the link.
        bytes: usize,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("there is no such key")]
    Absent,
    #[error("the key exists")]
    Exists,
    #[error("there is no room for that; delete some keys")]
    Full,
    #[error("that is more than the drive's buffer holds; send less, or raise kv.buffer")]
    TooLarge,
    #[error("the value cannot be read")]
    Unreadable,
}
