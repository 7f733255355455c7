//! The command line of `ocssd`.
//!
//! Each subcommand has a file of its own name, with an `Args` that clap fills in and a `run` that
//! calls the library and prints the result. The doc comments on an `Args` and its fields are that
//! subcommand's `--help`. The other files hold options and output that several subcommands share.
//!
//! `run` returns the exit status, which is 1 for a test or a check that failed. An error is printed
//! here, and gives status 2.

mod age;
mod app;
mod bench;
mod bisect;
mod budget;
mod calibrate;
mod campaign;
mod check;
mod clone;
mod completions;
mod create;
mod ctl;
mod disk_choice;
mod drive_options;
mod examples;
mod export;
mod import;
mod info;
mod kv;
mod man;
mod new_drive;
mod new_namespaces;
mod over_provisioning;
mod process;
mod profile_changes;
mod profiles;
mod progress;
mod qemu_args;
mod serve;
mod set;
mod setup;
mod simulate;
mod sizes;
mod test;
mod trace;
mod vm;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser};

/// The exit status for bad input or a missing tool. A failed test or check exits with 1.
const BAD_INPUT: u8 = 2;

#[derive(Parser)]
#[command(name = "ocssd", version, about)]
#[command(
    after_help = "The exit status is 1 if a test or a check fails, and 2 for bad input or a \
missing tool. Set OCSSD_LOG to error, warn, info or debug to choose how much is logged.

Examples:
  ocssd create drive.img
  ocssd vm drive.img
  ocssd info drive.img"
)]
struct Cli {
    #[command(subcommand)]
    subcommand: Subcommand,
}

#[derive(clap::Subcommand)]
enum Subcommand {
    Create(create::Args),
    Info(info::Args),
    Check(check::Args),
    Clone(clone::Args),
    Age(age::Args),
    Set(set::Args),
    Import(import::Args),
    Export(export::Args),
    Kv(kv::Args),
    App(app::Args),
    Calibrate(calibrate::Args),
    Profiles(profiles::Args),
    QemuArgs(qemu_args::Args),
    Setup(setup::Args),
    Vm(vm::Args),
    Test(test::Args),
    Campaign(campaign::Args),
    Serve(serve::Args),
    Ctl(ctl::Args),
    Bench(bench::Args),
    Simulate(simulate::Args),
    Trace(trace::Args),
    Completions(completions::Args),
    Man(man::Args),
}

impl Subcommand {
    fn run(self) -> anyhow::Result<ExitCode> {
        // These only print, so a reader such as `head` may end them by closing the pipe. Rust
        // ignores SIGPIPE, and `sigpipe::reset` lets that signal end the process again.
        if matches!(
            self,
            Self::Info(_)
                | Self::Check(_)
                | Self::Profiles(_)
                | Self::Trace(_)
                | Self::Completions(_)
        ) {
            sigpipe::reset();
        }
        match self {
            Self::Create(args) => create::run(args),
            Self::Info(args) => info::run(args),
            Self::Check(args) => check::run(args),
            Self::Clone(args) => clone::run(args),
            Self::Age(args) => age::run(args),
            Self::Set(args) => set::run(args),
            Self::Import(args) => import::run(args),
            Self::Export(args) => export::run(args),
            Self::Kv(args) => kv::run(args),
            Self::App(args) => app::run(args),
            Self::Calibrate(args) => calibrate::run(args),
            Self::Profiles(args) => profiles::run(args),
            Self::QemuArgs(args) => qemu_args::run(args),
            Self::Setup(args) => setup::run(args),
            Self::Vm(args) => vm::run(args),
            Self::Test(args) => test::run(args),
            Self::Campaign(args) => campaign::run(args),
            Self::Serve(args) => serve::run(args),
            Self::Ctl(args) => ctl::run(args),
            Self::Bench(args) => bench::run(args),
            Self::Simulate(args) => simulate::run(args),
            Self::Trace(args) => trace::run(args),
            Self::Completions(args) => completions::run(args, command()),
            Self::Man(args) => man::run(args, command()),
        }
    }
}

/// Returns the definition of the whole command line, from which help, completions and man pages all
/// come.
fn command() -> clap::Command {
    examples::hand_down(Cli::command())
}

/// Runs the command line of this process, and returns its exit status.
pub fn main() -> ExitCode {
    process::start_log();
    if let Err(error) = process::catch_signals() {
        log::warn!("cannot catch SIGBUS and SIGXFSZ: {error}");
    }
    let cli = Cli::from_arg_matches(&command().get_matches()).unwrap_or_else(|error| error.exit());
    cli.subcommand.run().unwrap_or_else(|error| {
        // Standard error may be on the very disk that is full.
        let _ = writeln!(std::io::stderr(), "ocssd: error: {error:#}");
        ExitCode::from(BAD_INPUT)
    })
}
