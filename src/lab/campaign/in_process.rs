//! The built-in FTL as a target: behind its NVMe controller, in this process and in virtual time.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};

use super::case::Case;
use super::finding::{Fired, Kind, Trial};
use super::oracle::Oracle;
use super::stage::{IMAGE, Stage, TRACE};
use super::workload::{End, span};
use crate::device::nvme::spec::log_page;
use crate::drive::Drive;
use crate::host::{CommandId, Host, Status};
use crate::media::Media;
use crate::media::image::Existing;
use crate::media::nand::{Nand, View};
use crate::store::ftl::OpenError;

/// In virtual time. Beyond any delay that a rule can add.
const PATIENCE: Duration = Duration::from_secs(7200);
const ELSEWHERE: &str = "the drive is elsewhere";

/// With a `folder`, leaves the evidence there.
pub fn run<O: Oracle>(case: &Case, folder: Option<&Path>, trial: &mut Trial) -> Result<()> {
    let profile = case.profile()?;
    let mut nand = match folder {
        Some(folder) => Nand::create(&folder.join(IMAGE), Existing::Keep, &profile, case.seed)?,
        None => Nand::in_memory(&profile, case.seed),
    };
    let mut oracle: Option<O> = None;
    for stage in case.stages() {
        trial.fired.push(Fired::default());
        nand.set_timing(case.timing()?);
        let refused = nand.counters().refused;
        let mut media = Media::new(nand);
        media.add_faults(&stage.plan);
        if let Some(folder) = folder {
            media.trace_to(&stage.make_folder(folder)?.join(TRACE), View::Ftl)?;
        }
        let mut was_clean = false;
        media = match Drive::start(media, View::Ftl) {
            Ok(drive) => {
                let new = || Oracle::new(span(case.fill, drive.topology().blocks));
                let mut boot = Boot {
                    oracle: oracle.get_or_insert_with(new),
                    host: Host::in_process(drive)?,
                    trial,
                };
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
        let requests = self.oracle.requests(workload, seed, stage.number);
        let (mut waiting, mut in_flight) = (requests.iter().enumerate(), HashMap::new());
        let mut buffer = Vec::new();
        loop {
            if !self.is_powered()? || self.trial.is_over() {
                return Ok(false);
            }
            if in_flight.len() < workload.depth as usize
                && let Some((index, request)) = waiting.next()
            {
                self.oracle.submitted(request);
                let id = self.host.submit(&O::command(request, &mut buffer))?;
                in_flight.insert(id, index);
            } else if in_flight.is_empty() {
                return self.end(workload.end);
            } else {
                self.await_one(&requests, &mut in_flight)?;
            }
        }
    }

    /// `in_flight` holds indexes into `requests`.
    fn await_one(
        &mut self,
        requests: &[O::Request],
        in_flight: &mut HashMap<CommandId, usize>,
    ) -> Result<()> {
        let deadline = self.host.now() + PATIENCE;
        if let Some(done) = self.host.wait_until(deadline)? {
            let request = &requests[in_flight.remove(&done.id).context("a stray completion")?];
            if done.status == Status::READ_ONLY {
                return self.judge_refusal(request);
            }
            let result = done.success().map_err(|error| error.to_string());
            let answer = result.map(|done| O::answer(request, &done));
            self.oracle.completed(request, answer, self.trial);
        } else if self.is_powered()?
            && let Some(&oldest) = in_flight.values().min()
        {
            let message = format_args!("the {} never completes", requests[oldest]);
            self.trial.find(Kind::Hang, 1, message);
        }
        Ok(())
    }

    /// A disk may turn read-only once it has lost its spare chunks, and only then.
    fn judge_refusal(&mut self, request: &O::Request) -> Result<()> {
        const AVAILABLE_SPARE: usize = 3;
        let health = self.host.log_page(log_page::HEALTH, 0, 4);
        if !self.is_powered()? {
            return Ok(());
        }
        match health?[AVAILABLE_SPARE] {
            0 => self.trial.is_worn_out = true,
            spare => {
                let error = format!("the disk is read-only, with {spare}% of its spare left");
                self.oracle.completed(request, Err(error), self.trial);
            }
        }
        Ok(())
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
