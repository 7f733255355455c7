//! `ocssd campaign`, whose subcommands list, run, rerun, shrink and merge fault campaigns.
//! `explore` and `explain` have files of their own.
//!
//! - A *campaign* is a search for lost data under random faults.
//! - A *case* is one test, which a seed draws from the campaign: a drive, a workload and some
//!   faults. It runs in this process or in a guest.
//! - A *finding* is something wrong that a case shows.
//! - A *journal* has the result of each seed of a run. With it the run can be resumed or merged.
//! - A *shard* is a run of only some of a campaign's seeds.
//!
//! This file has the options, the progress bars and what is printed. The work is done in
//! [`crate::lab::campaign`]. The exit status is 1 if a case has failed.

mod explain;
mod explore;
mod shared;

use std::num::{NonZeroU32, NonZeroUsize};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use self::explain::ExplainArgs;
use self::explore::ExploreArgs;
use self::shared::{check_new, exit_code, out_directory, spinner};
use super::budget::parse_budget;
use crate::lab::campaign::{
    Bundle, Campaign, Case, CaseResult, CaseRunner, Evidence, Explainer, FindingKind, Journal,
    SeedRunner, Seeds, Shrunk, Summary, Verdict, agent, evidence_directory, rerun_command, shrink,
};
use crate::lab::harness::{PlatformOptions, interrupt};
use crate::lab::parallel::Shard;

/// Inject random faults, seed by seed, and check that no data is lost
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ocssd campaign list ftl > mine.toml
  ocssd campaign run ftl --jobs 2
  ocssd campaign run pblk --seeds 10 --out pblk-run
  ocssd campaign explore btrfs --budget 10m
  ocssd campaign explain pblk-run/seed-3
  ocssd campaign rerun pblk-run/seed-3 --repeat 5
  ocssd campaign shrink pblk-run/seed-3
  ocssd campaign merge shard-1 shard-2 --out whole")]
pub struct Args {
    #[command(subcommand)]
    command: CampaignCommand,
}

#[derive(clap::Subcommand)]
enum CampaignCommand {
    /// List the bundled campaigns and cases, or print one to start your own from
    List {
        /// The campaign or case to print
        name: Option<PathBuf>,
    },
    /// Draw a case from each seed, and run it
    Run(RunArgs),
    /// Record a workload on a file system once, and check many states that a power cut could leave
    Explore(ExploreArgs),
    /// Say what a failure has lost, who is to blame, and what brings it about
    Explain(ExplainArgs),
    /// Run one case again, and say how often it fails
    Rerun(RerunArgs),
    /// Cut a failing case down to the fewest faults that still fail
    Shrink(ShrinkArgs),
    /// Gather the runs of a campaign's shards into one report
    Merge(MergeArgs),
    /// What `workload` runs in a guest
    #[command(hide = true)]
    Agent { config: PathBuf, path: PathBuf },
}

#[derive(clap::Args)]
struct RunArgs {
    /// A bundled campaign, or a TOML file
    #[arg(value_name = "NAME|FILE")]
    campaign: PathBuf,
    /// Seeds 1 to N, or FIRST to LAST [default: the campaign's]
    #[arg(long, value_name = "N|FIRST..LAST")]
    seeds: Option<Seeds>,
    /// Give a key of the profile this value, list or range; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// How many cases run at a time
    #[arg(long, short, value_name = "N", default_value = "1")]
    jobs: NonZeroUsize,
    /// Begin no case after this long, such as 90s, 20m or 8h
    #[arg(long, value_name = "TIME", value_parser = parse_budget)]
    budget: Option<Duration>,
    /// Run only the K-th of every N seeds
    #[arg(long, value_name = "K/N")]
    shard: Option<Shard>,
    /// A new directory for the reports and the failures [default: ocssd-logs/NAME.N]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Skip the seeds that --out has results for
    #[arg(long, requires = "out")]
    resume: bool,
    /// Do not explain the findings
    #[arg(long)]
    no_explain: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    platform: PlatformOptions,
}

// The options that `rerun` and `shrink` share.
#[derive(clap::Args)]
struct CaseArgs {
    /// A failure's directory, a case.toml, or a bundled case
    case: PathBuf,
    /// A new directory for a failure's case, image, traces and logs [default: none, or for shrink
    /// ocssd-logs/shrunk.N]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten)]
    platform: PlatformOptions,
}

