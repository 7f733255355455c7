//! One rule: an effect, a place and a trigger. docs/guides/faults.md describes each key.

use std::fmt;
use std::ops::RangeInclusive;

use serde::{Deserialize, Deserializer, Serialize};

use super::Numbers;
use crate::base::cast::to_u32;
use crate::base::units::{BlockSize, Nsid};
use crate::media::profile::units::Span;
use crate::media::profile::{Geometry, SECTOR_BYTES, SectorAddr};

const MAX_SLOWDOWN: f64 = 1e6;
const MAX_DELAY_NANOS: u64 = 3_600_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Effect {
    UncorrectableRead,
    HighEcc,
    WriteEarlyClose,
    WriteNextUnit,
    EraseFail,
    GrownBad,
    DeadPu,
    SlowPu,
    BitFlips,
    WrongSector,
    PowerCut,
    Status,
    DelayCompletion,
    LoseCompletion,
    FatalStatus,
    IgnoreFlush,
}

/// What a rule can be set on: an operation of the media, or a command of the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "lab", derive(clap::ValueEnum))]
#[serde(rename_all = "kebab-case")]
pub enum Op {
    Read,
    Write,
    Erase,
    Flush,
    Admin,
}

macro_rules! display_as_written {
    ($($name:ty),+) => {$(
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.serialize(f)
            }
        }
    )+};
}
display_as_written!(Effect, Op);

impl Effect {
    /// Whether it happens to a command in the controller, and not to an operation of the media.
    pub fn is_on_commands(self) -> bool {
        use Effect::*;
        matches!(
            self,
            Status | DelayCompletion | LoseCompletion | FatalStatus | IgnoreFlush
        )
    }

    /// What it can be set on, and how many of those it is on unless the rule says otherwise.
    fn ops(self) -> (&'static [Op], usize) {
        use Op::*;
        match self {
            Self::UncorrectableRead | Self::HighEcc | Self::WrongSector => (&[Read], 1),
            Self::WriteEarlyClose | Self::WriteNextUnit => (&[Write], 1),
            Self::EraseFail => (&[Erase], 1),
            Self::BitFlips => (&[Read, Write], 1),
            Self::GrownBad => (&[Write, Erase, Read], 2),
            Self::DeadPu | Self::SlowPu | Self::PowerCut => (&[Read, Write, Erase], 3),
            Self::Status | Self::DelayCompletion | Self::LoseCompletion | Self::FatalStatus => {
                (&[Read, Write, Erase, Flush, Admin], 4)
            }
            Self::IgnoreFlush => (&[Flush, Write, Erase], 3),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub effect: Effect,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub on: Option<Op>,

    #[serde(default, skip_serializing_if = "Numbers::is_all")]
    pub namespace: Numbers,
    #[serde(default, skip_serializing_if = "Numbers::is_all")]
    pub zone: Numbers,
    #[serde(default, skip_serializing_if = "Numbers::is_all")]
    pub group: Numbers,
    #[serde(default, skip_serializing_if = "Numbers::is_all")]
    pub pu: Numbers,
    #[serde(default, skip_serializing_if = "Numbers::is_all")]
    pub chunk: Numbers,
    #[serde(default, skip_serializing_if = "Numbers::is_all")]
    pub sector: Numbers,
    #[serde(default, skip_serializing_if = "Numbers::is_all")]
    pub block: Numbers,

    #[serde(skip_serializing_if = "Option::is_none")]
    pub probability: Option<f64>,
    #[serde(
        default,
        deserialize_with = "count",
        skip_serializing_if = "Option::is_none"
    )]
    pub nth: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub after: Option<Span>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub after_erases: Option<u32>,
    #[serde(
        default,
        deserialize_with = "count",
        skip_serializing_if = "Option::is_none"
    )]
    pub times: Option<u64>,

    #[serde(skip_serializing_if = "Option::is_none")]
    pub lasting: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub factor: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bits: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delay: Option<Span>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paired_page: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capacitor_fails: Option<bool>,
}

/// TOML has no larger integer, and no drive counts that far.
fn count<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    let count = Option::<u64>::deserialize(deserializer)?;
    Ok(count.map(|count| count.min(i64::MAX as u64)))
}

/// A key of a rule, and what is wrong with it.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct BadRule {
    pub key: &'static str,
    pub message: String,
}

fn refuse(key: &'static str, advice: impl fmt::Display) -> Result<(), BadRule> {
    let message = format!("`{key}` {advice}");
    Err(BadRule { key, message })
}

fn is_outside<T: PartialOrd>(value: Option<T>, range: RangeInclusive<T>) -> bool {
    value.is_some_and(|value| !range.contains(&value))
}

impl Rule {
    /// The effect everywhere and always.
    pub fn new(effect: Effect) -> Self {
        let table = toml::Table::from_iter([("effect".into(), effect.to_string().into())]);
        table.try_into().expect("every other key is optional")
    }

    pub fn is_on(&self, op: Op) -> bool {
        let (ops, usual) = self.effect.ops();
        self.on.map_or(ops[..usual].contains(&op), |on| on == op)
    }

    pub fn is_for(&self, namespace: Option<Nsid>, zone: Option<u64>) -> bool {
        let has = |numbers: &Numbers, number: Option<u64>| {
            numbers.is_all() || number.is_some_and(|it| numbers.meets(it, 1))
        };
        has(&self.namespace, namespace.map(|it| it.0.into())) && has(&self.zone, zone)
    }

