//! Measuring in turns with a baseline, so that what disturbs one disturbs the other.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::base::chance::{Draw, Topic};
use crate::lab::harness::interrupt;
use crate::lab::report::{Section, Series, Style};
use crate::media::profile::SECTOR_BYTES;

/// The sectors that rows without a guest work on: 256 MiB, which no processor's cache holds.
pub const BLOCKS: u32 = 1 << 16;
/// The sectors of the longest vector.
pub const RUN: u32 = 64;
const ROUND: Duration = Duration::from_millis(250);

/// The rates of each round: the daemon's, then the baseline's.
#[derive(Default)]
pub struct Race(pub Vec<[f64; 2]>);

impl Race {
    /// The first round only warms up.
    pub fn run(rounds: usize, mut round: impl FnMut() -> Result<[f64; 2]>) -> Result<Self> {
        round()?;
        let rates = (0..rounds).map(|_| interrupt::check().and_then(|()| round()));
        Ok(Self(rates.collect::<Result<_>>()?))
    }

    /// Adds the two medians, their ratio, and a plot of the rounds.
    pub fn report(&self, section: &mut Section, name: &str, unit: &'static str, baseline: &str) {
        let rates = |side: usize| self.0.iter().map(move |round| round[side]);
        let [own, other] = [0, 1].map(|side| median(rates(side)));
        section.add(name, own, unit, Some(other));
        section.add(&format!("{name}, ratio"), own / other, "x", None);
        let series = |name, side| {
            let rounds = (1..).map(f64::from);
            Series::new(name, Style::Line, rounds.zip(rates(side)))
        };
        let series = vec![series("ocssd", 0), series(baseline, 1)];
        section.chart(name, ["round", unit], series);
    }
}

/// NaN if there are no values.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    match values.len() {
        0 => f64::NAN,
        count => values[(count - 1) / 2].midpoint(values[count / 2]),
    }
}

/// Repeats `pass` for the length of a round. It does `count` things; this returns those per second.
pub fn rate(count: usize, mut pass: impl FnMut() -> Result<()>) -> Result<f64> {
    let (start, mut done) = (Instant::now(), 0);
    while start.elapsed() < ROUND {
        pass()?;
        done += count;
    }
    Ok(done as f64 / start.elapsed().as_secs_f64())
}

/// Every block once, in an order that is random but the same on each call.
pub fn shuffled_blocks() -> Vec<u32> {
    let mut blocks = Vec::from_iter(0..BLOCKS);
    blocks.sort_by_cached_key(|&block| Draw::new(0, Topic::Speed, &[block.into()]).below(u32::MAX));
    blocks
}

/// What `count` blocks from `first` on hold. No two are alike, and none is zeros.
pub fn contents(first: u32, count: u32) -> Vec<u8> {
    let block = |number: u32| (!number).to_le_bytes().repeat(SECTOR_BYTES / 4);
    Vec::from_iter((first..first + count).map(block)).concat()
}

/// A fast answer counts only if it is the right one.
pub fn verify(block: u32, data: &[u8]) -> Result<()> {
    ensure!(data == contents(block, 1), "block {block} read back wrong");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_race_reports_medians_and_leaves_out_its_first_round() {
        let mut rounds = [[900.0, 1.0], [30.0, 8.0], [10.0, 2.0], [12.0, 4.0]].into_iter();
        let race = Race::run(3, || Ok(rounds.next().unwrap())).unwrap();
        let mut section = Section::default();
        race.report(&mut section, "reads", "IOPS", "a loop");
        let mut expected = Section::default();
        expected.add("reads", 12.0, "IOPS", Some(4.0));
        expected.add("reads, ratio", 3.0, "x", None);
        assert_eq!(section.results, expected.results);
    }

    #[test]
    fn a_neighbouring_block_does_not_pass_for_the_right_one() {
        assert!(verify(7, &contents(7, 1)).is_ok());
        assert!(verify(7, &contents(8, 1)).is_err());
    }
}
