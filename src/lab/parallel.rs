//! Divides a list of work among the threads of one machine, or among several machines.

use std::num::NonZeroUsize;
use std::str::FromStr;
use std::sync::{Mutex, PoisonError};

use anyhow::Result;

/// Calls `work` on each of the `items`, on `jobs` threads. After the first error no further item is
/// begun, and that error is returned.
pub fn for_each<T>(
    jobs: NonZeroUsize,
    items: impl Iterator<Item = T> + Send,
    work: impl Fn(T) -> Result<()> + Sync,
) -> Result<()> {
    for_each_with_state(jobs, items, |(): &mut (), item| work(item))
}

/// Does as [`for_each`], and also gives `work` a state that each thread keeps for itself.
pub fn for_each_with_state<S: Default, T>(
    jobs: NonZeroUsize,
    items: impl Iterator<Item = T> + Send,
    work: impl Fn(&mut S, T) -> Result<()> + Sync,
) -> Result<()> {
    let shared = Mutex::new((items, Ok(())));
    let lock = || shared.lock().unwrap_or_else(PoisonError::into_inner);
    let next = || {
        let (items, outcome) = &mut *lock();
        outcome.is_ok().then(|| items.next()).flatten()
    };
    std::thread::scope(|scope| {
        for _ in 0..jobs.get() {
            scope.spawn(|| {
                let mut state = S::default();
                while let Some(item) = next() {
                    if let Err(error) = work(&mut state, item) {
                        let (_, outcome) = &mut *lock();
                        if outcome.is_ok() {
                            *outcome = Err(error);
                        }
                    }
                }
            });
        }
    });
    let (_, outcome) = shared.into_inner().unwrap_or_else(PoisonError::into_inner);
    outcome
}

/// One of several machines' parts of some numbered work, such as a campaign's seeds. Shard K of N
/// has the numbers K, K + N, K + 2N and so on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shard {
    /// The number of this shard, from 1.
    number: u64,
    /// The number of shards.
    count: u64,
}

impl Shard {
    /// Returns true if this shard is the one that does the item with this `number`.
    pub fn contains(self, number: u64) -> bool {
        number % self.count == self.number % self.count
    }
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.split_once('/').map(|(k, n)| (k.parse(), n.parse())) {
            Some((Ok(number), Ok(count))) if (1..=count).contains(&number) => {
                Ok(Self { number, count })
            }
            _ => Err("write K/N with K from 1 to N, as in 1/4"),
        }
    }
}
