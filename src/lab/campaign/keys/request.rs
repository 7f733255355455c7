//! The requests of a key-value case, and their commands.

use std::fmt;

use super::history::Value;
use crate::base::chance::{Draw, Topic};
use crate::base::units::SECTOR_BYTES;
use crate::device::nvme::MAX_TRANSFER;
use crate::device::nvme::spec::kv::{DELETE, LIST, PUT, RETRIEVE, STORE};
use crate::device::nvme::spec::{admin, io};
use crate::host::kv::{Batch, parse_list};
use crate::host::{Command, Completion, Status};

/// No value is larger.
pub const MAX_BYTES: usize = 64 * SECTOR_BYTES;

/// One of a case's keys. Each name is in every namespace.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Slot {
    /// Among all of them.
    pub index: usize,
    pub namespace: u32,
    pub name: u16,
}

impl Slot {
    /// The keys have every length from 2 to 16, and sort as their names do.
    pub fn key(self) -> Vec<u8> {
        let mut key = self.name.to_be_bytes().to_vec();
        key.resize(2 + usize::from(self.name) % 15, b'k');
        key
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "key `{}` of namespace {}",
            self.key().escape_ascii(),
            self.namespace
        )
    }
}

pub enum Action {
    Get(Slot),
    /// Each key with its value's length, or `None` to delete it.
    Put(Vec<(Slot, Option<usize>)>),
    Flush(u32),
    List(u32),
    Format(u32),
}

pub struct Request {
    /// Counts through all boots.
    pub number: u64,
    pub action: Action,
}

pub enum Answer {
    Done,
    Full,
    Value(Value),
    Keys(Vec<Vec<u8>>),
}

fn value_of(bytes: &[u8]) -> Value {
    Some((bytes.len(), crc32fast::hash(bytes)))
}

impl Request {
    fn content(&self, slot: Slot, len: usize) -> Vec<u8> {
        let first = u64::from(
            Draw::new(self.number, Topic::Campaign, &[slot.index as u64]).below(u32::MAX),
        ) << 16
            | 1;
        let words =
            (1..=len.div_ceil(8) as u64).map(|it| first.wrapping_mul(2 * it + 1).to_le_bytes());
        let mut bytes = Vec::from_iter(words).into_flattened();
        bytes.truncate(len);
        bytes
    }

    pub fn changes(&self) -> &[(Slot, Option<usize>)] {
        match &self.action {
            Action::Put(changes) => changes,
            _ => &[],
        }
    }

    /// What it gives each key.
    pub fn values(&self) -> Vec<(usize, Value)> {
        let value = |&(slot, len): &(Slot, Option<usize>)| {
            (
                slot.index,
                len.and_then(|it| value_of(&self.content(slot, it))),
            )
        };
        self.changes().iter().map(value).collect()
    }

    pub fn command<'a>(&self, buffer: &'a mut Vec<u8>) -> Command<'a> {
        let on = |opcode, slot: Slot| {
            Command::io(opcode)
                .namespace(slot.namespace)
                .key(&slot.key())
        };
        let receiving =
            |command: Command<'a>, bytes: usize| command.dword(10, bytes as u32).receive(bytes);
        match (&self.action, self.changes()) {
            (&Action::Get(slot), _) => receiving(on(RETRIEVE, slot), MAX_BYTES),
            (&Action::List(namespace), _) => {
                receiving(Command::io(LIST).namespace(namespace), MAX_TRANSFER)
            }
            (&Action::Flush(namespace), _) => Command::io(io::FLUSH).namespace(namespace),
            (&Action::Format(namespace), _) => Command::admin(admin::FORMAT).namespace(namespace),
            (_, &[(slot, None)]) => on(DELETE, slot),
            (_, &[(slot, Some(len))]) => {
                *buffer = self.content(slot, len);
                on(STORE, slot).dword(10, len as u32).send(buffer)
            }
            (_, changes) => {
                let mut batch = Batch::new();
                for &(slot, len) in changes {
                    let value = len.map(|it| self.content(slot, it));
                    (batch.add(slot.namespace, &slot.key(), value.as_deref()))
                        .expect("it is within the limits");
                }
                *buffer = batch.into_bytes();
                let put = Command::io(PUT).namespace(changes[0].0.namespace);
                put.dword(10, buffer.len() as u32)
                    .dword(11, changes.len() as u32)
                    .send(buffer)
            }
        }
    }

    pub fn answer(&self, completion: &Completion) -> Result<Answer, String> {
        match (&self.action, completion.status) {
            (Action::Get(_), Status::NO_SUCH_KEY) => Ok(Answer::Value(None)),
            (Action::Get(_), Status::SUCCESS) => Ok(Answer::Value(value_of(
                &completion.first_bytes(completion.result as usize),
            ))),
            (Action::List(_), Status::SUCCESS) => (parse_list(&completion.data())
                .map(Answer::Keys))
            .ok_or("the list is cut short".into()),
            (Action::Put(_), Status::CAPACITY_EXCEEDED) => Ok(Answer::Full),
            (_, Status::SUCCESS) => Ok(Answer::Done),
            (_, status) => Err(status.to_string()),
        }
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.action {
            Action::Get(slot) => write!(f, "get of {slot}"),
            Action::Put(changes) => write!(
                f,
                "batch of {} that begins with {}",
                changes.len(),
                changes[0].0
            ),
            Action::Flush(namespace) => write!(f, "flush of namespace {namespace}"),
            Action::List(namespace) => write!(f, "list of namespace {namespace}"),
            Action::Format(namespace) => write!(f, "format of namespace {namespace}"),
        }
    }
}
