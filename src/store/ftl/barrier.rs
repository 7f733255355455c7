//! Waiting until all that has happened so far would survive a crash.
//!
//! A flush waits for that. So does the erase of a collected line: its sectors are dead only
//! because of newer writes and trims, and until those are on the NAND it has the last good copies.

use std::collections::VecDeque;

use super::Ftl;
use super::lines::LineKey;
use super::policy::Stream;
use crate::store::DiskError;

#[derive(Clone, Copy, Debug)]
pub enum Waiter {
    Request(u64),
    Erase(LineKey),
}

/// For each stream, who waits for which position, in order.
pub type Barriers = [VecDeque<(u64, Waiter)>; 2];

impl Ftl {
    /// A waiter on the cold stream goes on to wait for the main one.
    pub(super) fn wait_for(&mut self, stream: Stream, waiter: Waiter) {
        let position = self.hurry(stream);
        self.barriers[stream as usize].push_back((position, waiter));
    }

    /// Has everything in the stream written out, and returns the position after it.
    pub(super) fn hurry(&mut self, stream: Stream) -> u64 {
        if stream == Stream::Main {
            self.log_holes();
        }
        let writer = self.writer(stream);
        writer.urgent = writer.ring.head();
        writer.urgent
    }

    /// Makes every barrier wait for what is buffered now as well.
    pub(super) fn rearm_barriers(&mut self) {
        for stream in Stream::ALL {
            if self.stopping || !self.barriers[stream as usize].is_empty() {
                let head = self.hurry(stream);
                self.barriers[stream as usize]
                    .iter_mut()
                    .for_each(|(position, _)| *position = head);
            }
        }
    }

    pub(super) fn pass_barriers(&mut self) {
        for stream in [Stream::Cold, Stream::Main] {
            while let Some(&(position, waiter)) = self.barriers[stream as usize].front()
                && position <= self.writers[stream as usize].ring.durable
            {
                self.barriers[stream as usize].pop_front();
                match waiter {
                    _ if stream == Stream::Cold => self.wait_for(Stream::Main, waiter),
                    Waiter::Request(tag) => self.complete(tag, Ok(())),
                    Waiter::Erase(line) => self.recycle(line),
                }
            }
        }
    }

    pub(super) fn has_waiting_flush(&self) -> bool {
        self.barriers
            .iter()
            .flatten()
            .any(|(_, waiter)| matches!(waiter, Waiter::Request(_)))
    }

    pub(super) fn fail_waiting_flushes(&mut self) {
        for (position, waiter) in std::mem::take(&mut self.barriers[Stream::Main as usize]) {
            match waiter {
                Waiter::Request(tag) => self.complete(tag, Err(DiskError::WriteFailed)),
                Waiter::Erase(_) => {
                    self.barriers[Stream::Main as usize].push_back((position, waiter))
                }
            }
        }
    }
}
