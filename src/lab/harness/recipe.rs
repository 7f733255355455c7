//! The recipes under images/, each of which builds one part of a guest or QEMU.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use include_dir::{Dir, File, include_dir};
use indicatif::{ProgressBar, ProgressStyle};

use super::fingerprint::fingerprint;
use super::interrupt;
use super::log_file::{Follower, Lines, tail};
use super::process::Process;

pub static IMAGES: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/images");

/// A folder under images/ with a `build.sh`, and a `needs` that lists what this machine must have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Recipe(&'static str);

impl Recipe {
    pub const QEMU: Self = Self("qemu");
    pub const QEMU_OLDEST: Self = Self("qemu-7.2");
    pub const TOOLS: Self = Self("tools");
    pub const LINUX_LIGHTNVM: Self = Self("linux-5.10");
    pub const LINUX_CURRENT: Self = Self("linux-current");

    pub fn name(self) -> &'static str {
        self.0
    }

    /// Changes whenever the recipe does, and only then.
    pub fn fingerprint(self) -> String {
        fingerprint(self.files().map(File::contents))
    }

    fn files(self) -> impl Iterator<Item = &'static File<'static>> {
        let own = IMAGES.get_dir(self.0).into_iter().flat_map(Dir::files);
        own.chain(IMAGES.get_file("debian.sh"))
    }

    fn missing_packages(self) -> impl Iterator<Item = &'static str> {
        let needs = IMAGES.get_file(Path::new(self.0).join("needs"));
        let lines = needs.and_then(File::contents_utf8).unwrap_or("").lines();
        lines
            .filter_map(|line| line.split_once(' '))
            .filter(|(sign, _)| !machine_has(sign))
            .map(|(_, package)| package)
    }

    /// Builds the part into `out`, using the empty folder `work`.
    pub fn build(self, work: &Path, out: &Path, log: &Path) -> Result<()> {
        for file in self.files() {
            let name = file.path().file_name().unwrap_or_default();
            fs::write(work.join(name), file.contents())?;
        }
        let mut command = Command::new("sh");
        command.arg("build.sh").current_dir(work).env("OUT", out);
        // Neither a `make` that called us nor a kernel developer's shell may steer the build.
        for variable in ["MAKEFLAGS", "ARCH", "CROSS_COMPILE", "KBUILD_OUTPUT"] {
            command.env_remove(variable);
        }
        let mut process = Process::background(&mut command, log)?;

        let style = ProgressStyle::with_template("{spinner} {elapsed:>4} {wide_msg}")?;
        let spinner = ProgressBar::new_spinner().with_style(style);
        spinner.enable_steady_tick(Duration::from_millis(200));
        let (mut follower, mut lines) = (Follower::open(log)?, Lines::default());
        let status = interrupt::wait_for(|| {
            for line in lines.feed(&follower.news()?) {
                match line.strip_prefix("==> ") {
                    Some(step) => spinner.suspend(|| log::info!("{}: {step}", self.0)),
                    None => spinner.set_message(line),
                }
            }
            process.status()
        });
        spinner.finish_and_clear();
        ensure!(
            status?.success(),
            "could not build {}. If a download failed, try again or set OCSSD_MIRROR to a Debian \
             mirror. {} ends with:\n{}",
            self.0,
            log.display(),
            tail(log, 15)
        );
        Ok(())
    }
}

/// Fails with one message that names every package that `recipes` need and this machine lacks.
pub fn check_packages(recipes: &[Recipe]) -> Result<()> {
    let missing: BTreeSet<_> = recipes.iter().flat_map(|r| r.missing_packages()).collect();
    ensure!(
        missing.is_empty(),
        "setting up the guests needs packages that this host lacks; install them with: \
         sudo apt-get install {}",
        Vec::from_iter(missing).join(" ")
    );
    Ok(())
}

/// Whether there is a file with this absolute path, or a program with this name.
fn machine_has(sign: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).any(|folder| folder.join(sign).exists())
}
