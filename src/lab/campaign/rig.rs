//! Runs a case on its target.

use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use anyhow::{Result, bail};

use super::atomic::Atomics;
use super::blocks::Blocks;
use super::case::{Case, Target};
use super::finding::{Kind, Trial};
use super::guest::Machine;
use super::in_process;
use super::keys::Keys;
use super::zones::Zones;
use crate::lab::harness::{PlatformOptions, interrupt};

/// What cases of one target run on.
pub struct Rig {
    machine: Option<Machine>,
    /// See [`Trial::telling_texts`].
    pub telling_texts: Vec<String>,
}

impl Rig {
    /// Sets up the guest, if cases like this one need it.
    pub fn prepare(case: &Case, options: &PlatformOptions) -> Result<Self> {
        let machine = match case.view_in_process() {
            Some(_) => None,
            None => Some(Machine::prepare(case, options)?),
        };
        // The drive warns of every injected fault.
        if machine.is_none() && std::env::var_os("OCSSD_LOG").is_none() {
            log::set_max_level(log::LevelFilter::Error);
        }
        Ok(Self {
            machine,
            telling_texts: Vec::new(),
        })
    }

    /// Whether a case does the same every time.
    pub fn is_exact(&self) -> bool {
        self.machine.is_none()
    }

    /// If the case fails, its evidence is left in `keep`, which must be new or empty. An error means
    /// that this process was interrupted, or that the evidence could not be kept.
    pub fn run(&self, case: &Case, keep: Option<&Path>) -> Result<Trial> {
        self.run_and_review(case, keep, |trial| !trial.findings.is_empty())
    }

    /// As [`Rig::run`], but `review` sees the trial first, and says whether to leave its evidence.
    pub fn run_and_review(
        &self,
        case: &Case,
        keep: Option<&Path>,
        review: impl FnOnce(&mut Trial) -> bool,
    ) -> Result<Trial> {
        let Some(machine) = &self.machine else {
            let run = match case.target {
                Target::Zoned => in_process::run::<Zones>,
                Target::Kv => in_process::run::<Keys>,
                Target::Atomic => in_process::run::<Atomics>,
                _ => in_process::run::<Blocks>,
            };
            let mut trial = self.judge(|trial| run(case, None, trial));
            // Evidence costs time, and a second run is the same as the first.
            if let (true, Some(keep)) = (review(&mut trial), keep) {
                case.save(keep)?;
                let again = self.judge(|trial| run(case, Some(keep), trial));
                if again.has(Kind::Harness) && !trial.has(Kind::Harness) {
                    bail!("cannot keep the evidence: {}", again.findings[0].message);
                }
            }
            return interrupt::check().map(|()| trial);
        };
        // A guest cannot run without its image and logs.
        let scratch = crate::lab::harness::scratch_dir()?;
        let folder = keep.unwrap_or(scratch.path());
        case.save(folder)?;
        let mut trial = self.judge(|trial| machine.run(case, folder, trial));
        if !review(&mut trial) || interrupt::check().is_err() {
            fs::remove_dir_all(folder)?;
        }
        interrupt::check().map(|()| trial)
    }

    /// Turns an error into a failure of the harness, and a panic into a crash.
    fn judge(&self, run: impl FnOnce(&mut Trial) -> Result<()>) -> Trial {
        let mut trial = Trial {
            telling_texts: self.telling_texts.clone(),
            ..Trial::default()
        };
        match catch_unwind(AssertUnwindSafe(|| run(&mut trial))) {
            Ok(Ok(())) => {}
            Ok(Err(error)) => trial.find(Kind::Harness, 1, format_args!("{error:#}")),
            Err(panic) => {
                let text = (panic.downcast_ref::<String>().map(String::as_str))
                    .or(panic.downcast_ref::<&str>().copied());
                let message = format_args!("ocssd panicked: {}", text.unwrap_or_default());
                trial.find(Kind::Crash, 1, message);
            }
        }
        trial
    }
}
