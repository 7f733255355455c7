//! The value of `--seeds`, which says which seeds a run of a fault campaign takes.
//! Each seed gives one random test.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const MAX_SEEDS: u64 = 10_000_000;

/// A range of seeds, which includes both its ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seeds {
    first: u64,
    last: u64,
}

impl Seeds {
    /// As many seeds from 1 on as a run may have.
    pub const MOST: Self = Self {
        first: 1,
        last: MAX_SEEDS,
    };

    /// Returns the seeds from 1 to `last`.
    pub fn up_to(last: u64) -> Self {
        Self { first: 1, last }
    }

    pub fn first(self) -> u64 {
        self.first
    }

    /// Returns the seeds in order, but at most [`MAX_SEEDS`]. A range that was deserialized from an
    /// earlier run's results has not been checked against that limit.
    pub fn iter(self) -> impl Iterator<Item = u64> {
        (self.first..=self.last).take(MAX_SEEDS as usize)
    }

    /// Returns the smallest range that contains both this one and `other`.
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
        // A failing test's seed is saved in TOML, whose integers are signed.
        let parse = |end: &str| u64::try_from(end.parse::<i64>().ok()?).ok();
        let (first, last) = text.split_once("..").unwrap_or(("1", text));
        match (parse(first), parse(last)) {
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
