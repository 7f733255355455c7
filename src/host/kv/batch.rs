//! The records of one atomic Put.

use zerocopy::IntoBytes;

use super::checked;
use crate::device::nvme::spec::kv::{ALIGNMENT, PUT, RecordHeader};
use crate::host::{Command, Error};
use crate::store::keys::MAX_VALUE_BYTES;

/// Changes that a drive makes all of, or none. Their namespaces must be on the same PUs, and
/// together they may have 2 MiB, with 32 bytes for each record. Of two to one key, the later counts.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    bytes: Vec<u8>,
    records: u32,
    /// The command goes to one of its records' namespaces.
    namespace: u32,
}

impl Batch {
    /// An empty one.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a key's new value.
    pub fn store(&mut self, namespace: u32, key: &[u8], value: &[u8]) -> Result<&mut Self, Error> {
        self.add(namespace, key, Some(value))
    }

    /// Adds the deletion of a key, which need not exist.
    pub fn delete(&mut self, namespace: u32, key: &[u8]) -> Result<&mut Self, Error> {
        self.add(namespace, key, None)
    }

    /// Whether it has no record.
    pub fn is_empty(&self) -> bool {
        self.records == 0
    }

    /// The Put, for a [`Host`](crate::host::Host) that keeps several in flight.
    pub fn command(&self) -> Command<'_> {
        let put = Command::io(PUT).namespace(self.namespace).send(&self.bytes);
        put.dword(10, self.bytes.len() as u32)
            .dword(11, self.records)
    }

    #[cfg(feature = "lab")]
    pub(crate) fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    pub(crate) fn add(
        &mut self,
        namespace: u32,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> Result<&mut Self, Error> {
        let (key, bytes) = (checked(key)?, value.unwrap_or_default());
        if bytes.len() > MAX_VALUE_BYTES {
            let cause = format!(
                "a value has at most {MAX_VALUE_BYTES} bytes, not {}",
                bytes.len()
            );
            return Err(Error::BadCommand(cause));
        }
        self.bytes
            .extend(RecordHeader::new(namespace, &key, value).as_bytes());
        self.bytes.extend(bytes);
        self.bytes
            .resize(self.bytes.len().next_multiple_of(ALIGNMENT), 0);
        (self.records, self.namespace) = (self.records + 1, namespace);
        Ok(self)
    }
}
