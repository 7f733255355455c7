//! `ocssd bench`

use std::path::PathBuf;
use std::process::ExitCode;

use crate::bench::{Subject, lightnvm, rail, uflip};
use crate::profile::{Profile, Spec};

/// Measure a profile, and compare it with the published hardware
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ocssd bench uflip --html uflip.html
  ocssd bench lightnvm --profile westlake-rail --spec 1.2 --json")]
pub struct Args {
    #[command(subcommand)]
    benchmark: Benchmark,
    /// Print one JSON document
    #[arg(long, global = true)]
    json: bool,
    /// Also write a self-contained page with plots
    #[arg(long, global = true, value_name = "FILE")]
    html: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Benchmark {
    /// The four uFLIP-OC micro-benchmarks; the default profile is dfc
    Uflip(DriveArgs),
    /// The LightNVM paper's bandwidths, isolation and pblk results; the default profile is westlake
    Lightnvm(DriveArgs),
    /// The RAIL paper's fio experiments on the FTL's policies; the default profile is westlake-rail
    Rail {
        #[command(flatten)]
        drive: DriveArgs,
        /// Use whole chunks everywhere, and run for longer
        #[arg(long)]
        full: bool,
    },
}

#[derive(clap::Args)]
struct DriveArgs {
    /// A built-in profile (see `ocssd profiles`) or a TOML file, instead of the paper's drive
    #[arg(long, value_name = "NAME|FILE")]
    profile: Option<String>,
    /// The Open-Channel specification, instead of the profile's
    #[arg(long, value_name = "1.2|2.0")]
    spec: Option<Spec>,
    /// Change one key of the profile; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Decides which cells are weak or slow, and where random reads go
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
}

impl DriveArgs {
    fn subject(mut self, default_profile: &str) -> anyhow::Result<Subject> {
        let name = self.profile.unwrap_or_else(|| default_profile.into());
        (self.set).extend(self.spec.map(|spec| format!("spec={spec}")));
        Ok(Subject {
            profile: Profile::load(&name, &self.set)?,
            name,
            seed: self.seed,
        })
    }
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    // The drive's warnings about worn pages are what the benchmarks count.
    if std::env::var_os("OCSSD_LOG").is_none() {
        log::set_max_level(log::LevelFilter::Error);
    }
    let report = match args.benchmark {
        Benchmark::Uflip(drive) => uflip::run(&drive.subject(uflip::PROFILE)?)?,
        Benchmark::Lightnvm(drive) => lightnvm::run(&drive.subject(lightnvm::PROFILE)?)?,
        Benchmark::Rail { drive, full } => rail::run(&drive.subject(rail::PROFILE)?, full)?,
    };
    // A page that cannot be written must not cost the results, nor a closed pipe the page.
    let written = args.html.map(|path| report.write_html(&path)).transpose();
    sigpipe::reset();
    if args.json {
        println!("{:#}", report.json());
    } else {
        print!("{report}");
    }
    written.map(|_| ExitCode::SUCCESS)
}
