//! Asynchronous events (NVMe 5.2).

use std::collections::VecDeque;

use super::Failure;
use super::in_flight::Origin;
use super::spec::{AsyncEvent, Status};

pub const MAX_EVENT_REQUESTS: usize = 4;

/// Matches events with the host's requests for them.
#[derive(Default)]
pub struct AsyncEvents {
    requests: VecDeque<Origin>,
    /// Each event at most once.
    pending: Vec<AsyncEvent>,
    /// Events that mask their kind until the host has read their log page.
    reported: Vec<AsyncEvent>,
}

impl AsyncEvents {
    pub fn request(&mut self, origin: Origin) -> Result<(), Failure> {
        if self.requests.len() == MAX_EVENT_REQUESTS {
            let cause = format_args!("{MAX_EVENT_REQUESTS} requests are already waiting");
            return Err(Failure::new(Status::ASYNC_EVENT_LIMIT, cause));
        }
        self.requests.push_back(origin);
        Ok(())
    }

    /// Takes back the request with this command ID.
    pub fn cancel(&mut self, id: u16) -> Option<Origin> {
        let index = self.requests.iter().position(|origin| origin.id == id)?;
        self.requests.remove(index)
    }

    pub fn raise(&mut self, event: AsyncEvent) {
        if !self.pending.contains(&event) {
            self.pending.push(event);
        }
    }

    /// The host has read `log_page`, and so knows of all that it tells.
    pub fn clear(&mut self, log_page: u8) {
        self.pending.retain(|event| event.log_page != log_page);
        self.reported.retain(|event| event.log_page != log_page);
    }

    /// A request that can be completed, and its event.
    pub fn next(&mut self) -> Option<(Origin, AsyncEvent)> {
        let masked = |kind| self.reported.iter().any(|event| event.kind == kind);
        let index = self.pending.iter().position(|event| !masked(event.kind))?;
        let request = self.requests.pop_front()?;
        let event = self.pending.remove(index);
        self.reported.push(event);
        Some((request, event))
    }
}
