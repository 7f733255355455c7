//! The flush of a shutdown. It covers only writes that have completed, so it waits for the requests
//! in flight. It counts as one itself, so there is never a second beside it.

use crate::store::DiskError;

#[derive(Default)]
pub struct Shutdown {
    requests_in_flight: usize,
    owes_flush: bool,
    /// Of the last such flush.
    pub error: Option<DiskError>,
}

impl Shutdown {
    pub fn count_request(&mut self) {
        self.requests_in_flight += 1;
    }

    pub fn count_completion(&mut self) {
        self.requests_in_flight -= 1;
    }

    pub fn begin(&mut self) {
        self.owes_flush = true;
    }

    pub fn take_due_flush(&mut self) -> bool {
        self.requests_in_flight == 0 && std::mem::take(&mut self.owes_flush)
    }
}
