//! `ocssd test`, which runs scenarios or an outside suite in real guests, and prints a line for
//! each test. `lab::testing` does the work.

use std::fs::{self, File};
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};

use super::bisect::{Bisect, Conclusion};
use super::budget::parse_budget;
use crate::base::output;
use crate::lab::harness::{PlatformOptions, interrupt};
use crate::lab::parallel::Shard;
use crate::lab::testing::{
    Baseline, Catalog, Cause, Checkout, Overrides, Report, Scenario, ScenarioRunner, Schedule,
    Suite, SuiteOptions, SuiteRunner, Tally, Tests, Unmet, Verdict, write_junit,
};

/// Run test scenarios, blktests or xfstests in real guests
///
/// A scenario is a directory that describes some drives, and one or more boots with a script each.
/// It fails if one of its scripts fails, if the kernel warns, crashes or hangs, or if its time runs
/// out.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ocssd test --list
  ocssd test ext4-kill
  ocssd test my-scenarios --kernel bzImage --jobs 2 --junit results.xml
  ocssd test --kernel ~/linux --suite blktests=~/blktests
  ocssd test --suite xfstests=~/xfstests --filesystem xfs generic/001 generic/002")]
pub struct Args {
    /// The names of bundled scenarios, or directories that are or hold scenarios; with --suite, the
    /// suite's groups and tests [default: all bundled scenarios; for blktests block, nvme and zbd;
    /// for xfstests quick]
    #[arg(value_name = "NAME|DIR")]
    names: Vec<PathBuf>,

    /// Run your own built checkout of blktests or xfstests, in place of scenarios
    #[arg(long, value_name = "blktests=DIR|xfstests=DIR")]
    suite: Option<Checkout>,

    #[command(flatten)]
    suite_options: SuiteOptions,

    /// List the tests and run none
    #[arg(long)]
    list: bool,

    /// The number of tests to run at a time
    #[arg(long, short, value_name = "N", default_value = "1")]
    jobs: NonZeroUsize,

    /// Run only the K-th of every N tests
    #[arg(long, value_name = "K/N")]
    shard: Option<Shard>,

    /// Run each test this many times
    #[arg(long, value_name = "N", default_value = "1")]
    repeat: NonZeroU32,

    /// Begin no test after this long, such as 90s, 20m or 8h
    #[arg(long, value_name = "TIME", value_parser = parse_budget)]
    budget: Option<Duration>,

    /// Let the tests that this file lists, one on each line, fail without failing the run
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,

    /// List the tests that fail in this file, for a later --baseline
    #[arg(long, value_name = "FILE")]
    save_baseline: Option<PathBuf>,

    /// Write a JUnit XML report to this file
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,

    /// Keep the logs of failed tests in this directory
    #[arg(long, value_name = "DIR", default_value = "ocssd-logs")]
    logs: PathBuf,

    /// Keep the logs of the other tests too
    #[arg(long)]
    keep_logs: bool,

    #[command(flatten)]
    bisect: Bisect,

    #[command(flatten)]
    platform: PlatformOptions,

    #[command(flatten)]
    overrides: Overrides,
}

pub fn run(args: Args) -> Result<ExitCode> {
    // Ctrl-C ends the process only after this closure has returned, and so has cleaned up.
    interrupt::deferring(|| {
        if args.list {
            return args.list().map(|()| ExitCode::SUCCESS);
        }
        // The JUnit file is opened and emptied first, so that a wrong path shows at once, and so
        // that a run which cannot start does not leave the last run's results in it.
        let junit = args.junit.as_deref();
        let junit = junit.map(|path| output::claim(path, output::JUNIT));
        args.bisect
            .run(&args.platform, || args.test(junit.transpose()?))
    })
}

impl Args {
    /// Prints the name of each test, and the description of each scenario.
    fn list(&self) -> Result<()> {
        if let Some(checkout) = &self.suite {
            for test in self.open_suite(checkout)?.tests {
                println!("{}", test.name());
            }
            return Ok(());
        }
        let scenarios = self.select(&Catalog::new()?)?;
        let width = widest(scenarios.iter().map(Scenario::name));
        for scenario in &scenarios {
            println!("{:width$}  {}", scenario.name(), scenario.description);
        }
        Ok(())
    }

