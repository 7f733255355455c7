//! The result of one test, and the count of many.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use crate::lab::harness::{Ending, Outcome};

/// The result of one run of one test.
#[derive(Debug)]
pub struct Report {
    pub name: String,
    /// The number of this run, from 1, if each test runs several times.
    pub repetition: Option<u32>,
    pub duration: Duration,
    pub verdict: Verdict,
    /// Remarks that fail nothing, such as that a planned fault never happened.
    pub notes: Vec<String>,
    /// The directory in which the test's logs have been kept.
    pub logs: Option<PathBuf>,
}

impl Report {
    /// Returns the test's name, with the number of its run if it has several.
    pub fn title(&self) -> String {
        match self.repetition {
            Some(number) => format!("{} (run {number})", self.name),
            None => self.name.clone(),
        }
    }

    /// Returns the lines that belong below the verdict: what a failure printed, where the logs are,
    /// and the notes.
    pub fn details(&self) -> String {
        let mut text = match &self.verdict {
            Verdict::Failed(failure) => failure.details.clone(),
            _ => String::new(),
        };
        text.extend(
            self.logs
                .iter()
                .map(|logs| format!("logs: {}\n", logs.display())),
        );
        text.extend(self.notes.iter().map(|note| format!("{note}\n")));
        text
    }
}

/// What a test has shown.
#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Passed,
    Failed(Failure),
    /// The test failed for this reason, and the baseline lists it.
    Known(String),
    /// The test cannot run here, for this reason.
    Skipped(String),
    /// The run ended before this test's turn.
    NotRun,
}

/// Why a test failed.
#[derive(Debug, PartialEq, Eq)]
pub struct Failure {
    pub cause: Cause,
    /// What went wrong, in one line.
    pub reason: String,
    /// The parts of the logs that are most likely to explain the failure.
    pub details: String,
}

/// How far a test had come when it failed, which decides what the failure says about the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The test ran, and did not pass.
    Test,
    /// The guest booted, but failed while it made its drives ready for a suite.
    Preparation,
    /// The kernel did not boot, or never found its drives.
    Boot,
    /// QEMU, a daemon or this machine failed, which says nothing about the kernel.
    Harness,
}

impl Failure {
    /// Returns the failure for an error that did not come from the guest, such as a damaged image
    /// or a daemon that would not start.
    pub fn of_harness(error: &anyhow::Error) -> Self {
        Self {
            cause: Cause::Harness,
            reason: format!("{error:#}"),
            details: String::new(),
        }
    }

    /// Returns the failure of a boot that ended with `outcome`. `cause` is what to call it if the
    /// guest has started its script, and the harness is not at fault.
    pub fn of_boot(outcome: &Outcome, cause: Cause, reason: String) -> Self {
        let mut details = quoted("output", &outcome.output_tail());
        if outcome.concerns_kernel() {
            details += &quoted("kernel", &outcome.kernel_report());
        }
        let cause = match outcome.ending {
            _ if outcome.never_started() => Cause::Boot,
            Ending::HarnessFailed(_) => Cause::Harness,
            _ => cause,
        };
        Self {
            cause,
            reason,
            details,
        }
    }
}

/// Returns `text` with `label|` before each line.
pub fn quoted(label: &str, text: &str) -> String {
    let lines = text.lines().map(|line| format!("{label}| {line}\n"));
    lines.collect()
}

/// The number of reports with each verdict.
#[derive(Debug, Default)]
pub struct Tally {
    passed: usize,
    failed: usize,
    known: usize,
    skipped: usize,
    not_run: usize,
}

impl Tally {
    pub fn of(reports: &[Report]) -> Self {
        let mut tally = Self::default();
        for report in reports {
            *match report.verdict {
                Verdict::Passed => &mut tally.passed,
                Verdict::Failed(_) => &mut tally.failed,
                Verdict::Known(_) => &mut tally.known,
                Verdict::Skipped(_) => &mut tally.skipped,
                Verdict::NotRun => &mut tally.not_run,
            } += 1;
        }
        tally
    }

    /// True if there were tests, and none of them has run. Such a run has shown nothing.
    pub fn has_shown_nothing(&self) -> bool {
        self.passed + self.failed + self.known == 0 && self.skipped + self.not_run > 0
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} passed, {} failed", self.passed, self.failed)?;
        for (count, word) in [
            (self.known, "known"),
            (self.skipped, "skipped"),
            (self.not_run, "not run"),
        ] {
            if count > 0 {
                write!(f, ", {count} {word}")?;
            }
        }
        Ok(())
    }
}
