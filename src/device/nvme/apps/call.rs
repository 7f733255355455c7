//! A host's call, and the calls between apps that it leads to.

use super::imports::Span;
use super::sandbox::Instance;
use crate::base::time::Time;
use crate::base::units::Nsid;
use crate::device::nvme::spec::{Status, SubmissionEntry};
use crate::device::nvme::{Failure, Outcome};

/// Of one command, whichever apps make them.
pub const MAX_REQUESTS: u32 = 4096;
pub const MAX_PRINTS: u32 = 32;
pub const MAX_DEPTH: usize = 8;

/// An app on one SPU, for one namespace. It has its own memory, and takes one call at a time.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seat {
    pub app: u16,
    pub spu: usize,
    pub nsid: Nsid,
}

/// One run of a handler.
pub struct Frame {
    pub seat: Seat,
    pub rpc: u32,
    pub argument: u64,
    /// `None` while it waits for its seat.
    pub instance: Option<Instance>,
    /// What its last import gave, or the fuel that it is short of.
    pub answer: i64,
    pub needs: u64,
    pub input: Vec<u8>,
    pub received: usize,
    pub output: Vec<u8>,
    /// For the output.
    pub room: usize,
    /// Where the app that called it wants the output.
    pub reply_to: u32,
    pub began: Time,
    pub fuel: u64,
    pub prints: Vec<String>,
}

impl Frame {
    pub fn new(
        seat: Seat,
        rpc: u32,
        argument: u64,
        input: Vec<u8>,
        room: usize,
        began: Time,
    ) -> Self {
        Self {
            seat,
            rpc,
            argument,
            instance: None,
            answer: 0,
            needs: 0,
            input,
            received: 0,
            output: Vec::new(),
            room,
            reply_to: 0,
            began,
            fuel: 0,
            prints: Vec::new(),
        }
    }

    pub fn memory(&mut self, span: Span) -> Result<&mut [u8], Failure> {
        let Span { address, bytes } = span;
        self.instance
            .as_mut()
            .and_then(|it| it.memory(span))
            .ok_or_else(|| {
                let cause = format_args!("{bytes} bytes at {address:#x} are outside its memory");
                Failure::new(Status::APP_TRAPPED, cause)
            })
    }
}

/// What a call waits for the drive for.
pub enum Stage {
    Arriving,
    Running,
    /// Its reply is crossing the link.
    Leaving(u32, Vec<u8>),
}

pub struct Call {
    /// The controller's.
    pub tag: u64,
    /// In the trace.
    pub number: u64,
    /// Its rights are those of every app that the call reaches.
    pub sq: u16,
    pub entry: SubmissionEntry,
    pub writes_through: bool,
    pub stage: Stage,
    /// The host's first. Only the last can run.
    pub frames: Vec<Frame>,
    pub fuel_left: u64,
    pub requests: u32,
    pub prints: u32,
    /// An app has reached past the grants. It is told so and goes on, since its state may serve
    /// other queues too, but the command fails.
    pub denial: Option<Failure>,
}

impl Call {
    pub fn nsid(&self) -> Nsid {
        Nsid(self.entry.namespace.get())
    }

    /// Those that the host sends, or has room for.
    pub fn bytes(&self) -> usize {
        self.entry.dword(10) as usize
    }

    pub fn top(&mut self) -> &mut Frame {
        self.frames
            .last_mut()
            .expect("a call has a frame until it leaves")
    }
}

/// A call that is over.
pub struct Finished {
    pub tag: u64,
    pub entry: SubmissionEntry,
    pub outcome: Outcome,
    pub reply: Vec<u8>,
}
