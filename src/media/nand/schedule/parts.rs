//! What the scheduler keeps track of.

use std::collections::VecDeque;
use std::time::Duration;

use crate::base::time::Time;
use crate::base::units::Nsid;
use crate::media::image::Chunk;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Read,
    Program,
    Erase,
}

/// One use of a PU.
#[derive(Clone, Copy, Debug)]
pub struct Operation {
    /// Orders all operations. A job gives it.
    pub serial: u64,
    pub kind: Kind,
    pub pu: usize,
    /// The chunk's index, and the multi-plane page in it.
    pub page: (usize, u32),
    /// A bit for each plane taking part.
    pub planes: u64,
    pub bytes: usize,
    /// A read: its first sector in the chunk.
    pub sector: u32,
    /// Nanoseconds in the cells, at the profile's own speed.
    pub cell_nanos: f64,
    /// False for data that stays inside the drive.
    pub crosses_link: bool,
    /// A read that may interrupt a program or an erase.
    pub suspends: bool,
    /// A program that is not acknowledged ahead of its end.
    pub fua: bool,
    /// Starts only when the job's earlier operations are done.
    pub after_earlier: bool,
    /// An erase: the record that it replaced, which a power cut may bring back.
    pub replaced: Option<Chunk>,
}

impl Operation {
    /// On one plane, and without data.
    #[inline]
    pub fn new(kind: Kind, pu: usize, page: (usize, u32), plane: u32, cell_nanos: f64) -> Self {
        Self {
            serial: 0,
            kind,
            pu,
            page,
            planes: 1 << plane,
            bytes: 0,
            sector: 0,
            cell_nanos,
            crosses_link: false,
            suspends: false,
            fua: false,
            after_earlier: false,
            replaced: None,
        }
    }
}

/// Whom a job is for, which decides what it pays for beyond its operations.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// A command that passes the controller, and then has its operations done.
    Command,
    /// A command without operations that passes the controller, and its data the link. These
    /// arrive in the order they were sent.
    Arrival { bytes: usize },
    /// A read whose operations start at once, since firmware has chosen them for the PUs as they
    /// are now. Then `bytes` more cross the link, and the controller's time is added.
    Reply { bytes: usize },
    /// The drive's own work needs neither the controller nor the link.
    Internal,
}

/// How far an unfinished operation has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Progress {
    Waiting,
    InCells,
    /// A write that has completed from the register or the buffer.
    Acknowledged,
}

/// A job whose time is up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Finished {
    pub tag: u64,
    pub at: Time,
    /// The longest that one of its operations queued for a PU.
    pub waited: Duration,
}

pub struct Job {
    /// `None` once nobody waits for it.
    pub owner: Option<Nsid>,
    pub tag: u64,
    pub is_internal: bool,
    /// What a [`Cause::Reply`] has left after its operations: bytes, and the controller's time.
    pub reply: Option<(usize, Duration)>,
    pub running: usize,
    pub held_back: VecDeque<Operation>,
    pub waited: Duration,
}

pub struct Task {
    pub operation: Operation,
    /// `None` once a write has been acknowledged ahead of its programming.
    pub job: Option<usize>,
    pub arrived: Time,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Event {
    /// A job has been through the controller or the link, with no operation under way.
    Handled { job: usize },
    /// The task joins its PU's queue.
    Arrived { task: usize },
    /// A read's page is in the page register.
    Sensed { task: usize },
    /// The task's data is across the channel.
    Transferred { task: usize },
    /// A read's data is across the link.
    Delivered { task: usize },
    /// A program or erase ends, unless it has been suspended since this `turn`.
    CellsDone { pu: usize, turn: u64 },
    /// The PU can begin something else.
    Released { pu: usize },
}

/// A program or erase that has the cells.
#[derive(Clone, Copy)]
pub struct Working {
    pub task: usize,
    pub until: Time,
    /// What it had left to do when it was suspended.
    pub suspended: Option<Duration>,
    pub reads_let_ahead: u32,
}

#[derive(Default)]
pub struct Pu {
    pub queue: VecDeque<usize>,
    pub busy: bool,
    pub working: Option<Working>,
    pub turn: u64,
    pub held: Option<HeldPage>,
}

/// The page that a PU has sensed last.
#[derive(Clone, Copy)]
pub struct HeldPage {
    pub page: (usize, u32),
    /// Those that reads have asked for. Their page registers have it.
    pub planes: u64,
    /// The one after those that were read.
    pub next_sector: u32,
    pub copy: PageCopy,
}

/// Whether the controller has all of a page, and not just the sectors that were asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PageCopy {
    None,
    Wanted,
    From(Time),
}

#[derive(Default)]
pub struct Channel {
    pub wire: Shared,
    /// Tasks that an in-order controller has not started yet.
    pub in_order: VecDeque<usize>,
    /// The PUs that have been given work since the ready line was last seen high.
    pub unconfirmed: Vec<usize>,
    /// The last task to start was a read, whose end only that line can tell.
    pub is_reading: bool,
}

/// A read has room in it from joining its PU's queue until its data has left the controller.
#[derive(Default)]
pub struct ReadBuffer {
    pub waiting: VecDeque<usize>,
    pub taken_bytes: u64,
}

/// Something that serves one user at a time.
#[derive(Default)]
pub struct Shared {
    pub free_at: Time,
}

impl Shared {
    /// Books the next turn, and returns its start and end.
    pub fn book(&mut self, now: Time, span: Duration) -> (Time, Time) {
        let start = now.max(self.free_at);
        self.free_at = start + span;
        (start, self.free_at)
    }
}
