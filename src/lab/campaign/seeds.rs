//! Which seeds a run takes.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const MAX_SEEDS: u64 = 10_000_000;

/// Both ends belong to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seeds {
    first: u64,
    last: u64,
}

impl Seeds {
    pub fn up_to(last: u64) -> Self {
        Self { first: 1, last }
    }

    pub fn first(self) -> u64 {
        self.first
    }

    pub fn iter(self) -> impl Iterator<Item = u64> {
        (self.first..=self.last).take(MAX_SEEDS as usize)
    }

    pub fn spanning(self, other: Self) -> Self {
        Self {
            first: self.first.min(other.first),
            last: self.last.max(other.last),
        }
    }
}

impl FromStr for Seeds {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once("..").unwrap_or(("1", text));
        // TOML's integers are signed.
        let [first, last] = [first, last].map(|end| u64::try_from(end.parse::<i64>().ok()?).ok());
        match (first, last) {
            (Some(first), Some(last)) if first <= last && last - first < MAX_SEEDS => {
                Ok(Self { first, last })
            }
            _ => Err(format!(
                "write a count such as 500, or a range such as 501..1000, of 1 to {MAX_SEEDS} seeds"
            )),
        }
    }
}

impl fmt::Display for Seeds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}..{}", self.first, self.last)
    }
}

/// Every `of`-th seed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shard {
    number: u64,
    of: u64,
}

impl Shard {
    pub fn holds(self, seed: u64) -> bool {
        seed % self.of == self.number % self.of
    }
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.split_once('/').map(|(k, n)| (k.parse(), n.parse())) {
            Some((Ok(number), Ok(of))) if (1..=of).contains(&number) => Ok(Self { number, of }),
            _ => Err("write K/N with K from 1 to N, as in 1/4"),
        }
    }
}
