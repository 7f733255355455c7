//! `ocssd campaign explore`, which records a workload once and then checks many of the states that
//! a power cut could have left.
//!
//! Each seed draws a *case* from the campaign, as it does for `campaign run`. Of that, only the
//! first boot is run, and without its power cuts. [`seed`] then builds crash states from the boot's
//! write log, and has one guest check them all. The [`Exploration`] counts the states, and groups
//! their *findings*, the things that are wrong in them, by cause. The first state of each group is
//! checked once more in a fresh boot, and explained at the end.

mod report;
mod seed;
mod tally;

use std::fs;
use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

pub use self::seed::Progress;
use self::seed::SeedExplorer;
pub use self::tally::Exploration;
use super::campaign_file::Campaign;
use super::case::Target;
use super::case_runner::CaseRunner;
use super::explain::Explainer;
use super::seeds::Seeds;
use crate::lab::parallel;

/// One run of `campaign explore`.
pub struct Explorer<'a> {
    pub campaign: &'a Campaign,
    pub case_runner: &'a CaseRunner,
    /// The directory for the reports and the findings, which is new or empty.
    pub directory: &'a Path,
    /// The most states of each seed, or `None` for the default.
    pub states: Option<NonZeroUsize>,
    /// The number of seeds that are explored at a time.
    pub jobs: NonZeroUsize,
    /// The time after which no further state is checked.
    pub budget: Option<Duration>,
    pub progress: &'a (dyn Fn(Progress) + Sync),
}

impl Campaign {
    /// Fails unless this campaign can be explored.
    pub fn check_explorable(&self) -> Result<()> {
        let target = self.file.target;
        ensure!(
            target == Target::Filesystem,
            "`explore` checks a file system, or an application on one, and the target of `{}` is \
             `{target}`; use `ocssd campaign run`",
            self.name
        );
        Ok(())
    }
}

impl Explorer<'_> {
    /// Returns an exploration that has checked nothing yet, and makes its directory.
    pub fn begin(&self) -> Result<Exploration> {
        let name = self.directory.display();
        fs::create_dir_all(self.directory).with_context(|| format!("cannot create {name}"))?;
        let is_empty = self.directory.read_dir()?.next().is_none();
        ensure!(is_empty, "{name} is not empty: choose another --out");
        Ok(Exploration::new(self.campaign, self.directory))
    }

    /// Explores the `seeds`, and adds what they show to `exploration`, even if this fails.
    pub fn explore(&self, seeds: Seeds, exploration: &mut Exploration) -> Result<()> {
        let began = Instant::now();
        let tally = Mutex::new(exploration);
        let explorer = SeedExplorer {
            campaign: self.campaign,
            case_runner: self.case_runner,
            guest: self.case_runner.guest().context("the case has no guest")?,
            directory: self.directory,
            states: self.states.map(NonZeroUsize::get),
            deadline: self.budget.and_then(|budget| began.checked_add(budget)),
            tally: &tally,
            progress: self.progress,
        };
        let due = seeds.iter().take_while(|_| explorer.has_time());
        let explored = parallel::for_each(self.jobs, due, |seed| explorer.explore(seed));
        let exploration = tally.into_inner().unwrap_or_else(PoisonError::into_inner);
        exploration.seconds = began.elapsed().as_millis() as f64 / 1e3;
        explored?;
        ensure!(
            exploration.states > 0 || !exploration.findings.is_empty(),
            "no state was checked; give a longer --budget"
        );
        Ok(())
    }

    /// Explains each finding, and then merges those that the same operations bring about.
    pub fn explain(&self, exploration: &mut Exploration) -> Result<()> {
        let explainer = Explainer::automatic(self.case_runner);
        let groups = exploration.findings.iter_mut();
        parallel::for_each(self.jobs, groups, |group| {
            (self.progress)(Progress::Explaining);
            group.explanation = explainer.explain_or_warn(&group.directory)?;
            Ok(())
        })?;
        exploration.merge_alike()
    }
}
