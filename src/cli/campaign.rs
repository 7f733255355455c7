//! `ocssd campaign`

use std::num::{NonZeroU32, NonZeroUsize};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use crate::lab::campaign::{
    Campaign, Case, Journal, Kind, Rig, Runner, Seeds, Shard, Shelf, Summary, Trial, Verdict,
    agent, rerun_command, shrink,
};
use crate::lab::harness::{PlatformOptions, interrupt, numbered_folder};

/// Where results go unless `--out` says otherwise.
const LOGS: &str = "ocssd-logs";

/// Inject random faults, seed by seed, and check that no data is lost
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ocssd campaign list ftl > mine.toml
  ocssd campaign run ftl --jobs 2
  ocssd campaign run pblk --seeds 10 --out pblk-run
  ocssd campaign rerun pblk-run/seed-3 --repeat 5
  ocssd campaign shrink pblk-run/seed-3
  ocssd campaign merge shard-1 shard-2 --out whole")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the bundled campaigns and cases, or print one to start your own from
    List {
        /// The campaign or case to print
        name: Option<PathBuf>,
    },
    /// Draw a case from each seed, and run it
    Run(RunArgs),
    /// Run one case again, and say how often it fails
    Rerun(RerunArgs),
    /// Cut a failing case down to the fewest faults that still fail
    Shrink(ShrinkArgs),
    /// Gather the runs of a campaign's shards into one report
    Merge(MergeArgs),
    /// What `workload` runs in a guest
    #[command(hide = true)]
    Agent { order: PathBuf, disk: PathBuf },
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
    /// A new folder for the reports and the failures [default: ocssd-logs/NAME.N]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Skip the seeds that --out has results for
    #[arg(long, requires = "out")]
    resume: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    platform: PlatformOptions,
}

/// One case, and where it runs.
#[derive(clap::Args)]
struct Subject {
    /// A failure's folder, a case.toml, or a bundled case
    case: PathBuf,
    /// A new folder for a failure's case, image, traces and logs [default: none, or for shrink
    /// ocssd-logs/shrunk.N]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten)]
    platform: PlatformOptions,
}

impl Subject {
    fn prepare(&self) -> Result<(Case, Rig)> {
        let case = Case::load(&self.case)?;
        if let Some(folder) = &self.out {
            // Until its parents exist, `new/..` does not seem to.
            let _ = folder.parent().map(std::fs::create_dir_all);
            let name = folder.display();
            ensure!(!folder.exists(), "{name} exists: choose another --out");
        }
        let rig = Rig::prepare(&case, &self.platform)?;
        Ok((case, rig))
    }
}

#[derive(clap::Args)]
struct RerunArgs {
    #[command(flatten)]
    subject: Subject,
    /// How many times to run it
    #[arg(long, value_name = "N", default_value = "1")]
    repeat: NonZeroU32,
}

#[derive(clap::Args)]
struct ShrinkArgs {
    #[command(flatten)]
    subject: Subject,
    /// The finding to keep [default: the gravest]
    #[arg(long)]
    kind: Option<Kind>,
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
    /// A new folder for the whole [default: ocssd-logs/merged.N]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

fn parse_budget(text: &str) -> Result<Duration, &'static str> {
    let seconds = [('s', 1.0), ('m', 60.0), ('h', 3600.0)]
        .into_iter()
        .find_map(|(unit, scale)| Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * scale));
    (seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()))
        .filter(|budget| !budget.is_zero())
        .ok_or("write a number above 0 and s, m or h, as in 20m")
}

pub fn run(args: Args) -> Result<ExitCode> {
    let failed = match args.command {
        Command::List { name } => list(name.as_deref()).map(|()| false),
        Command::Run(args) => interrupt::deferring(|| run_seeds(args)),
        Command::Rerun(args) => interrupt::deferring(|| rerun(args)),
        Command::Shrink(args) => interrupt::deferring(|| shrink_case(args)),
        Command::Merge(args) => merge(args),
        Command::Agent { order, disk } => agent::run(&order, &disk).map(|()| false),
    }?;
    Ok(u8::from(failed).into())
}

fn list(name: Option<&Path>) -> Result<()> {
    sigpipe::reset();
    if let Some(name) = name {
        let source = (Shelf::Campaigns.read(name))
            .or_else(|error| Shelf::Cases.read(name).map_err(|_| error))?;
        print!("{}", source.text());
        return Ok(());
    }
    for (title, shelf) in [
        ("Campaigns, for `ocssd campaign run`:", Shelf::Campaigns),
        ("\nCases, for `ocssd campaign rerun`:", Shelf::Cases),
    ] {
        println!("{title}");
        for (name, text) in shelf.files() {
            let keys: toml::Table = text.parse()?;
            let description = keys.get("description").and_then(toml::Value::as_str);
            println!("  {name:24}{}", description.unwrap_or_default());
        }
    }
    Ok(())
}

