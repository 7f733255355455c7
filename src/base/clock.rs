//! The wall clock, for either end of a socket. Everything below those takes time as an argument.

use std::time::Instant;

use super::time::Time;

/// Device time that follows the wall clock.
#[derive(Clone, Copy, Debug)]
pub struct Clock(Instant);

impl Clock {
    /// A clock on which it is now [`Time::ZERO`].
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn now(self) -> Time {
        Time::ZERO + self.0.elapsed()
    }
}
