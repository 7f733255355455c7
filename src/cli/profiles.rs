//! `ocssd profiles`

use std::process::ExitCode;

use crate::media::profile::{self, Profile};

/// List the built-in profiles, or print one as commented TOML
#[derive(clap::Args)]
#[command(after_help = "Example:
  ocssd profiles small > mine.toml && ocssd create drive.img --profile mine.toml")]
pub struct Args {
    /// The profile to print
    name: Option<String>,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    match args.name {
        Some(name) => print!("{}", profile::built_in(&name)?.text()),
        None => {
            for (name, _) in profile::BUILT_IN {
                println!("{name:<14} {}", Profile::load(name, &[""; 0])?.description);
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}