impl CaseArgs {
    /// Loads the case, checks that `--out` is new, and sets up what the case runs on.
    fn prepare(&self) -> Result<(Case, CaseRunner)> {
        let case = Case::load(&self.case)?;
        let is_imagined = Evidence::load(&self.case)?.is_some_and(|kept| kept.cut.is_some());
        ensure!(
            !is_imagined,
            "{} is a crash state that `explore` has built, which no run of its case need reach; \
             `ocssd campaign explain` checks and shrinks it, and `explore --seeds {seed}..{seed}` \
             searches its seed again",
            self.case.display(),
            seed = case.seed
        );
        self.out.as_deref().map_or(Ok(()), check_new)?;
        let runner = CaseRunner::prepare(&case, &self.platform)?;
        Ok((case, runner))
    }
}

#[derive(clap::Args)]
struct RerunArgs {
    #[command(flatten)]
    case: CaseArgs,
    /// How many times to run it
    #[arg(long, value_name = "N", default_value = "1")]
    repeat: NonZeroU32,
}

#[derive(clap::Args)]
struct ShrinkArgs {
    #[command(flatten)]
    case: CaseArgs,
    /// The finding to keep [default: the gravest]
    #[arg(long)]
    kind: Option<FindingKind>,
    /// How often a smaller case may pass in a guest before it is given up
    #[arg(long, value_name = "N", default_value = "2")]
    tries: NonZeroU32,
    /// How often a guest runs the result, to say how reliably it fails
    #[arg(long, value_name = "N", default_value = "5")]
    repeat: NonZeroU32,
}

#[derive(clap::Args)]
struct MergeArgs {
    /// The --out of each run
    #[arg(required = true, value_name = "DIR")]
    runs: Vec<PathBuf>,
    /// A new directory for the whole [default: ocssd-logs/merged.N]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    // Under `interrupt::deferring`, Ctrl-C ends the process only once the work has cleaned up.
    match args.command {
        CampaignCommand::List { name } => list(name.as_deref()).map(|()| ExitCode::SUCCESS),
        CampaignCommand::Run(args) => interrupt::deferring(|| run_seeds(args)),
        CampaignCommand::Explore(args) => interrupt::deferring(|| explore::run(args)),
        CampaignCommand::Explain(args) => interrupt::deferring(|| explain::run(args)),
        CampaignCommand::Rerun(args) => interrupt::deferring(|| rerun(args)),
        CampaignCommand::Shrink(args) => interrupt::deferring(|| shrink_case(args)),
        CampaignCommand::Merge(args) => merge(args),
        CampaignCommand::Agent { config, path } => {
            agent::run(&config, &path).map(|()| ExitCode::SUCCESS)
        }
    }
}

/// Prints the bundled file with this name, or else a list of all of them.
fn list(name: Option<&Path>) -> Result<()> {
    sigpipe::reset();
    if let Some(name) = name {
        let source = Bundle::Campaigns
            .read(name)
            .or_else(|error| Bundle::Cases.read(name).map_err(|_| error))?;
        print!("{}", source.text());
        return Ok(());
    }
    for (title, bundle) in [
        ("Campaigns, for `ocssd campaign run`:", Bundle::Campaigns),
        ("\nCases, for `ocssd campaign rerun`:", Bundle::Cases),
    ] {
        println!("{title}");
        for (name, text) in bundle.files() {
            let keys: toml::Table = text.parse()?;
            let description = keys.get("description").and_then(toml::Value::as_str);
            println!("  {name:24}{}", description.unwrap_or_default());
        }
    }
    Ok(())
}

/// Runs the case of each seed that is in this shard and has no result yet, and writes the reports.
fn run_seeds(args: RunArgs) -> Result<ExitCode> {
    let campaign = Campaign::load(&args.campaign, &args.set)?;
    let seeds_if_new = args.seeds.unwrap_or(Seeds::up_to(campaign.seeds()));
    let case_runner = CaseRunner::for_campaign(&campaign, seeds_if_new, &args.platform)?;
    let directory = out_directory(args.out, &campaign.name)?;
    // The heading tells which campaign and which seeds a journal belongs to.
    let heading = campaign.heading(seeds_if_new)?;
    let mut journal = if args.resume {
        let adds_seeds = args.seeds.is_some();
        Journal::resume(&directory, heading, adds_seeds)?
    } else {
        Journal::create(&directory, heading)?
    };
    let is_due = |seed: &u64| {
        args.shard.is_none_or(|shard| shard.contains(*seed)) && !journal.records.contains_key(seed)
    };
    // Without `--seeds`, a run that is resumed keeps the seeds that it was begun with.
    let seeds = args.seeds.unwrap_or(journal.heading.seeds);
    let due: Vec<u64> = seeds.iter().filter(is_due).collect();

    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} seeds, {eta} left")?;
    let bar = ProgressBar::new(due.len() as u64).with_style(style);
    bar.tick();
    let runner = SeedRunner {
        campaign: &campaign,
        case_runner: &case_runner,
        jobs: args.jobs,
        budget: args.budget,
    };
    let mut ran = runner.run(&due, &mut journal, |record| {
        // This is called as each seed ends. Its headline is its gravest finding, and a seed whose
        // findings are all known bugs has not failed.
        if let Some(finding) = record.headline() {
            let label = match record.verdict {
                Verdict::Failed => "FAIL",
                _ => "KNOWN",
            };
            let command = rerun_command(&evidence_directory(&directory, record.seed));
            bar.suspend(|| eprintln!("{label:5} seed {}: {finding}\n      {command}", record.seed));
        }
        bar.inc(1);
    });
    bar.finish_and_clear();
    if ran.is_ok() && !args.no_explain {
        let spinner = spinner("explaining the findings");
        let explainer = Explainer::automatic(&case_runner);
        ran = explainer.explain_run(&journal, args.jobs, |directory, explanation| {
            if explanation.finding.expected.is_none() {
                spinner.suspend(|| eprintln!("\n{}", explanation.text(directory)));
            }
        });
        spinner.finish_and_clear();
    }
    // An interrupted run gets its reports too.
    let status = report(&journal, args.json)?;
    ran.map(|()| status)
}

