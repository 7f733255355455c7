//! The command line: one file per subcommand, each of which parses, calls and prints.

use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// The exit status for bad input or a missing tool. A failed test or check exits with 1.
const BAD_INPUT: u8 = 2;

#[derive(Parser)]
#[command(name = "ocssd", version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {}

impl Command {
    fn run(self) -> anyhow::Result<ExitCode> {
        match self {}
    }
}

/// Runs the command line of this process.
pub fn main() -> ExitCode {
    env_logger::Builder::from_env(env_logger::Env::new().filter_or("OCSSD_LOG", "info"))
        .format(|out, record| {
            let level = record.level().as_str().to_lowercase();
            writeln!(out, "ocssd: {level}: {}", record.args())
        })
        .init();
    Cli::parse().command.run().unwrap_or_else(|error| {
        eprintln!("ocssd: error: {error:#}");
        ExitCode::from(BAD_INPUT)
    })
}
