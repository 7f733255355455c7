//! Faults as data: the rules in force, and which of them fire. The NAND and the controllers ask
//! here, and carry the effects out themselves.

mod numbers;
mod plan;
pub mod qemu_nvme;
mod rule;
mod tally;

use std::ops::Range;
use std::time::Duration;

pub use self::numbers::Numbers;
pub use self::plan::Plan;
pub use self::rule::{Effect, Op, Rule};
pub use self::tally::{NEVER_FIRED, Tally, unfired};
use crate::base::chance::{Draw, Topic};
use crate::base::throttle::Throttle;
use crate::base::time::Time;
use crate::base::units::Nsid;
use crate::media::profile::units::Span;
use crate::media::profile::{ChunkAddr, SectorAddr, WriteFailure};

pub const MAX_RULES: usize = 10_000;

#[derive(Debug, thiserror::Error)]
#[error("at most {MAX_RULES} rules can be in force: remove some, or merge them with ranges")]
pub struct TooManyRules;

/// An operation that the NAND's rules allow, and that is about to reach the cells.
#[derive(Clone, Copy, Debug)]
pub struct Attempt {
    pub now: Time,
    pub op: Op,
    pub namespace: Nsid,
    pub zone: Option<u64>,
    /// The same for all attempts of one command, which `nth` counts as one.
    pub job: u64,
    pub at: SectorAddr,
    /// Sectors from `at`: one for a read, the whole chunk for an erase.
    pub count: u32,
    pub erase_count: u32,
    /// False for a read that will give filler anyway.
    pub has_data: bool,
}

