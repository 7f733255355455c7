//! Fewer interrupts for a host that keeps many commands in flight.
//!
//! With its timing off, the drive completes each command before the next is sent, and the guest
//! would pay an interrupt for every one. Completions are still posted at once. Only their interrupt
//! waits for those of the next commands, while those have been seen to come without it.

use std::time::Duration;

use crate::base::time::Time;
use crate::device::nvme::{BitSet, VECTORS};

const MAX_GATHERED: u32 = 8;
const SPARE_PAUSES: u32 = 2;
/// For the next completion. An interrupt that is this old begins no further wait.
const LONGEST_WAIT: Duration = Duration::from_micros(500);
/// Interrupts in a row before two are tried as one. A host at depth 1 loses a wait by each try.
const FIRST_TRY_AFTER: u32 = 1024;
const NEXT_TRY_AFTER: u32 = 128;
/// A guest also pauses for its timer. So a vain wait counts only against this many good ones.
const GOOD_WAITS_PER_VAIN: u32 = 8;
/// Of the old mean against the newest pause.
const MEAN_WEIGHT: u32 = 31;

#[derive(Clone, Copy, Default)]
struct Vector {
    first_held: Time,
    last_posted: Time,
    mean_pause: Duration,
    /// Batches of completions that have had no interrupt, and how many may be so.
    held: u32,
    may_hold: u32,
    /// Interrupts since `may_hold` changed, less the cost of the vain waits.
    streak: u32,
}

impl Vector {
    /// The host may first have to deal with all that the last interrupt brought.
    fn due(&self) -> Time {
        let wait = self.mean_pause * (self.may_hold + SPARE_PAUSES);
        self.last_posted + wait.min(LONGEST_WAIT)
    }

    /// Tells whether to interrupt now.
    fn post(&mut self, now: Time) -> bool {
        let pause = (now - std::mem::replace(&mut self.last_posted, now)).min(LONGEST_WAIT);
        self.mean_pause = (self.mean_pause * MEAN_WEIGHT + pause) / (MEAN_WEIGHT + 1);
        if self.held == 0 {
            self.first_held = now;
        }
        if self.held < self.may_hold && now - self.first_held < LONGEST_WAIT {
            self.held += 1;
            return false;
        }
        (self.held, self.streak) = (0, (self.streak + 1).min(FIRST_TRY_AFTER));
        let needed = match self.may_hold {
            0 => FIRST_TRY_AFTER,
            _ => NEXT_TRY_AFTER,
        };
        if self.streak >= needed && self.may_hold + 1 < MAX_GATHERED {
            (self.may_hold, self.streak) = (2 * self.may_hold + 1, 0);
        }
        true
    }

    fn give_up(&mut self) {
        self.held = 0;
        match self
            .streak
            .min(NEXT_TRY_AFTER)
            .checked_sub(GOOD_WAITS_PER_VAIN)
        {
            Some(left) => self.streak = left,
            None => (self.may_hold, self.streak) = (self.may_hold / 2, 0),
        }
    }
}

pub struct Moderation {
    vectors: [Vector; VECTORS as usize],
    holding: BitSet,
}

impl Default for Moderation {
    fn default() -> Self {
        Self {
            vectors: [Vector::default(); _],
            holding: BitSet::default(),
        }
    }
}

impl Moderation {
    /// The vectors to raise, now that those in `posted` have new completions.
    pub fn pass(&mut self, now: Time, posted: BitSet) -> BitSet {
        let mut raised = BitSet::default();
        for number in posted.iter() {
            let is_raised = self.vectors[usize::from(number)].post(now);
            raised.set(number, is_raised);
            self.holding.set(number, !is_raised);
        }
        for number in self.holding.iter() {
            let vector = &mut self.vectors[usize::from(number)];
            if vector.due() <= now {
                vector.give_up();
                raised.insert(number);
                self.holding.remove(number);
            }
        }
        raised
    }

    pub fn next_event(&self) -> Option<Time> {
        let due = |number| self.vectors[usize::from(number)].due();
        self.holding.iter().map(due).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const COMMANDS: u32 = 100_000;
    const PAUSE: Duration = Duration::from_micros(50);

    /// A host that sends a command after each pause while it has fewer than `depth` that no interrupt
    /// has told it of. Returns the interrupts for each command, and the share of its time in waits.
    fn host(depth: u32) -> (f64, f64) {
        let (mut moderation, mut vector) = (Moderation::default(), BitSet::default());
        vector.insert(1);
        let (mut now, mut untold, mut interrupts) = (Time::ZERO, 0, 0);
        for command in 1..=COMMANDS {
            now += PAUSE;
            untold += 1;
            let mut is_raised = moderation.pass(now, vector).contains(1);
            if !is_raised && (untold == depth || command == COMMANDS) {
                let due = moderation.next_event().unwrap();
                assert!(due - now <= LONGEST_WAIT);
                now = due;
                is_raised = moderation.pass(now, BitSet::default()).contains(1);
                assert!(is_raised);
            }
            if is_raised {
                (untold, interrupts) = (0, interrupts + 1);
            }
        }
        assert_eq!((untold, moderation.next_event()), (0, None));
        let busy = (PAUSE * COMMANDS).div_duration_f64(now - Time::ZERO);
        (f64::from(interrupts) / f64::from(COMMANDS), 1.0 - busy)
    }

    #[test]
    fn a_deep_queue_gets_an_interrupt_for_eight_commands_and_never_waits() {
        let (interrupts, waiting) = host(32);
        assert!((0.125..0.14).contains(&interrupts), "{interrupts}");
        assert!(waiting < 1e-4, "{waiting}");
    }

    #[test]
    fn a_slow_and_steady_host_does_not_keep_an_interrupt_waiting() {
        let (mut vector, mut now, mut oldest) = (Vector::default(), Time::ZERO, None);
        let mut longest = Duration::ZERO;
        for _ in 0..COMMANDS {
            now += Duration::from_micros(400);
            longest = longest.max(now - *oldest.get_or_insert(now));
            oldest.take_if(|_| vector.post(now));
        }
        assert_eq!(longest, Duration::from_micros(800));
    }

    #[test]
    fn a_shallow_queue_loses_little_by_the_tries() {
        // A try costs 2, 5 or 9 pauses, after 1,024, 256 or 512 commands.
        for (depth, most) in [(1, 0.003), (2, 0.025), (3, 0.025), (4, 0.02), (7, 0.02)] {
            let (_, waiting) = host(depth);
            assert!(waiting < most, "depth {depth}: {waiting}");
        }
    }
}
