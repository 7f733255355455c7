//! Logging for what a guest or a socket peer can cause, so that it cannot flood the log.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use crate::Time;

const LINES_PER_WINDOW: u32 = 50;
const WINDOW: Duration = Duration::from_secs(5);

/// Logs a warning at device time `$now`, unless this call site has logged too many lately.
macro_rules! warn_throttled {
    ($now:expr, $($message:tt)+) => {{
        static THROTTLE: $crate::throttle::Throttle = $crate::throttle::Throttle::new();
        if log::log_enabled!(log::Level::Warn) {
            match THROTTLE.admit($now) {
                None => {}
                Some(0) => log::warn!($($message)+),
                Some(dropped) => {
                    log::warn!("{} ({dropped} similar lines dropped)", format_args!($($message)+))
                }
            }
        }
    }};
}
pub(crate) use warn_throttled;

/// The state of one call site.
pub struct Throttle(Mutex<Window>);

struct Window {
    start: Time,
    logged: u32,
    dropped: u64,
}

impl Throttle {
    pub const fn new() -> Self {
        Self(Mutex::new(Window {
            start: Time::ZERO,
            logged: 0,
            dropped: 0,
        }))
    }

    /// If a line may be logged now, how many were dropped since the last one.
    pub fn admit(&self, now: Time) -> Option<u64> {
        let mut window = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if now - window.start >= WINDOW {
            window.start = now;
            window.logged = 0;
        }
        if window.logged == LINES_PER_WINDOW {
            window.dropped += 1;
            return None;
        }
        window.logged += 1;
        Some(std::mem::take(&mut window.dropped))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_off_and_counted_in_the_next_window() {
        let throttle = Throttle::new();
        let admitted = (0..80).filter_map(|_| throttle.admit(Time::ZERO)).count();
        assert_eq!(admitted, 50);
        assert_eq!(throttle.admit(Time::ZERO + WINDOW), Some(30));
        assert_eq!(throttle.admit(Time::ZERO + WINDOW), Some(0));
    }
}
