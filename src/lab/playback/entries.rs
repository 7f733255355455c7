//! A trace as people think of it: each command together with its faults and its completion.

use std::collections::{BTreeMap, VecDeque};
use std::path::Path;

use crate::base::input::InputError;
use crate::device::nvme::spec::admin::ASYNC_EVENT_REQUEST;
use crate::device::nvme::spec::register::CC_ENABLE;
use crate::media::trace::{Completion, Event, Fault, Reader, Record, Submission, Wire};

pub enum Entry {
    Command(Command),
    /// Anything that is not part of a command.
    Other(Record),
}

pub struct Command {
    pub at: u64,
    pub submission: Submission,
    pub faults: Vec<Fault>,
    /// With its time. A command that was lost, or dropped by a reset, has none.
    pub completion: Option<(u64, Completion)>,
}

impl Command {
    pub fn status(&self) -> Option<u16> {
        self.completion.as_ref().map(|(_, done)| done.status)
    }

    /// A request for an asynchronous event is meant to stay outstanding.
    pub fn has_failed(&self) -> bool {
        let Submission { queue, wire, .. } = &self.submission;
        let awaits_event =
            matches!(wire, Wire::Nvme(it) if (*queue, it.opcode) == (0, ASYNC_EVENT_REQUEST));
        self.status().map_or(!awaits_event, |status| status != 0)
    }

    pub fn latency(&self) -> Option<u64> {
        (self.completion.as_ref()).map(|(at, _)| at.saturating_sub(self.at))
    }
}

/// A command comes out when its fate is known, so memory does not grow with the trace.
pub struct Entries {
    reader: Reader,
    in_flight: BTreeMap<u64, Command>,
    ready: VecDeque<Entry>,
    ended: bool,
}

impl Entries {
    pub fn open(path: &Path) -> Result<Self, InputError> {
        Ok(Self {
            reader: Reader::open(path)?.1,
            in_flight: BTreeMap::new(),
            ready: VecDeque::new(),
            ended: false,
        })
    }

    pub(super) fn next_entry(&mut self) -> Result<Option<Entry>, InputError> {
        while self.ready.is_empty() && !self.ended {
            if let Some(record) = self.reader.next_record()? {
                self.take(record);
            } else {
                self.give_up_commands();
                self.ended = true;
            }
        }
        Ok(self.ready.pop_front())
    }

    fn take(&mut self, Record { at, event }: Record) {
        match event {
            Event::Submit(submission) => {
                let command = Command {
                    at,
                    submission,
                    faults: Vec::new(),
                    completion: None,
                };
                self.in_flight.insert(command.submission.command, command);
            }
            Event::Complete(completion) => {
                if let Some(mut command) = self.in_flight.remove(&completion.command) {
                    command.completion = Some((at, completion));
                    self.ready.push_back(Entry::Command(command));
                }
            }
            Event::Fault(fault) => match fault.command.and_then(|id| self.in_flight.get_mut(&id)) {
                Some(command) => command.faults.push(fault),
                None => self.ready.push_back(Entry::Other(Record { at, event })),
            },
            Event::Polled => {}
            event => {
                if drops_commands(&event) {
                    self.give_up_commands();
                }
                self.ready.push_back(Entry::Other(Record { at, event }));
            }
        }
    }

    fn give_up_commands(&mut self) {
        let commands = std::mem::take(&mut self.in_flight).into_values();
        self.ready.extend(commands.map(Entry::Command));
    }
}

fn drops_commands(event: &Event) -> bool {
    match event {
        Event::Configure { cc, .. } => cc & CC_ENABLE == 0,
        Event::Reset | Event::Activate | Event::Fatal { .. } | Event::Stop => true,
        _ => false,
    }
}
