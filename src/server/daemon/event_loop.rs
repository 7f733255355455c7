//! Waiting: for descriptors, for the drive's next deadline, and for the signal to stop.
//!
//! Waking a sleeping thread takes about as long as a NAND read, so the loop polls while requests
//! come thick and fast, and over the last stretch before a deadline. Otherwise it sleeps, and an
//! idle daemon uses no CPU at all. If its peer cannot wake it, it only naps.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::time::Duration;

use event_manager::{EventManager, EventOps, EventSet, Events, MutEventSubscriber, SubscriberOps};
use vmm_sys_util::timerfd::TimerFd;

use crate::base::clock::Clock;
use crate::base::time::{Time, Timing};
use crate::server::service::Service;

/// How long before a deadline the timer is set to go off.
const WAKE_EARLY: Duration = Duration::from_micros(80);
/// How often descriptors are looked at while polling.
const DESCRIPTOR_INTERVAL: Duration = Duration::from_micros(10);
const SHORTEST_SPELL: Duration = Duration::from_micros(20);
const LONGEST_SPELL: Duration = Duration::from_micros(320);

/// A nap lasts this share of the time since the last work, so it adds at most that to a pause.
const PAUSE_PER_NAP: u32 = 8;
const SHORTEST_NAP: Duration = Duration::from_micros(20);
const LONGEST_NAP: Duration = Duration::from_millis(2);

pub struct EventLoop {
    manager: EventManager<Box<dyn MutEventSubscriber>>,
    clock: Clock,
    /// Unlike a timeout, a timerfd is precise and exempt from the thread's timer slack.
    timer: TimerFd,
    /// The deadline that the timer is set for.
    timer_deadline: Option<Time>,
    stopping: Rc<Cell<bool>>,
}

impl EventLoop {
    /// Catches the signals to stop from here on.
    pub fn new(clock: Clock) -> io::Result<Self> {
        let (signals, sender) = UnixStream::pair()?;
        for signal in crate::base::signals::to_stop() {
            signal_hook::low_level::pipe::register(signal, sender.try_clone()?)?;
        }
        let mut event_loop = Self {
            manager: EventManager::new().map_err(io::Error::other)?,
            clock,
            timer: TimerFd::new()?,
            timer_deadline: None,
            stopping: Rc::default(),
        };
        event_loop.add(Wakeups {
            signals,
            timer: event_loop.timer.as_raw_fd(),
            stopping: event_loop.stopping.clone(),
        });
        Ok(event_loop)
    }

    /// Adds something that only needs its descriptors watched.
    pub fn add(&mut self, subscriber: impl MutEventSubscriber + 'static) {
        self.manager.add_subscriber(Box::new(subscriber));
    }