impl Attempt {
    /// The facts that a rule's probability is a function of.
    fn place(&self) -> [u64; 6] {
        let ChunkAddr { group, pu, chunk } = self.at.chunk;
        let (op, sector) = (self.op as u32, self.at.sector);
        [op, group, pu, chunk, sector, self.erase_count].map(u64::from)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MediaFault {
    /// If `lasting`, every read of the sector fails until its chunk is erased.
    Uncorrectable {
        lasting: bool,
    },
    HighEcc,
    Write(WriteFailure),
    Erase,
    /// A write closes the chunk early, and its next erase fails.
    GrownBad,
    /// Every chunk of the PU goes offline, and its data is lost.
    DeadPu,
    /// This many bits are wrong in what is read or stored, and nothing says so.
    BitFlips(u32),
    /// A read gives another written sector of the chunk, with that sector's OOB bytes.
    WrongSector,
    PowerCut(PowerCut),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PowerCut {
    /// A torn upper page takes its lower page with it, acknowledged or not.
    pub damages_paired_page: bool,
    /// The key-value view loses its buffer.
    pub capacitor_fails: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Verdict {
    pub fault: Option<MediaFault>,
    /// What the time in the cells is multiplied by.
    pub slowdown: f64,
}

impl Verdict {
    pub const HARMLESS: Self = Self {
        fault: None,
        slowdown: 1.0,
    };
}

/// A host's command, as far as rules and traces care.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Command {
    pub op: Op,
    /// As the host gave it, if it names one.
    pub namespace: Option<Nsid>,
    /// The first that it addresses, in a zoned namespace.
    pub zone: Option<u64>,
    /// Runs of sectors on the NAND, if the host addresses it directly.
    pub sectors: Vec<(SectorAddr, u32)>,
    /// Blocks, if it addresses a disk.
    pub blocks: Vec<Range<u64>>,
}

impl Command {
    /// A command without addresses.
    pub fn new(op: Op) -> Self {
        Self {
            op,
            namespace: None,
            zone: None,
            sectors: Vec::new(),
            blocks: Vec::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommandFault {
    /// The command is not carried out, and gets this NVMe status.
    Status(u16),
    /// The command is carried out, and its completion comes this much later.
    Delay(Duration),
    /// The command is carried out, and its completion never comes.
    Lose,
    /// The command is not carried out, and the controller stops until it is reset.
    Fatal,
}

/// A rule in force.
#[derive(Clone, Debug)]
pub struct Armed {
    pub id: u64,
    pub rule: Rule,
    /// Operations that were in its place once its time had come.
    pub matched: u64,
    pub fired: u64,
    pub seed: u64,
    /// Depends on what the rule says and not on its position, so that taking other rules out of
    /// a plan leaves its luck as it was.
    luck: Draw,
    last_job: Option<u64>,
}

impl Armed {
    fn is_due(&self, now: Time, op: Op) -> bool {
        let rule = &self.rule;
        let has_come = |after: Span| now >= Time::ZERO + after.into();
        self.fired < rule.limit() && rule.is_on(op) && rule.after.is_none_or(has_come)
    }

    /// `facts` are what its probability is a function of.
    fn triggers(&self, facts: &[u64]) -> bool {
        let draw = || facts.iter().fold(self.luck, |draw, &fact| draw.and(fact));
        let is_lucky = |chance| draw().fraction() < chance;
        self.matched >= self.rule.nth.unwrap_or(0) && self.rule.probability.is_none_or(is_lucky)
    }
}

/// One time that a rule fired.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Firing {
    pub at: Time,
    pub rule: u64,
    pub effect: Effect,
    pub sector: Option<SectorAddr>,
}

#[derive(Debug, Default)]
pub struct Faults {
    armed: Vec<Armed>,
    last_id: u64,
    /// Kept only for someone who takes them.
    firings: Option<Vec<Firing>>,
    throttle: Throttle,
}

impl Faults {
    /// Puts a checked rule in force, and returns its id. Ids count from 1.
    pub fn add(&mut self, rule: Rule, seed: u64) -> u64 {
        self.last_id += 1;
        let essence = Rule {
            name: None,
            nth: None,
            after: None,
            times: None,
            ..rule.clone()
        };
        let hash = crc32fast::hash(essence.to_string().as_bytes());
        let luck = Draw::new(seed, Topic::FaultRule, &[hash.into()]);
        self.armed.push(Armed {
            id: self.last_id,
            rule,
            matched: 0,
            fired: 0,
            seed,
            luck,
            last_job: None,
        });
        self.last_id
    }

    pub fn check_room_for(&self, more: usize) -> Result<(), TooManyRules> {
        if self.armed.len() + more > MAX_RULES {
            return Err(TooManyRules);
        }
        Ok(())
    }

    pub fn has(&self, id: u64) -> bool {
        self.position(id).is_some()
    }

    pub fn remove(&mut self, id: u64) -> Option<Armed> {
        Some(self.armed.remove(self.position(id)?))
    }

    fn position(&self, id: u64) -> Option<usize> {
        self.armed.binary_search_by_key(&id, |armed| armed.id).ok()
    }

    pub fn clear(&mut self) {
        self.armed.clear();
    }

    pub fn armed(&self) -> &[Armed] {
        &self.armed
    }

    pub fn is_empty(&self) -> bool {
        self.armed.is_empty()
    }

    pub fn tallies(&self) -> impl Iterator<Item = Tally> {
        self.armed.iter().map(|armed| Tally {
            id: armed.id,
            rule: armed.rule.clone(),
            matched: armed.matched,
            fired: armed.fired,
        })
    }

    /// The firings since the last call. The first call begins to keep them, so call it regularly.
    pub fn take_firings(&mut self) -> Vec<Firing> {
        self.firings.replace(Vec::new()).unwrap_or_default()
    }

    /// Slow PUs multiply. Of the other effects, the first rule to trigger has its way.
    pub fn on_media(&mut self, attempt: &Attempt) -> Verdict {
        let mut verdict = Verdict::HARMLESS;
        let Attempt { now, op, at, .. } = *attempt;
        for armed in &mut self.armed {
            let (rule, effect) = (&armed.rule, armed.rule.effect);
            let needs_data = !matches!(effect, Effect::SlowPu | Effect::DeadPu | Effect::PowerCut);
            if effect.is_on_commands()
                || !(rule.covers(at, attempt.count) && armed.is_due(now, op))
                || !rule.is_for(Some(attempt.namespace), attempt.zone)
                || attempt.erase_count < rule.after_erases.unwrap_or(0)
                || (needs_data && !attempt.has_data)
            {
                continue;
            }
            armed.matched += u64::from(armed.last_job.replace(attempt.job) != Some(attempt.job));
            // A cut that went by place would strike again whenever recovery came to that place.
            let triggers = match effect {
                Effect::PowerCut => armed.triggers(&[armed.matched]),
                _ => armed.triggers(&attempt.place()),
            };
            match (triggers, media_fault(&armed.rule)) {
                (true, None) => verdict.slowdown *= armed.rule.factor.unwrap_or(1.0),
                (true, fault) if verdict.fault.is_none() => verdict.fault = fault,
                _ => continue,
            }
            fire(armed, &mut self.firings, &self.throttle, now, Some(at));
        }
        verdict
    }

    /// Whether [`Faults::on_command`] could find anything, so that describing a command is worth it.
    pub fn watches_commands(&self) -> bool {
        let is_on_commands = |armed: &Armed| armed.rule.effect.is_on_commands();
        self.armed.iter().any(is_on_commands)
    }

    pub fn on_command(&mut self, now: Time, command: &Command) -> Option<CommandFault> {
        let is_asked = |effect: Effect| effect.is_on_commands() && effect != Effect::IgnoreFlush;
        command_fault(self.first_to_fire(now, command, is_asked)?)
    }

    /// Whether the drive only pretends to do this flush, or the FUA of this command.
    pub fn ignores_flush(&mut self, now: Time, command: &Command) -> bool {
        let is_asked = |effect| effect == Effect::IgnoreFlush;
        self.first_to_fire(now, command, is_asked).is_some()
    }

    fn first_to_fire(
        &mut self,
        now: Time,
        command: &Command,
        is_asked: fn(Effect) -> bool,
    ) -> Option<&Rule> {
        let mut first = None;
        for armed in &mut self.armed {
            let rule = &armed.rule;
            let on_nand = |&(at, count): &(SectorAddr, u32)| rule.covers(at, count);
            let on_disk = |run: &Range<u64>| rule.block.meets(run.start, run.end - run.start);
            let in_place = (!rule.has_place_on_nand() || command.sectors.iter().any(on_nand))
                && rule.is_for(command.namespace, command.zone)
                && (rule.block.is_all() || command.blocks.iter().any(on_disk));
            if !(is_asked(rule.effect) && in_place && armed.is_due(now, command.op)) {
                continue;
            }
            armed.matched += 1;
            if first.is_none() && armed.triggers(&[armed.matched]) {
                let sector = command.sectors.first().map(|&(at, _)| at);
                fire(armed, &mut self.firings, &self.throttle, now, sector);
                first = Some(&armed.rule);
            }
        }
        first
    }
}

fn fire(
    armed: &mut Armed,
    firings: &mut Option<Vec<Firing>>,
    throttle: &Throttle,
    at: Time,
    sector: Option<SectorAddr>,
) {
    let (rule, effect) = (armed.id, armed.rule.effect);
    armed.fired += 1;
    if armed.fired == 1 {
        let place = sector.map_or(String::new(), |sector| format!(" at {sector}"));
        let line = format_args!("fault rule {rule} ({effect}) fires for the first time{place}");
        throttle.warn(at, line);
    }
    if let Some(firings) = firings {
        firings.push(Firing {
            at,
            rule,
            effect,
            sector,
        });
    }
}

fn media_fault(rule: &Rule) -> Option<MediaFault> {
    Some(match rule.effect {
        Effect::UncorrectableRead => MediaFault::Uncorrectable {
            lasting: rule.lasting.unwrap_or(true),
        },
        Effect::HighEcc => MediaFault::HighEcc,
        Effect::WriteEarlyClose => MediaFault::Write(WriteFailure::EarlyClose),
        Effect::WriteNextUnit => MediaFault::Write(WriteFailure::NextUnit),
        Effect::EraseFail => MediaFault::Erase,
        Effect::GrownBad => MediaFault::GrownBad,
        Effect::DeadPu => MediaFault::DeadPu,
        Effect::BitFlips => MediaFault::BitFlips(rule.bits.unwrap_or(1)),
        Effect::WrongSector => MediaFault::WrongSector,
        Effect::PowerCut => MediaFault::PowerCut(PowerCut {
            damages_paired_page: rule.paired_page.unwrap_or(false),
            capacitor_fails: rule.capacitor_fails.unwrap_or(false),
        }),
        _ => return None,
    })
}

fn command_fault(rule: &Rule) -> Option<CommandFault> {
    match rule.effect {
        Effect::Status => Some(CommandFault::Status(rule.status?.try_into().ok()?)),
        Effect::DelayCompletion => Some(CommandFault::Delay(rule.delay?.into())),
        Effect::LoseCompletion => Some(CommandFault::Lose),
        Effect::FatalStatus => Some(CommandFault::Fatal),
        _ => None,
    }
}

#[cfg(test)]
mod tests;
