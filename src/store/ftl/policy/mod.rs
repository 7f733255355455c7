//! What sets one FTL apart from another. The mechanisms are shared, and a policy says which of
//! them to use. To try a new one, implement [`Policy`] in a file here and give it a name below.

mod pblk;
mod rail;
mod rail_hc;
mod tinytail;

use crate::media::profile::PolicyName;

pub fn named(name: PolicyName) -> Box<dyn Policy> {
    match name {
        PolicyName::Pblk => Box::new(pblk::Pblk),
        PolicyName::Rail => Box::new(rail::Rail),
        PolicyName::RailHc => Box::new(rail_hc::RailHc::default()),
        PolicyName::Tinytail => Box::new(tinytail::TinyTail),
    }
}

/// A sequence of lines with a write buffer of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    /// The host's writes, and garbage collection's unless the policy keeps those apart.
    Main = 0,
    Cold = 1,
}

impl Stream {
    pub const ALL: [Self; 2] = [Self::Main, Self::Cold];
}

/// Something that keeps a PU from reading for a long time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    HostWrite,
    /// A write with at least one sector that garbage collection moved.
    GcWrite,
    Erase,
}

pub trait Policy: Send {
    /// Whether lines of the main stream carry parity. Cold lines never do.
    fn has_parity(&self) -> bool;

    /// Whether reads are shielded from this work on lines with parity: a stride does one such
    /// thing at a time, and a read of the busy PU is rebuilt from the others.
    fn shields_reads_from(&self, work: Work) -> bool;

    /// Whether garbage collection writes to the cold stream.
    fn separates_gc(&self) -> bool {
        false
    }

    /// How many of the drive's strides the next line of a stream should span.
    fn strides_for(&self, _stream: Stream, strides: usize) -> usize {
        strides
    }

    /// Told of each write. A line holds `line_sectors`, which gives a sense of scale.
    fn observe(&mut self, _host_sectors: u64, _gc_sectors: u64, _line_sectors: u64) {}
}
