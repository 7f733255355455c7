//! One rule: an effect, a place and a trigger. docs/guides/faults.md describes each key.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize};

use super::Numbers;
use crate::base::cast::to_u32;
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
        matches!(
            self,
            Self::Status | Self::DelayCompletion | Self::LoseCompletion | Self::FatalStatus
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

fn require(holds: bool, key: &'static str, message: fmt::Arguments) -> Result<(), BadRule> {
    if holds {
        return Ok(());
    }
    Err(BadRule {
        key,
        message: format!("`{key}` {message}"),
    })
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

    pub fn has_place_on_nand(&self) -> bool {
        ![&self.group, &self.pu, &self.chunk, &self.sector]
            .into_iter()
            .all(Numbers::is_all)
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
        let choices = ops.iter().map(Op::to_string).collect::<Vec<_>>().join(", ");
        let suits = self.on.is_none_or(|on| ops.contains(&on));
        require(
            suits,
            "on",
            format_args!("does not suit {effect}: use {choices}, or leave it out"),
        )?;
        if let Some(chance) = self.probability {
            let advice = format_args!("is {chance}: it must be from 0 to 1, such as 0.05 for 5%");
            require((0.0..=1.0).contains(&chance), "probability", advice)?;
        }
        for (key, count) in [("nth", self.nth), ("times", self.times)] {
            require(
                count != Some(0),
                key,
                format_args!("is 0: it must be 1 or more"),
            )?;
        }
        Ok(())
    }

    fn check_place(&self, geometry: &Geometry) -> Result<(), BadRule> {
        for (key, numbers, count) in [
            ("group", &self.group, geometry.groups.into()),
            ("pu", &self.pu, geometry.pus.into()),
            ("chunk", &self.chunk, geometry.chunks.into()),
            ("sector", &self.sector, geometry.sectors.into()),
            ("block", &self.block, geometry.total_sectors()),
        ] {
            let (highest, last) = (numbers.highest().unwrap_or(0), count - 1);
            require(
                highest <= last,
                key,
                format_args!("{highest} is outside the drive: use 0 to {last}"),
            )?;
        }
        let on_commands = self.effect.is_on_commands();
        require(
            self.block.is_all() || on_commands,
            "block",
            format_args!(
                "is for controller effects: place this one by group, pu, chunk and sector"
            ),
        )?;
        require(
            self.after_erases.is_none() || !on_commands,
            "after_erases",
            format_args!("is for media effects: use `after` or `nth`"),
        )
    }

    /// The keys that belong to one effect each.
    fn check_settings(&self) -> Result<(), BadRule> {
        use Effect::*;
        for (key, owner, given, example) in [
            ("lasting", UncorrectableRead, self.lasting.is_some(), None),
            ("paired_page", PowerCut, self.paired_page.is_some(), None),
            ("bits", BitFlips, self.bits.is_some(), None),
            ("factor", SlowPu, self.factor.is_some(), Some("10")),
            ("status", Status, self.status.is_some(), Some("0x4006")),
            (
                "delay",
                DelayCompletion,
                self.delay.is_some(),
                Some("\"5ms\""),
            ),
        ] {
            let (ours, effect) = (owner == self.effect, self.effect);
            require(
                !given || ours,
                key,
                format_args!("belongs to {owner}, not {effect}: remove it"),
            )?;
            if let Some(example) = example {
                require(
                    given || !ours,
                    key,
                    format_args!("is needed by {owner}: add {key} = {example}"),
                )?;
            }
        }
        let sector_bits = to_u32(8 * SECTOR_BYTES);
        let bits = self
            .bits
            .is_none_or(|bits| (1..=sector_bits).contains(&bits));
        require(
            bits,
            "bits",
            format_args!("must be from 1 to {sector_bits}"),
        )?;
        let factor = self
            .factor
            .is_none_or(|factor| (1.0..=MAX_SLOWDOWN).contains(&factor));
        require(
            factor,
            "factor",
            format_args!("must be from 1 to {MAX_SLOWDOWN}"),
        )?;
        let status = self
            .status
            .is_none_or(|status| (1..=0x7fff).contains(&status));
        require(
            status,
            "status",
            format_args!("must be from 0x1 to 0x7fff, as Linux prints it"),
        )?;
        let delay = self
            .delay
            .is_none_or(|delay| delay.nanos <= MAX_DELAY_NANOS);
        require(
            delay,
            "delay",
            format_args!("must be at most 3600s; or use lose-completion"),
        )
    }
}

/// As an inline TOML table, which `ocssd ctl add` takes.
impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        toml::Value::try_from(self).map_err(|_| fmt::Error)?.fmt(f)
    }
}
