//! What the subcommands of `ocssd campaign` have in common.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;

use crate::lab::harness::numbered_directory;

/// The directory below which results go, unless `--out` says otherwise.
const LOGS: &str = "ocssd-logs";

pub fn exit_code(failures: usize) -> ExitCode {
    if failures == 0 {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}

/// Returns the directory that the user has `chosen`. Without one, it makes the first of
/// `ocssd-logs/NAME.1`, `ocssd-logs/NAME.2` and so on that does not exist.
pub fn out_directory(chosen: Option<PathBuf>, name: &str) -> Result<PathBuf> {
    if let Some(directory) = chosen {
        return Ok(directory);
    }
    numbered_directory(Path::new(LOGS), name)
        .with_context(|| format!("cannot write to {LOGS}; name another directory with --out"))
}

/// Fails if the `directory` that `--out` names exists.
pub fn check_new(directory: &Path) -> Result<()> {
    // A path such as `new/..` does not seem to exist until its parents do.
    let _ = directory.parent().map(std::fs::create_dir_all);
    let name = directory.display();
    ensure!(!directory.exists(), "{name} exists: choose another --out");
    Ok(())
}

/// Returns a spinner for work of unknown length, which shows only on a terminal.
pub fn spinner(message: &'static str) -> ProgressBar {
    let spinner = ProgressBar::new_spinner().with_message(message);
    spinner.enable_steady_tick(Duration::from_millis(200));
    spinner
}
