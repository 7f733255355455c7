//! The built-in FTL, the zones or the keys as a target: behind the NVMe controller, in this process
//! and in virtual time.

use std::collections::{BTreeMap, VecDeque};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};

use super::case::Case;
use super::finding::{Fired, Kind, Trial};
use super::oracle::Oracle;
use super::stage::{IMAGE, Stage, TRACE};
use super::workload::End;
use crate::device::nvme::spec::{ALL_NAMESPACES, admin, log_page};
use crate::drive::{Drive, Startup};
use crate::host::{Command, CommandId, Host, Status};
use crate::media::Media;
use crate::media::image::Existing;
use crate::media::nand::Nand;
use crate::store::ftl::OpenError;

/// In virtual time. Beyond any delay that a rule can add.
const PATIENCE: Duration = Duration::from_secs(7200);
const SANITIZE_POLL: Duration = Duration::from_millis(5);
const ELSEWHERE: &str = "the drive is elsewhere";

/// With a `folder`, leaves the evidence there.
pub fn run<O: Oracle>(case: &Case, folder: Option<&Path>, trial: &mut Trial) -> Result<()> {
    let profile = case.profile()?;
    let mut nand = match folder {
        Some(folder) => Nand::create(
            &folder.join(IMAGE),
            Existing::Keep,
            &profile,
            case.seed,
            &case.table(&profile),
        )?,
        None => case.nand(&profile),
    };
    let view = case.view_in_process().context("it needs a guest")?;
    let mut oracle: Option<O> = None;
    for stage in case.stages() {
        trial.fired.push(Fired::default());
        nand.set_timing(case.timing()?);
        let refused = nand.counters().refused;
        let mut media = Media::new(nand);
        media.add_faults(&stage.plan);
        if let Some(folder) = folder {
            media.trace_to(&stage.make_folder(folder)?.join(TRACE), view, None)?;
        }
        let (mut was_clean, mut early_failures) = (false, 0);
        media = match Drive::try_start(media, Startup::new(view)) {
            Ok(drive) => {
                let new = || Oracle::new(&drive, case.fill);
                let mut boot = Boot {
                    oracle: oracle.get_or_insert_with(new),
                    host: Host::in_process(drive)?,
                    trial,
                };
                // The driver's first reset switches on a drive whose own work has met a cut.
                early_failures = capacitor_failures(&boot.drive()?.media);
                if early_failures > 0 {
                    boot.oracle.lose_buffers();
                }
                was_clean = boot.run(&stage, case.seed)?;
                boot.host.into_drive().context(ELSEWHERE)?.media
            }
            Err(refusal) => {
                if !matches!(refusal.error, OpenError::PowerCut) {
                    trial.find(Kind::Stopped, 1, refusal.error);
                }
                refusal.media
            }
        };
        trial.boot().rules = media.faults.armed().iter().map(|it| it.fired).collect();
        if capacitor_failures(&media) > early_failures {
            oracle.iter_mut().for_each(Oracle::lose_buffers);
        }
        nand = media.nand;
        if nand.counters().refused > refused {
            let count = nand.counters().refused - refused;
            trial.find(Kind::BrokenRule, count, "the NAND refused an operation");
        }
        if trial.is_over() {
            break;
        }
        oracle.iter_mut().for_each(|it| it.restart(was_clean));
        nand = nand.reopened();
    }
    Ok(())
}

fn capacitor_failures(media: &Media) -> u64 {
    let tallies = media.faults.tallies();
    tallies
        .filter(|it| it.rule.capacitor_fails == Some(true))
        .map(|it| it.fired)
        .sum()
}

struct Boot<'a, O> {
    host: Host,
    oracle: &'a mut O,
    trial: &'a mut Trial,
}