    /// Runs the tests, and writes the reports.
    fn test(&self, junit: Option<File>) -> Result<Conclusion> {
        let baseline = self.baseline.as_deref().map(Baseline::load).transpose()?;
        let baseline = baseline.unwrap_or_default();
        let saved_baseline = self.save_baseline.as_deref();
        let permit = |path| output::permit(path, Baseline::FILE);
        let _permit = saved_baseline.map(permit).transpose()?;

        let (title, reports) = match &self.suite {
            Some(checkout) => {
                let suite = self.open_suite(checkout)?;
                let title = suite.name();
                for name in baseline.names() {
                    if !suite.all_names.iter().any(|own| own == name) {
                        log::warn!("the baseline lists `{name}`, which is no test of {title} here");
                    }
                }
                let runner = SuiteRunner::prepare(suite, &self.platform, &self.overrides)?;
                (title, self.run_all(&runner, baseline)?)
            }
            None => {
                let catalog = Catalog::new()?;
                let unmet = if self.names.is_empty() {
                    Unmet::Skip
                } else {
                    Unmet::Refuse
                };
                let scenarios = self.select(&catalog)?;
                let mut runner =
                    ScenarioRunner::prepare(scenarios, &self.platform, &self.overrides, unmet)?;
                runner.must_start_soon = self.bisect.is_on;
                ("scenarios", self.run_all(&runner, baseline)?)
            }
        };
        if let Some(file) = junit {
            write_junit(title, &reports, file).context("cannot write the JUnit report")?;
        }
        if let Some(path) = saved_baseline {
            fs::write(path, Baseline::text_for(&reports)).map_err(output::unwritable(path))?;
        }
        Ok(conclude(&reports))
    }

    fn select(&self, catalog: &Catalog) -> Result<Vec<Scenario>> {
        let mut scenarios = catalog.select(&self.names, self.platform.guest)?;
        self.keep_own_shard(&mut scenarios);
        Ok(scenarios)
    }

    fn open_suite(&self, checkout: &Checkout) -> Result<Suite> {
        let names = Vec::from_iter(self.names.iter().map(|name| name.display().to_string()));
        let mut suite = Suite::open(checkout, &names, &self.suite_options)?;
        self.keep_own_shard(&mut suite.tests);
        Ok(suite)
    }

    /// Leaves out the `tests` that belong to other shards.
    fn keep_own_shard<T>(&self, tests: &mut Vec<T>) {
        let mut number = 0;
        tests.retain(|_| {
            number += 1;
            self.shard.is_none_or(|shard| shard.contains(number))
        });
    }

    /// Runs `tests`, and prints each result as it comes.
    fn run_all(&self, tests: &impl Tests, baseline: Baseline) -> Result<Vec<Report>> {
        let schedule = Schedule {
            jobs: self.jobs,
            repeat: self.repeat,
            budget: self.budget,
            // One failure is all that a bisection needs to know.
            stops_at_failure: self.bisect.is_on,
            baseline,
            logs: self.logs.clone(),
            keeps_all_logs: self.keep_logs,
        };
        let width = widest(tests.names());
        schedule.run(tests, |report| print(report, width))
    }
}

/// Returns the length of the longest of `names`.
fn widest(names: impl IntoIterator<Item = String>) -> usize {
    names.into_iter().map(|name| name.len()).max().unwrap_or(0)
}

/// Prints one test's result, with its name padded to `width`.
fn print(report: &Report, width: usize) {
    let seconds = report.duration.as_secs_f64();
    let line = format!("{:width$} {seconds:6.1}s", report.title());
    match &report.verdict {
        Verdict::Passed => println!("PASS {line}"),
        Verdict::Failed(failure) => println!("FAIL {line}  {}", failure.reason),
        Verdict::Known(reason) => println!("KNOWN {line}  {reason}"),
        Verdict::Skipped(reason) => println!("SKIP {line}  {reason}"),
        Verdict::NotRun => {}
    }
    for line in report.details().lines() {
        println!("     {line}");
    }
}

/// Prints the count of the results, and returns what they show about the kernel.
fn conclude(reports: &[Report]) -> Conclusion {
    let tally = Tally::of(reports);
    println!("{tally}");
    let has_cause = |cause| {
        let mut verdicts = reports.iter().map(|report| &report.verdict);
        verdicts
            .any(|verdict| matches!(verdict, Verdict::Failed(failure) if failure.cause == cause))
    };
    if has_cause(Cause::Test) || has_cause(Cause::Preparation) {
        Conclusion::Status(1)
    } else if has_cause(Cause::Harness) {
        Conclusion::HarnessFailed
    } else if has_cause(Cause::Boot) {
        Conclusion::Untestable
    } else if tally.has_shown_nothing() {
        log::error!("no test has run, so this run does not pass");
        Conclusion::Untestable
    } else {
        Conclusion::Status(0)
    }
}
