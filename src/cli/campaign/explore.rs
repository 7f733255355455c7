//! `ocssd campaign explore`, which records a workload on a file system once, and checks many of the
//! states that a power cut could have left. This file has the options and what is printed. The work
//! is done in [`crate::lab::campaign`].

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;

use super::shared::{exit_code, out_directory, spinner};
use crate::cli::budget::parse_budget;
use crate::lab::campaign::{Campaign, CaseRunner, Explorer, Progress, Seeds};
use crate::lab::harness::PlatformOptions;

#[derive(clap::Args)]
pub struct ExploreArgs {
    /// A bundled campaign on a file system, or a TOML file
    #[arg(value_name = "NAME|FILE")]
    campaign: PathBuf,
    /// Seeds 1 to N, or FIRST to LAST [default: the campaign's, or as many as --budget has time
    /// for]
    #[arg(long, value_name = "N|FIRST..LAST")]
    seeds: Option<Seeds>,
    /// The most crash states of each seed [default: two for each flush, but from 200 to 1000]
    #[arg(long, value_name = "N")]
    states: Option<NonZeroUsize>,
    /// Check no state after this long, such as 90s, 20m or 8h; the explanations come on top
    #[arg(long, value_name = "TIME", value_parser = parse_budget)]
    budget: Option<Duration>,
    /// Give a key of the profile this value, list or range; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// How many seeds are explored at a time
    #[arg(long, short, value_name = "N", default_value = "1")]
    jobs: NonZeroUsize,
    /// A new directory for the reports and the findings [default: ocssd-logs/NAME.N]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Do not explain the findings
    #[arg(long)]
    no_explain: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    platform: PlatformOptions,
}

/// Explores the seeds, and writes the reports. The exit status is 1 if there is a finding that the
/// campaign does not list as known.
pub fn run(args: ExploreArgs) -> Result<ExitCode> {
    let campaign = Campaign::load(&args.campaign, &args.set)?;
    campaign.check_explorable()?;
    let seeds = args.seeds.unwrap_or(match args.budget {
        Some(_) => Seeds::MOST,
        None => Seeds::up_to(campaign.seeds()),
    });
    let case_runner = CaseRunner::for_campaign(&campaign, seeds, &args.platform)?;
    let directory = out_directory(args.out, &campaign.name)?;
    let spinner = spinner("recording the workload");
    let progress = |progress: Progress| match progress {
        Progress::Checked { states, failed } => {
            spinner.set_message(format!("{states} states, {failed} failed"));
        }
        Progress::Found { finding, directory } => {
            let label = finding.expected.as_ref().map_or("FAIL", |_| "KNOWN");
            let (name, kind) = (directory.display(), finding.kind);
            spinner.suspend(|| eprintln!("{label:5} {name}: {kind}: {}", finding.message));
        }
        Progress::Explaining => spinner.set_message("explaining the findings"),
    };
    let explorer = Explorer {
        campaign: &campaign,
        case_runner: &case_runner,
        directory: &directory,
        states: args.states,
        jobs: args.jobs,
        budget: args.budget,
        progress: &progress,
    };
    let mut exploration = explorer.begin()?;
    let mut outcome = explorer.explore(seeds, &mut exploration);
    if outcome.is_ok() && !args.no_explain {
        outcome = explorer.explain(&mut exploration);
    }
    spinner.finish_and_clear();

    // An interrupted exploration gets its reports too.
    exploration.write()?;
    for group in &exploration.findings {
        if let (Some(explanation), None) = (&group.explanation, &group.expected) {
            eprintln!("\n{}", explanation.text(&group.directory));
        }
    }
    for group in &exploration.unconfirmed {
        log::warn!(
            "a fresh boot did not confirm this, so it may come from the check of an earlier state: \
             {}",
            group.message
        );
    }
    eprintln!("report: {}", directory.join("report.html").display());
    if args.json {
        print!("{}", exploration.json()?);
    } else {
        println!("{exploration}");
    }
    outcome.map(|()| exit_code(exploration.failures()))
}