impl<O: Oracle> Boot<'_, O> {
    fn drive(&mut self) -> Result<&mut Drive> {
        self.host.drive().context(ELSEWHERE)
    }

    fn is_powered(&mut self) -> Result<bool> {
        Ok(self.drive()?.is_powered())
    }

    /// Says whether it came to a clean stop.
    fn run(&mut self, stage: &Stage, seed: u64) -> Result<bool> {
        let workload = &stage.workload;
        let mut waiting = VecDeque::from(self.oracle.requests(workload, seed, stage.number));
        let (mut in_flight, mut buffer) = (BTreeMap::new(), Vec::new());
        loop {
            if !self.is_powered()? || self.trial.is_over() {
                return Ok(false);
            }
            let may_start = |next: &O::Request| {
                in_flight.len() < workload.depth as usize
                    && !in_flight.values().any(|other| O::conflict(next, other))
            };
            if in_flight.is_empty() && self.drive()?.is_sanitizing() && !waiting.is_empty() {
                self.host.wait_until(self.host.now() + SANITIZE_POLL)?;
            } else if waiting.front().is_some_and(may_start)
                && let Some(request) = waiting.pop_front()
            {
                self.oracle.submitted(&request);
                let id = self.host.submit(&O::command(&request, &mut buffer))?;
                in_flight.insert(id, request);
            } else if in_flight.is_empty() {
                return self.end(workload.end);
            } else {
                self.await_one(&mut in_flight)?;
                (self.oracle.take_follow_ups().into_iter()).for_each(|it| waiting.push_front(it));
            }
        }
    }

    fn await_one(&mut self, in_flight: &mut BTreeMap<CommandId, O::Request>) -> Result<()> {
        let deadline = self.host.now() + PATIENCE;
        if let Some(done) = self.host.wait_until(deadline)? {
            let request = &in_flight.remove(&done.id).context("a stray completion")?;
            let (status, mut answer) = (done.status, O::answer(request, done));
            if [
                Status::READ_ONLY,
                Status::ZONE_READ_ONLY,
                Status::ZONE_OFFLINE,
            ]
            .contains(&status)
            {
                match self.spare_percent()? {
                    None => return Ok(()),
                    // A disk or a zone may give up once the spare chunks are gone, and only then.
                    Some(0) if status == Status::READ_ONLY => {
                        self.trial.is_worn_out = true;
                        return Ok(());
                    }
                    Some(0) => self.trial.is_worn_out = true,
                    Some(spare) => {
                        answer = Err(format!("{status}, with {spare}% of the spare left"))
                    }
                }
            }
            if status == Status::CAPACITY_EXCEEDED {
                // Without spare chunks, a key-value store shrinks.
                self.trial.is_worn_out |= self.spare_percent()?.is_none_or(|spare| spare == 0);
            }
            self.oracle.completed(request, answer, self.trial);
        } else if self.is_powered()?
            && let Some(oldest) = in_flight.values().next()
        {
            self.trial
                .find(Kind::Hang, 1, format_args!("the {oldest} never completes"));
        }
        Ok(())
    }

    /// `None` if the power has gone.
    fn spare_percent(&mut self) -> Result<Option<u8>> {
        const AVAILABLE_SPARE: usize = 3;
        let read = Command::admin(admin::GET_LOG_PAGE).dword(10, log_page::HEALTH.into());
        let health = self
            .host
            .execute(&read.namespace(ALL_NAMESPACES).receive(4));
        let health = health.and_then(|done| Ok(done.success()?.data()));
        match self.is_powered()? {
            true => Ok(Some(health?[AVAILABLE_SPARE])),
            false => Ok(None),
        }
    }

    fn end(&mut self, end: End) -> Result<bool> {
        let now = self.host.now();
        match end {
            End::PowerCut => {
                self.host.cut_power()?;
                self.trial.boot().end = true;
            }
            End::Stop => {
                if let Err(error) = self.drive()?.stop(now) {
                    let message = format_args!("the stop failed: {error}");
                    self.trial.find(Kind::IoError, 1, message);
                    return Ok(false);
                }
            }
        }
        self.is_powered()
    }
}