/// `chosen`, or else the first of `ocssd-logs/NAME.1`, `ocssd-logs/NAME.2`, ... which it makes.
fn out_folder(chosen: Option<PathBuf>, name: &str) -> Result<PathBuf> {
    let advice = || format!("cannot write to {LOGS}; name another folder with --out");
    let new_folder = || numbered_folder(Path::new(LOGS), name).with_context(advice);
    chosen.map_or_else(new_folder, Ok)
}

fn run_seeds(args: RunArgs) -> Result<bool> {
    let campaign = Campaign::load(&args.campaign, &args.set)?;
    let seeds = args.seeds.unwrap_or(Seeds::up_to(campaign.seeds()));
    let mut rig = Rig::prepare(&campaign.draw(seeds.first())?, &args.platform)?;
    rig.telling_texts = campaign.telling_texts();
    let folder = out_folder(args.out, &campaign.name)?;
    let heading = campaign.heading(seeds)?;
    let mut journal = if args.resume {
        Journal::resume(&folder, heading, args.seeds.is_some())?
    } else {
        Journal::create(&folder, heading)?
    };
    let is_due = |seed: &u64| {
        args.shard.is_none_or(|shard| shard.holds(*seed)) && !journal.records.contains_key(seed)
    };
    let seeds = args.seeds.unwrap_or(journal.heading.seeds);
    let due: Vec<u64> = seeds.iter().filter(is_due).collect();

    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} seeds, {eta} left")?;
    let bar = ProgressBar::new(due.len() as u64).with_style(style);
    bar.tick();
    let runner = Runner {
        campaign: &campaign,
        rig: &rig,
        jobs: args.jobs,
        budget: args.budget,
    };
    let result = runner.run(&due, &mut journal, |record| {
        if let Some(finding) = record.headline() {
            let label = match record.verdict {
                Verdict::Failed => "FAIL",
                _ => "KNOWN",
            };
            let command = rerun_command(&folder.join(format!("seed-{}", record.seed)));
            bar.suspend(|| eprintln!("{label:5} seed {}: {finding}\n      {command}", record.seed));
        }
        bar.inc(1);
    });
    bar.finish_and_clear();
    // An interrupted run gets its reports too.
    let failed = report(&journal, args.json)?;
    result.map(|()| failed)
}

fn report(journal: &Journal, json: bool) -> Result<bool> {
    let summary = Summary::of(journal);
    summary.write()?;
    for effect in summary.idle_faults() {
        eprintln!("note: {effect} was armed, but never fired");
    }
    eprintln!("report: {}", journal.folder.join("report.html").display());
    if json {
        print!("{}", summary.json()?);
    } else {
        println!("{summary}");
    }
    Ok(summary.failed > 0)
}

fn merge(args: MergeArgs) -> Result<bool> {
    let journal = Journal::merge(&args.runs, || out_folder(args.out, "merged"))?;
    report(&journal, args.json)
}

fn rerun(args: RerunArgs) -> Result<bool> {
    let (case, rig) = args.subject.prepare()?;
    let trials = repeat(&rig, &case, args.repeat.get(), args.subject.out.as_deref())?;
    let failures = trials.iter().filter(|it| !it.findings.is_empty()).count();
    println!("failed in {failures} of {} runs", trials.len());
    Ok(failures > 0)
}

/// Runs a case and prints its findings. The first failure's evidence goes to `keep`.
fn repeat(rig: &Rig, case: &Case, runs: u32, mut keep: Option<&Path>) -> Result<Vec<Trial>> {
    let mut trials = Vec::new();
    for run in 1..=runs {
        let trial = rig.run(case, keep)?;
        for finding in &trial.findings {
            println!("run {run}: {finding}");
            keep = None;
        }
        trials.push(trial);
    }
    Ok(trials)
}

fn shrink_case(args: ShrinkArgs) -> Result<bool> {
    let (case, rig) = args.subject.prepare()?;
    let spinner = ProgressBar::new_spinner().with_message("running the case");
    spinner.enable_steady_tick(Duration::from_millis(200));
    let mut progress =
        |case: &Case| spinner.set_message(format!("{} faults still fail", case.faults().len()));
    let shrunk = shrink(&rig, &case, args.kind, args.tries.get(), &mut progress)?;
    spinner.finish_and_clear();
    let Some((small, trial, kind)) = shrunk else {
        println!("the case did not fail so; in a guest, more --tries may help");
        return Ok(true);
    };

    let folder = out_folder(args.subject.out, "shrunk")?;
    let runs = if rig.is_exact() { 1 } else { args.repeat.get() };
    let trials = repeat(&rig, &small, runs, Some(&folder))?;
    small.save(&folder)?;
    let faults = small.faults();
    let (before, after, firings) = (case.faults().len(), faults.len(), trial.firings());
    println!("faults: {after}, down from {before}; firings: {firings}");
    faults.iter().for_each(|fault| println!("  {fault}"));
    let failures = trials.iter().filter(|trial| trial.has(kind)).count();
    let command = rerun_command(&folder);
    println!("{kind} in {failures} of {runs} runs of: {command}");
    Ok(false)
}
