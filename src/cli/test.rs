//! `ocssd test`

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};

use crate::base::output;
use crate::lab::harness::{Catalog, PlatformOptions, Report, Suite, interrupt, write_junit};

/// Run scenarios in real guests
///
/// A scenario fails if one of its scripts does, if the kernel warns, crashes or hangs, or if its
/// time runs out.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ocssd test --list
  ocssd test ext4-kill
  ocssd test my-scenarios --kernel bzImage --jobs 2 --junit results.xml")]
pub struct Args {
    /// Bundled scenarios by name, or folders that are or hold scenarios [default: all bundled]
    #[arg(value_name = "SCENARIO|DIR")]
    scenarios: Vec<PathBuf>,

    /// List the scenarios and run none
    #[arg(long)]
    list: bool,

    /// How many scenarios run at a time
    #[arg(long, short, value_name = "N", default_value = "1")]
    jobs: NonZeroUsize,

    /// Write a JUnit report
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,

    /// Where to keep the logs of failures
    #[arg(long, value_name = "DIR", default_value = "ocssd-logs")]
    logs: PathBuf,

    #[command(flatten)]
    platform: PlatformOptions,
}

pub fn run(args: Args) -> Result<ExitCode> {
    interrupt::deferring(|| {
        // First, so that a wrong path shows at once and no earlier report outlives a failure.
        let junit = args.junit.as_deref().filter(|_| !args.list);
        let junit = junit
            .map(|path| output::claim(path, output::JUNIT))
            .transpose()?;
        let catalog = Catalog::new()?;
        let scenarios = catalog.select(&args.scenarios)?;
        let width = scenarios.iter().map(|s| s.name.len()).max().unwrap_or(0);
        if args.list {
            for scenario in &scenarios {
                println!("{:width$}  {}", scenario.name, scenario.description);
            }
            return Ok(ExitCode::SUCCESS);
        }

        let suite = Suite::prepare(scenarios, &args.platform)?;
        let reports = suite.run(args.jobs, &args.logs, |report| print(report, width))?;
        if let Some(file) = junit {
            write_junit(&reports, file).context("cannot write the JUnit report")?;
        }
        let failed = reports.iter().filter(|r| r.failure.is_some()).count();
        println!("{} passed, {failed} failed", reports.len() - failed);
        Ok(ExitCode::from(u8::from(failed > 0)))
    })
}

fn print(report: &Report, width: usize) {
    let seconds = report.duration.as_secs_f64();
    let line = format!("{:width$} {seconds:6.1}s", report.name);
    match &report.failure {
        None => println!("PASS {line}"),
        Some(failure) => {
            println!("FAIL {line}  {}", failure.reason);
            for line in failure.details.lines() {
                println!("     {line}");
            }
        }
    }
    for note in &report.notes {
        println!("     {note}");
    }
}
