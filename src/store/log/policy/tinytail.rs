//! TinyTail as the RAIL paper uses it for a baseline: no read waits for GC, but
//! one may wait for the host's own writes.

use super::{Policy, Work};

pub struct TinyTail;

impl Policy for TinyTail {
    fn has_parity(&self) -> bool {
        true
    }

    fn shields_reads_from(&self, work: Work) -> bool {
        work != Work::HostWrite
    }
}