/// Writes the reports of a run, and prints its summary.
fn report(journal: &Journal, as_json: bool) -> Result<ExitCode> {
    let summary = Summary::of(journal);
    summary.write()?;
    for effect in summary.idle_faults() {
        eprintln!("note: {effect} was armed, but never fired");
    }
    let page = journal.directory.join("report.html");
    eprintln!("report: {}", page.display());
    if as_json {
        print!("{}", summary.json()?);
    } else {
        println!("{summary}");
    }
    Ok(exit_code(summary.failed))
}

fn merge(args: MergeArgs) -> Result<ExitCode> {
    let journal = Journal::merge(&args.runs, || out_directory(args.out, "merged"))?;
    report(&journal, args.json)
}

fn rerun(args: RerunArgs) -> Result<ExitCode> {
    let (case, runner) = args.case.prepare()?;
    let results = repeat(&runner, &case, args.repeat.get(), args.case.out.as_deref())?;
    let failed = results.iter().filter(|result| !result.findings.is_empty());
    let failures = failed.count();
    println!("failed in {failures} of {} runs", results.len());
    Ok(exit_code(failures))
}

/// Runs a case several times, and prints its findings. Only the first run that fails leaves its
/// image, traces and logs in the directory `evidence`, if one is given.
fn repeat(
    runner: &CaseRunner,
    case: &Case,
    runs: u32,
    mut evidence: Option<&Path>,
) -> Result<Vec<CaseResult>> {
    let mut results = Vec::new();
    for run in 1..=runs {
        let result = runner.run(case, evidence)?;
        for finding in &result.findings {
            println!("run {run}: {finding}");
            evidence = None;
        }
        results.push(result);
    }
    Ok(results)
}

/// Takes parts out of a failing case for as long as it still fails, saves the result, and runs
/// that again to say how reliably it fails. The exit status is 1 if there was no failure to shrink.
fn shrink_case(args: ShrinkArgs) -> Result<ExitCode> {
    let (original, runner) = args.case.prepare()?;
    let spinner = spinner("running the case");
    let mut progress =
        |case: &Case| spinner.set_message(format!("{} faults still fail", case.faults().len()));
    let shrunk = shrink(
        &runner,
        &original,
        args.kind,
        args.tries.get(),
        &mut progress,
    )?;
    spinner.finish_and_clear();
    let Some(Shrunk { case, result, kind }) = shrunk else {
        println!("the case did not fail so; in a guest, more --tries may help");
        return Ok(ExitCode::FAILURE);
    };

    let directory = out_directory(args.case.out, "shrunk")?;
    // A case in this process does the same every time. A guest's timing differs from run to run.
    let runs = if runner.is_deterministic() {
        1
    } else {
        args.repeat.get()
    };
    let results = repeat(&runner, &case, runs, Some(&directory))?;
    case.save(&directory)?;
    let faults = case.faults();
    println!(
        "faults: {}, down from {}; firings: {}",
        faults.len(),
        original.faults().len(),
        result.total_firings()
    );
    for fault in faults {
        println!("  {fault}");
    }
    let failures = results.iter().filter(|result| result.has(kind)).count();
    let command = rerun_command(&directory);
    println!("{kind} in {failures} of {runs} runs of: {command}");
    if case.filesystem.is_some() {
        eprintln!("note: `ocssd campaign explain` shrinks the operations on files too");
    }
    Ok(ExitCode::SUCCESS)
}
