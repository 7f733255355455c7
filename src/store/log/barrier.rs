//! Waiting until all that has happened so far would survive a crash.
//!
//! A flush waits for that. So does the erase of a collected line: its sectors are dead only
//! because of newer writes and trims, and until those are on the NAND it has the last good copies.

use std::collections::VecDeque;

use super::lines::LineKey;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Waiter {
    /// By the user's tag.
    Flush(u64),
    Erase(LineKey),
}

/// Who waits for which position of a stream, in order.
#[derive(Default)]
pub struct Barriers(VecDeque<(u64, Waiter)>);

impl Barriers {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, position: u64, waiter: Waiter) {
        self.0.push_back((position, waiter));
    }

    pub fn move_all_to(&mut self, position: u64) {
        self.0.iter_mut().for_each(|barrier| barrier.0 = position);
    }

    /// The next waiter whose position is durable.
    pub fn pass(&mut self, durable: u64) -> Option<Waiter> {
        self.0.front().filter(|barrier| barrier.0 <= durable)?;
        self.0.pop_front().map(|(_, waiter)| waiter)
    }

    pub fn flushes(&self) -> impl Iterator<Item = u64> {
        self.0.iter().filter_map(|&(_, waiter)| match waiter {
            Waiter::Flush(tag) => Some(tag),
            Waiter::Erase(_) => None,
        })
    }

    pub fn take_flushes(&mut self) -> Vec<u64> {
        let tags = self.flushes().collect();
        (self.0).retain(|(_, waiter)| matches!(waiter, Waiter::Erase(_)));
        tags
    }
}
