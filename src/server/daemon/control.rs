//! The control socket. It never waits for a client, and answers one request at a turn, so that the
//! drive is served in between.

use std::collections::{HashMap, VecDeque};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::{UnixListener, UnixStream};

use event_manager::{EventOps, EventSet, Events, MutEventSubscriber};

use crate::server::control::{MAX_LINE_BYTES, refusal};

const MAX_CLIENTS: usize = 16;
const READ_BYTES: usize = 16 << 10;

/// `answer` turns the line of a request into that of its reply.
pub struct ControlServer<A> {
    listener: UnixListener,
    clients: HashMap<RawFd, Client>,
    answer: A,
}

impl<A: FnMut(&[u8]) -> String> ControlServer<A> {
    /// `listener` must be non-blocking.
    pub fn new(listener: UnixListener, answer: A) -> Self {
        Self {
            listener,
            clients: HashMap::new(),
            answer,
        }
    }

    fn accept(&mut self, ops: &mut EventOps<'_>) -> io::Result<()> {
        let (mut stream, _) = self.listener.accept()?;
        stream.set_nonblocking(true)?;
        if self.clients.len() == MAX_CLIENTS {
            let message = format!("{MAX_CLIENTS} clients are connected already: close one");
            return stream.write_all(refusal(&message).as_bytes());
        }
        (ops.add(Events::new(&stream, EventSet::IN))).map_err(io::Error::other)?;
        self.clients.insert(stream.as_raw_fd(), Client::new(stream));
        Ok(())
    }
}

impl<A: FnMut(&[u8]) -> String> MutEventSubscriber for ControlServer<A> {
    fn init(&mut self, ops: &mut EventOps<'_>) {
        if let Err(error) = ops.add(Events::new(&self.listener, EventSet::IN)) {
            log::error!("cannot wait for control clients: {error}");
        }
    }

    fn process(&mut self, events: Events, ops: &mut EventOps<'_>) {
        let fd = events.fd();
        if fd == self.listener.as_raw_fd() {
            if let Err(error) = self.accept(ops) {
                log::debug!("lost a control client: {error}");
            }
        } else if let Some(client) = self.clients.get_mut(&fd) {
            let interest = client.take_turn(&mut self.answer);
            if interest.is_none_or(|set| ops.modify(Events::new_raw(fd, set)).is_err()) {
                let _ = ops.remove(Events::empty_raw(fd));
                self.clients.remove(&fd);
            }
        }
    }
}

/// Nothing is read from a client while it has a request or a reply waiting, so neither piles up.
struct Client {
    stream: UnixStream,
    /// Read, and not yet looked at.
    received: VecDeque<u8>,
    line: Vec<u8>,
    /// The rest of a line that was refused for its length is passed over.
    skipping: bool,
    has_ended: bool,
    reply: VecDeque<u8>,
}

impl Client {
    fn new(stream: UnixStream) -> Self {
        Self {
            stream,
            received: VecDeque::new(),
            line: Vec::new(),
            skipping: false,
            has_ended: false,
            reply: VecDeque::new(),
        }
    }

    /// Returns what to wait for next, or `None` if the client is done with.
    fn take_turn(&mut self, answer: impl FnOnce(&[u8]) -> String) -> Option<EventSet> {
        if self.reply.is_empty() {
            if self.received.is_empty() {
                self.receive();
            }
            let reply = self.next_reply(answer).unwrap_or_default();
            self.reply = reply.into_bytes().into();
        }
        self.send();
        if self.reply.is_empty() && self.received.is_empty() {
            (!self.has_ended).then_some(EventSet::IN)
        } else {
            Some(EventSet::OUT)
        }
    }

    fn receive(&mut self) {
        let mut bytes = [0; READ_BYTES];
        match self.stream.read(&mut bytes) {
            Ok(count @ 1..) => self.received.extend(&bytes[..count]),
            Err(error) if is_passing(&error) => {}
            Ok(_) | Err(_) => {
                self.has_ended = true;
                // The last line needs no end.
                self.received
                    .extend((!self.line.is_empty()).then_some(b'\n'));
            }
        }
    }

    fn next_reply(&mut self, answer: impl FnOnce(&[u8]) -> String) -> Option<String> {
        while let Some(byte) = self.received.pop_front() {
            if self.skipping {
                self.skipping = byte != b'\n';
            } else if byte == b'\n' {
                return Some(answer(&std::mem::take(&mut self.line)));
            } else if self.line.len() < MAX_LINE_BYTES {
                self.line.push(byte);
            } else {
                (self.line, self.skipping) = (Vec::new(), true);
                let limit = MAX_LINE_BYTES >> 20;
                let message = format!("a request may have at most {limit} MiB: split it");
                return Some(refusal(&message));
            }
        }
        None
    }

    fn send(&mut self) {
        if self.reply.is_empty() {
            return;
        }
        match self.stream.write(self.reply.as_slices().0) {
            Ok(count) => drop(self.reply.drain(..count)),
            Err(error) if is_passing(&error) => {}
            // A client that has left without its replies still has its requests carried out.
            Err(_) => self.reply.clear(),
        }
    }
}

fn is_passing(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}
