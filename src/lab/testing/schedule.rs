//! Runs tests of any kind, several at a time, and keeps the logs of those that fail.

use std::num::{NonZeroU32, NonZeroUsize};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::Baseline;
use super::report::{Failure, Report, Verdict};
use crate::lab::harness::{copy_directory, interrupt, numbered_directory, scratch_dir};
use crate::lab::parallel;

/// A list of tests that are ready to run.
pub trait Tests: Sync {
    /// What one thread keeps from one test to the next, such as a running guest.
    type Worker: Default;

    /// Returns the name of each test.
    fn names(&self) -> Vec<String>;

    /// Runs the test with this `index`, and leaves its logs in the empty directory `logs`. An error
    /// is a failure of the harness.
    fn run(
        &self,
        index: usize,
        worker: &mut Self::Worker,
        logs: &Path,
        notes: &mut Vec<String>,
    ) -> Result<Verdict>;
}

/// How a list of tests is run.
pub struct Schedule {
    /// The number of tests that run at a time.
    pub jobs: NonZeroUsize,
    /// The number of times that the whole list is run.
    pub repeat: NonZeroU32,
    /// The time after which no test is begun.
    pub budget: Option<Duration>,
    /// True if no test is begun once one has failed.
    pub stops_at_failure: bool,
    pub baseline: Baseline,
    /// The directory in which each test's logs are kept, in a new directory.
    pub logs: PathBuf,
    /// True if the logs of the tests that did not fail are kept too.
    pub keeps_all_logs: bool,
}

impl Schedule {
    /// Runs `tests`, and returns their reports sorted by name. `progress` is shown each report as it
    /// comes. Only an interruption of this process is an error.
    pub fn run<T: Tests>(
        &self,
        tests: &T,
        progress: impl Fn(&Report) + Sync,
    ) -> Result<Vec<Report>> {
        let names = tests.names();
        let start = Instant::now();
        let has_failed = AtomicBool::new(false);
        let is_over = || {
            (self.stops_at_failure && has_failed.load(Ordering::Relaxed))
                || self.budget.is_some_and(|budget| start.elapsed() > budget)
        };
        let reports = Mutex::new(Vec::new());
        let rounds = 1..=self.repeat.get();
        let runs = rounds.flat_map(|round| (0..names.len()).map(move |index| (round, index)));
        parallel::for_each_with_state(self.jobs, runs, |worker, (round, index)| {
            let mut report = Report {
                name: names[index].clone(),
                repetition: (self.repeat.get() > 1).then_some(round),
                duration: Duration::ZERO,
                verdict: Verdict::NotRun,
                notes: Vec::new(),
                logs: None,
            };
            if !is_over() {
                self.run_one(tests, index, worker, &mut report)?;
            }
            has_failed.fetch_or(
                matches!(report.verdict, Verdict::Failed(_)),
                Ordering::Relaxed,
            );
            // The lock also keeps the lines of two reports apart.
            let mut reports = reports.lock().unwrap_or_else(PoisonError::into_inner);
            progress(&report);
            reports.push(report);
            Ok(())
        })?;
        let mut reports = reports.into_inner().unwrap_or_else(PoisonError::into_inner);
        reports.sort_by(|a, b| (&a.name, a.repetition).cmp(&(&b.name, b.repetition)));
        Ok(reports)
    }

    /// Runs one test, and fills in its `report`.
    fn run_one<T: Tests>(
        &self,
        tests: &T,
        index: usize,
        worker: &mut T::Worker,
        report: &mut Report,
    ) -> Result<()> {
        let start = Instant::now();
        let logs = scratch_dir()?;
        let result = tests.run(index, worker, logs.path(), &mut report.notes);
        interrupt::check()?;
        report.duration = start.elapsed();
        report.verdict =
            result.unwrap_or_else(|error| Verdict::Failed(Failure::of_harness(&error)));
        let has_logs = logs.path().read_dir()?.next().is_some();
        if matches!(report.verdict, Verdict::Failed(_)) || (self.keeps_all_logs && has_logs) {
            match self.keep(logs.path(), &report.name) {
                Ok(directory) => report.logs = Some(directory),
                Err(error) => {
                    let kept = self.logs.display();
                    report
                        .notes
                        .push(format!("cannot keep logs in {kept}: {error}"));
                }
            }
        }
        self.baseline.apply(report);
        Ok(())
    }

    /// Copies the `logs` of the test called `name` to a new numbered directory, and returns that.
    fn keep(&self, logs: &Path, name: &str) -> Result<PathBuf> {
        let directory = numbered_directory(&self.logs, &name.replace('/', "-"))?;
        copy_directory(logs, &directory)?;
        Ok(directory)
    }
}

#[cfg(test)]
mod tests {
    use super::super::report::{Cause, Tally};
    use super::*;

    /// Tests that each write a log, and of which only the one called `bad/1` fails.
    struct Fake([&'static str; 3]);

    impl Tests for Fake {
        type Worker = ();

        fn names(&self) -> Vec<String> {
            self.0.map(String::from).into()
        }

        fn run(
            &self,
            index: usize,
            _: &mut (),
            logs: &Path,
            _: &mut Vec<String>,
        ) -> Result<Verdict> {
            std::fs::write(logs.join("log"), self.0[index])?;
            if self.0[index] != "bad/1" {
                return Ok(Verdict::Passed);
            }
            Ok(Verdict::Failed(Failure {
                cause: Cause::Test,
                reason: String::new(),
                details: String::new(),
            }))
        }
    }

    /// Runs the fake tests, and returns the tally and the number of directories of logs.
    fn run(change: impl FnOnce(&mut Schedule)) -> (String, usize) {
        let logs = tempfile::tempdir().unwrap();
        let mut schedule = Schedule {
            jobs: NonZeroUsize::MIN,
            repeat: NonZeroU32::MIN,
            budget: None,
            stops_at_failure: false,
            baseline: Baseline::default(),
            logs: logs.path().into(),
            keeps_all_logs: false,
        };
        change(&mut schedule);
        let reports = schedule.run(&Fake(["a", "bad/1", "c"]), |_| {}).unwrap();
        assert!(logs.path().join("bad-1.1/log").exists());
        let kept = logs.path().read_dir().unwrap().count();
        (Tally::of(&reports).to_string(), kept)
    }

    #[test]
    fn tests_are_repeated_cut_short_and_have_their_logs_kept_as_asked() {
        assert_eq!(run(|_| {}), ("2 passed, 1 failed".into(), 1));
        let twice = |schedule: &mut Schedule| schedule.repeat = NonZeroU32::new(2).unwrap();
        assert_eq!(run(twice), ("4 passed, 2 failed".into(), 2));
        assert_eq!(run(|schedule| schedule.keeps_all_logs = true).1, 3);
        let (tally, _) = run(|schedule| schedule.stops_at_failure = true);
        assert_eq!(tally, "1 passed, 1 failed, 1 not run");
    }
}
