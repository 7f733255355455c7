//! A key-value command, parsed once, with the values that it sends.

use zerocopy::{FromZeros, IntoBytes};

use super::spec::Status;
use super::spec::kv::*;
use super::{Failure, Request};
use crate::base::buffers::Buffers;
use crate::base::units::{ByteCount, Nsid};
use crate::device::dma::Access;
use crate::store::keys::{Change, Key, MAX_KEY_BYTES};

const HEADER_BYTES: usize = size_of::<RecordHeader>();

pub enum KeyCommand {
    /// Into a buffer of this size.
    Retrieve(Key, ByteCount),
    /// From this key on, likewise.
    List(Key, ByteCount),
    Exist(Key),
    Delete(Key),
    /// A Store or a Put.
    Put {
        changes: Vec<Change>,
        must_exist: Option<bool>,
        bytes: usize,
    },
}

fn key_of(padded: &[u8], len: u8) -> Result<Key, Failure> {
    let cause = format_args!("a key has 1 to {MAX_KEY_BYTES} bytes, not {len}");
    let bytes = padded
        .get(..len.into())
        .ok_or_else(|| Failure::invalid_field(cause))?;
    Key::new(bytes).ok_or_else(|| Failure::new(Status::INVALID_KEY_SIZE, cause))
}

fn check_value(bytes: usize, limit: usize) -> Result<(), Failure> {
    let cause = format_args!("a value has at most {limit} bytes, not {bytes}");
    (bytes <= limit)
        .then_some(())
        .ok_or_else(|| Failure::new(Status::INVALID_VALUE_SIZE, cause))
}

fn value_at(data: &Buffers, offset: usize, bytes: usize) -> Vec<u8> {
    let mut value = vec![0; bytes];
    data.read(offset, &mut value);
    value
}

/// The headers of a Put that its buffer holds, each with the offset of its value.
fn headers<'a>(data: &'a Buffers, count: u32) -> impl Iterator<Item = (RecordHeader, usize)> + 'a {
    let mut next = 0;
    (0..count).map_while(move |_| {
        let (mut header, value) = (RecordHeader::new_zeroed(), next + HEADER_BYTES);
        (value <= data.len()).then(|| {
            data.read(next, header.as_mut_bytes());
            next += header.record_bytes();
            (header, value)
        })
    })
}

/// Those of a Put, end to end, even if it is malformed. A trace keeps them.
pub fn headers_as_sent(request: Request<'_>) -> Vec<u8> {
    let len = ByteCount(request.entry.dword(10) as usize);
    let data = request.data_if_any(len, Access::Read).unwrap_or_default();
    Vec::from_iter(headers(&data, request.entry.dword(11)).map(|it| it.0))
        .as_bytes()
        .into()
}

impl KeyCommand {
    pub fn first_key(&self) -> Option<&Key> {
        match self {
            Self::Retrieve(key, _) | Self::List(key, _) | Self::Exist(key) | Self::Delete(key) => {
                Some(key)
            }
            Self::Put { changes, .. } => changes.first().map(|it| &it.key),
        }
    }

    pub fn parse(request: Request<'_>, max_value: usize) -> Result<Self, Failure> {
        let (entry, len) = (request.entry, ByteCount(request.entry.dword(10) as usize));
        let padded = [entry.key.get(), entry.qword(14)].map(u64::to_le_bytes);
        let key = || key_of(padded.as_flattened(), entry.low_byte(11));
        Ok(match entry.opcode {
            RETRIEVE => Self::Retrieve(key()?, len),
            LIST if entry.low_byte(11) == 0 => Self::List(Key::default(), len),
            LIST => Self::List(key()?, len),
            EXIST => Self::Exist(key()?),
            DELETE => Self::Delete(key()?),
            STORE => {
                let (nsid, key) = (request.nsid(), key()?);
                check_value(len.0, max_value)?;
                let must_exist = match entry.dword(11) & (IF_EXISTS | IF_ABSENT) {
                    0 => None,
                    IF_EXISTS => Some(true),
                    IF_ABSENT => Some(false),
                    _ => {
                        return Err(Failure::invalid_field(
                            "a key cannot both exist and be absent",
                        ));
                    }
                };
                let value = Some(value_at(&request.data_if_any(len, Access::Read)?, 0, len.0));
                Self::Put {
                    changes: vec![Change { nsid, key, value }],
                    must_exist,
                    bytes: len.0,
                }
            }
            PUT => Self::Put {
                changes: changes_in(
                    &request.data_if_any(len, Access::Read)?,
                    entry.dword(11),
                    max_value,
                )?,
                must_exist: None,
                bytes: len.0,
            },
            _ => return Err(Failure::invalid_opcode()),
        })
    }
}

fn changes_in(data: &Buffers, count: u32, max_value: usize) -> Result<Vec<Change>, Failure> {
    let too_short = || {
        Failure::invalid_field(format_args!(
            "{} bytes do not hold these {count} records",
            data.len()
        ))
    };
    let change = |(header, offset): (RecordHeader, usize)| {
        let (key, bytes) = (
            key_of(&header.key, header.key_len)?,
            header.value_bytes().unwrap_or(0),
        );
        check_value(bytes, max_value)?;
        if offset + bytes > data.len() {
            return Err(too_short());
        }
        let value = header
            .value_bytes()
            .map(|bytes| value_at(data, offset, bytes));
        Ok(Change {
            nsid: Nsid(header.namespace.get()),
            key,
            value,
        })
    };
    let changes: Vec<_> = headers(data, count).map(change).collect::<Result<_, _>>()?;
    match changes.len() {
        0 if count == 0 => Err(Failure::invalid_field("a Put needs at least one record")),
        found if found < count as usize => Err(too_short()),
        _ => Ok(changes),
    }
}