    pub fn has_place_on_nand(&self) -> bool {
        !(self.group.is_all() && self.pu.is_all() && self.chunk.is_all() && self.sector.is_all())
    }

    /// Whether any of the `count` sectors from `at` is in its place.
    pub fn covers(&self, at: SectorAddr, count: u32) -> bool {
        self.chunk.meets(at.chunk.chunk.into(), 1)
            && self.pu.meets(at.chunk.pu.into(), 1)
            && self.group.meets(at.chunk.group.into(), 1)
            && self.sector.meets(at.sector.into(), count.into())
    }

    /// How often it may fire. What stops the whole drive happens once unless the rule says more.
    pub fn limit(&self) -> u64 {
        let once =
            self.nth.is_some() || matches!(self.effect, Effect::PowerCut | Effect::FatalStatus);
        self.times.unwrap_or(if once { 1 } else { u64::MAX })
    }

    pub fn check(&self, geometry: &Geometry) -> Result<(), BadRule> {
        self.check_place(geometry)?;
        self.check_settings()?;
        let (effect, ops) = (self.effect, self.effect.ops().0);
        if self.on.is_some_and(|on| !ops.contains(&on)) {
            let choices = ops.iter().map(Op::to_string).collect::<Vec<_>>().join(", ");
            let advice = format!("does not suit {effect}: use {choices}, or leave it out");
            return refuse("on", advice);
        }
        if let Some(chance) = self.probability.filter(|it| !(0.0..=1.0).contains(it)) {
            let advice = format!("is {chance}: it must be from 0 to 1, such as 0.05 for 5%");
            return refuse("probability", advice);
        }
        for (key, count) in [("nth", self.nth), ("times", self.times)] {
            if count == Some(0) {
                return refuse(key, "is 0: it must be 1 or more");
            }
        }
        Ok(())
    }

    fn check_place(&self, geometry: &Geometry) -> Result<(), BadRule> {
        let (first, last) = (Nsid::FIRST, Nsid::MAX);
        let is_beyond = self.namespace.highest() > Some(last.0.into());
        if is_beyond || !self.namespace.is_all() && self.namespace.meets(0, 1) {
            return refuse("namespace", format!("must be from {first} to {last}"));
        }
        // That covers the gaps between zones too.
        let most_blocks = geometry.total_sectors() * u64::from(BlockSize::Small.per_sector());
        for (key, numbers, count) in [
            ("group", &self.group, geometry.groups.into()),
            ("pu", &self.pu, geometry.pus.into()),
            ("chunk", &self.chunk, geometry.chunks.into()),
            ("sector", &self.sector, geometry.sectors.into()),
            ("zone", &self.zone, geometry.total_chunks() as u64),
            ("block", &self.block, most_blocks),
        ] {
            let (highest, last) = (numbers.highest().unwrap_or(0), count - 1);
            if highest > last {
                let advice = format!("{highest} is outside the drive: use 0 to {last}");
                return refuse(key, advice);
            }
        }
        let on_commands = self.effect.is_on_commands();
        if !on_commands && !self.block.is_all() {
            let advice = "is for controller effects: place this one by group, pu, chunk and sector";
            return refuse("block", advice);
        }
        if on_commands && self.after_erases.is_some() {
            return refuse("after_erases", "is for media effects: use `after` or `nth`");
        }
        Ok(())
    }

    /// The keys that belong to one effect each.
    fn check_settings(&self) -> Result<(), BadRule> {
        use Effect::*;
        let (effect, has_delay) = (self.effect, self.delay.is_some());
        for (key, owner, given, example) in [
            ("lasting", UncorrectableRead, self.lasting.is_some(), None),
            ("paired_page", PowerCut, self.paired_page.is_some(), None),
            (
                "capacitor_fails",
                PowerCut,
                self.capacitor_fails.is_some(),
                None,
            ),
            ("bits", BitFlips, self.bits.is_some(), None),
            ("factor", SlowPu, self.factor.is_some(), Some("10")),
            ("status", Status, self.status.is_some(), Some("0x4006")),
            ("delay", DelayCompletion, has_delay, Some("\"5ms\"")),
        ] {
            if given && owner != effect {
                return refuse(key, format!("belongs to {owner}, not {effect}: remove it"));
            }
            if let Some(example) = example.filter(|_| !given && owner == effect) {
                return refuse(key, format!("is needed by {owner}: add {key} = {example}"));
            }
        }
        let sector_bits = to_u32(8 * SECTOR_BYTES);
        if is_outside(self.bits, 1..=sector_bits) {
            return refuse("bits", format!("must be from 1 to {sector_bits}"));
        }
        if is_outside(self.factor, 1.0..=MAX_SLOWDOWN) {
            return refuse("factor", format!("must be from 1 to {MAX_SLOWDOWN}"));
        }
        if is_outside(self.status, 1..=0x7fff) {
            return refuse("status", "must be from 0x1 to 0x7fff, as Linux prints it");
        }
        if self.delay.is_some_and(|span| span.nanos > MAX_DELAY_NANOS) {
            return refuse("delay", "must be at most 3600s; or use lose-completion");
        }
        Ok(())
    }
}

/// As an inline TOML table, which `ocssd ctl add` takes.
impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        toml::Value::try_from(self).map_err(|_| fmt::Error)?.fmt(f)
    }
}