    /// Runs `service` until a signal says to stop, or it `is_over`.
    pub fn run<S: Service + 'static>(
        &mut self,
        service: &Rc<RefCell<S>>,
        mut is_over: impl FnMut(&mut S) -> bool,
    ) -> io::Result<()> {
        self.add(service.clone());
        let mut spell = PollingSpell::default();
        let mut descriptors_due = Time::ZERO;
        let mut deadline = None;
        let is_untimed =
            || (service.borrow_mut()).with_drive(|drive| drive.nand().timing() == Timing::OFF);
        while !self.stopping.get() {
            let busy = service.borrow_mut().work();
            if is_over(&mut service.borrow_mut()) {
                break;
            }
            let now = self.clock.now();
            if busy {
                spell.renew(now, deadline.is_some_and(|deadline| deadline <= now));
            }
            deadline = service.borrow().next_event();
            let polling = busy
                || spell.lasts_at(now)
                || deadline.is_some_and(|deadline| deadline - now <= WAKE_EARLY);

            if !polling && service.borrow_mut().prepare_to_sleep() {
                let nap = ((now - spell.since) / PAUSE_PER_NAP).clamp(SHORTEST_NAP, LONGEST_NAP);
                let after_nap = (service.borrow().needs_polling()).then(|| now + nap + WAKE_EARLY);
                self.set_timer(now, deadline.into_iter().chain(after_nap).min())?;
                self.manager.run().map_err(io::Error::other)?;
            } else if now >= descriptors_due {
                self.manager.run_with_timeout(0).map_err(io::Error::other)?;
                descriptors_due = self.clock.now() + DESCRIPTOR_INTERVAL;
            } else if !busy && ((deadline.is_none() && !spell.follows_deadline) || is_untimed()) {
                // The VMM's thread that delivers our interrupt may be waiting for this very core.
                // A drive that keeps time holds on to it, since it may not get it back soon.
                std::thread::yield_now();
            } else if !busy {
                std::hint::spin_loop();
            }
        }
        Ok(())
    }

    fn set_timer(&mut self, now: Time, deadline: Option<Time>) -> io::Result<()> {
        if std::mem::replace(&mut self.timer_deadline, deadline) == deadline {
            return Ok(());
        }
        match deadline {
            Some(deadline) => Ok(self.timer.reset(deadline - now - WAKE_EARLY, None)?),
            None => Ok(self.timer.clear()?),
        }
    }
}

/// How long to keep polling after the last piece of work: it grows while longer polling would
/// have caught the next one, and shrinks to nothing while it would not.
#[derive(Default)]
struct PollingSpell {
    since: Time,
    length: Duration,
    /// The last work was due to the drive's own deadline, not to the host.
    follows_deadline: bool,
}

impl PollingSpell {
    fn renew(&mut self, now: Time, at_deadline: bool) {
        let gap = now - std::mem::replace(&mut self.since, now);
        self.follows_deadline = at_deadline;
        // The wait for the NAND says nothing of how soon the host sends its next command.
        if at_deadline {
            return;
        }
        if gap > LONGEST_SPELL {
            self.length /= 2;
        } else if gap > self.length {
            self.length = (self.length * 2).clamp(SHORTEST_SPELL, LONGEST_SPELL);
        }
    }

    fn lasts_at(&self, now: Time) -> bool {
        now - self.since < self.length
    }
}

/// The loop's own descriptors.
struct Wakeups {
    signals: UnixStream,
    timer: RawFd,
    stopping: Rc<Cell<bool>>,
}

impl MutEventSubscriber for Wakeups {
    fn init(&mut self, ops: &mut EventOps<'_>) {
        // Edge-triggered, so that the timer never has to be read.
        for fd in [self.signals.as_raw_fd(), self.timer] {
            let events = Events::new_raw(fd, EventSet::IN | EventSet::EDGE_TRIGGERED);
            if let Err(error) = ops.add(events) {
                log::error!("cannot wait for signals and deadlines: {error}");
                self.stopping.set(true);
            }
        }
    }

    fn process(&mut self, events: Events, _: &mut EventOps<'_>) {
        if events.fd() == self.signals.as_raw_fd() {
            self.stopping.set(true);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn polling_grows_to_bridge_short_gaps_and_fades_with_long_ones() {
        let mut spell = PollingSpell::default();
        let mut now = Time::ZERO;
        let mut settle_on = |gap_us| {
            for _ in 0..20 {
                now += Duration::from_micros(gap_us);
                spell.renew(now, false);
            }
            spell.length
        };
        assert_eq!(settle_on(100), Duration::from_micros(160));
        assert_eq!(settle_on(5000), Duration::ZERO);
    }

    #[test]
    fn long_waits_for_the_nand_do_not_shorten_polling() {
        let mut spell = PollingSpell::default();
        let mut now = Time::ZERO;
        for (gap_us, at_deadline) in [(100, false), (5000, true)].repeat(20) {
            now += Duration::from_micros(gap_us);
            spell.renew(now, at_deadline);
        }
        assert_eq!(spell.length, Duration::from_micros(160));
    }
}
