//! Write and reset failures, which become ordinary rules. Rules add up where lines override each
//! other, so the drive is first cut into places that no line covers only in part.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

use super::MAX_STEPS;
use super::line::{CHUNK, GROUP, Key, PU, SECTOR, lines};
use crate::base::input::{InputError, Source};
use crate::media::faults::{Effect, MAX_RULES, Numbers, Plan, Rule};
use crate::media::profile::Geometry;

const WRITE_PERCENT: Key = ["prob", "writefail_prob"];
const RESET_PERCENT: Key = ["prob", "resetfail_prob"];

pub fn write_failures(source: &Source, geometry: &Geometry) -> Result<Plan, InputError> {
    let keys = [GROUP, PU, CHUNK, SECTOR, WRITE_PERCENT];
    plan(source, geometry, &keys, Effect::WriteEarlyClose)
}

pub fn reset_failures(source: &Source, geometry: &Geometry) -> Result<Plan, InputError> {
    let keys = [GROUP, PU, CHUNK, RESET_PERCENT];
    plan(source, geometry, &keys, Effect::EraseFail)
}

/// What a line says.
struct Odds {
    /// Groups, PUs, chunks and sectors: of each one, or all.
    place: [Range<u32>; 4],
    percent: u32,
}

/// The last of the keys is the percentage, and the others are the address.
fn plan(
    source: &Source,
    geometry: &Geometry,
    keys: &[Key],
    effect: Effect,
) -> Result<Plan, InputError> {
    let (parts, percent_key) = (keys.len() - 1, keys[keys.len() - 1]);
    let mut all = Vec::new();
    for line in lines(source, keys) {
        let line = line?;
        let [groups, pus, chunks] = line.chunks(geometry)?;
        let sectors = match keys.contains(&SECTOR) {
            true => line.part(SECTOR, geometry.sectors)?,
            false => 0..geometry.sectors,
        };
        let percent = line.number(percent_key, 100)?;
        all.push(Odds {
            place: [groups, pus, chunks, sectors],
            percent: percent.ok_or_else(|| line.missing(percent_key, "100"))?,
        });
    }
    let counts = [
        geometry.groups,
        geometry.pus,
        geometry.chunks,
        geometry.sectors,
    ];
    let mut cutter = Cutter {
        counts: &counts[..parts],
        blank: Rule::new(effect),
        rules: Vec::new(),
        steps: 0,
    };
    cutter.cut(&all.iter().collect::<Vec<_>>(), &[]).ok_or_else(|| {
        let advice = format!(
            "the lines name more than {MAX_RULES} places with odds of their own, or cross too many \
             wildcards; merge some with *, or use ranges in a --faults plan"
        );
        source.error_at(None, advice)
    })?;
    Ok(Plan {
        seed: None,
        rules: cutter.rules,
    })
}

struct Cutter<'a> {
    /// How many there are of each part of an address.
    counts: &'a [u32],
    blank: Rule,
    rules: Vec<Rule>,
    steps: usize,
}

impl Cutter<'_> {
    /// Makes the rules within `place`, which has the first parts of an address. `lines` are those
    /// that cover it, in the file's order. `None` if that is too much.
    fn cut(&mut self, lines: &[&Odds], place: &[Numbers]) -> Option<()> {
        let part = place.len();
        let mut named = BTreeMap::<u32, Vec<usize>>::new();
        let mut wild = Vec::new();
        for (index, line) in lines.iter().enumerate() {
            match &line.place[part] {
                only if only.len() == 1 => named.entry(only.start).or_default().push(index),
                _ => wild.push(index),
            }
        }
        let rest = gaps(named.keys().copied(), self.counts[part]);
        let singles = (named.into_iter()).map(|(only, own)| (vec![span(only..only + 1)], own));
        let mut certain = Vec::new();
        for (ranges, mut covering) in singles.chain([(rest, Vec::new())]) {
            covering.extend(&wild);
            covering.sort_unstable();
            self.steps += covering.len();
            let covering: Vec<_> = covering.iter().map(|&index| lines[index]).collect();
            match covering.last() {
                _ if self.steps > MAX_STEPS => return None,
                _ if ranges.is_empty() => {}
                None => {}
                Some(_) if part + 1 < self.counts.len() => {
                    self.cut(&covering, &self.narrowed(place, ranges))?;
                }
                Some(last) if last.percent == 100 => certain.extend(ranges),
                // Each place has its own draw, so these stay apart.
                Some(last) => self.add(place, ranges, last.percent)?,
            }
        }
        self.add(place, certain, 100)
    }

    fn narrowed(&self, place: &[Numbers], ranges: Vec<RangeInclusive<u64>>) -> Vec<Numbers> {
        let numbers = Numbers::among(ranges, self.counts[place.len()].into());
        [place, &[numbers]].concat()
    }

    fn add(
        &mut self,
        place: &[Numbers],
        last: Vec<RangeInclusive<u64>>,
        percent: u32,
    ) -> Option<()> {
        if percent > 0 && !last.is_empty() {
            let mut parts = self.narrowed(place, last).into_iter();
            let [group, pu, chunk, sector] = [(); 4].map(|()| parts.next().unwrap_or_default());
            self.rules.push(Rule {
                group,
                pu,
                chunk,
                sector,
                probability: (percent < 100).then_some(f64::from(percent) / 100.0),
                ..self.blank.clone()
            });
        }
        (self.rules.len() <= MAX_RULES).then_some(())
    }
}

/// The numbers below `count` that are not among the ascending `taken`.
fn gaps(taken: impl Iterator<Item = u32>, count: u32) -> Vec<RangeInclusive<u64>> {
    let mut next = 0;
    let before = |taken: u32| std::mem::replace(&mut next, taken + 1)..taken;
    let gaps = taken.chain([count]).map(before);
    gaps.filter(|gap| !gap.is_empty()).map(span).collect()
}

fn span(range: Range<u32>) -> RangeInclusive<u64> {
    range.start.into()..=(range.end - 1).into()
}
