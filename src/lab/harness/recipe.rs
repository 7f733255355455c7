//! Runs the recipes under images/, each of which fetches or builds one part of what is needed to
//! boot a Linux guest: a QEMU, a kernel, a guest's tools or a root disk.
//!
//! The recipes are shell scripts that are embedded in the executable, so that `ocssd setup` needs
//! no checkout. cache.rs decides when one runs, and keeps its result.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use include_dir::{Dir, File, include_dir};
use indicatif::{ProgressBar, ProgressStyle};

use super::fingerprint::fingerprint;
use super::interrupt;
use super::log_file::{Follower, Lines, tail};
use super::process::Process;

/// The directory images/, with the recipes and the files that every guest gets.
pub static IMAGES: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/images");

/// The number of lines from the end of its log that the error of a failed build shows.
const LOG_TAIL_LINES: usize = 15;

/// A directory under images/ with a `build.sh`, and a file `needs` that lists what this machine
/// must have for it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recipe {
    pub name: &'static str,
    /// The environment variables that `build.sh` is given.
    variables: Vec<(&'static str, OsString)>,
}

impl Recipe {
    /// A QEMU with vfio-user, for machines whose own is too old.
    pub const QEMU: Self = Self::new("qemu");
    /// The oldest QEMU that the virtio disk is tested with.
    pub const QEMU_OLDEST: Self = Self::new("qemu-7.2");
    /// The guests' programs, as an initramfs.
    pub const TOOLS: Self = Self::new("tools");
    /// A guest's root disk, with a Debian userland.
    pub const ROOT: Self = Self::new("root");
    /// The last long-term kernel that has LightNVM and pblk.
    pub const LINUX_LIGHTNVM: Self = Self::new("linux-5.10");
    /// Debian's own kernel, with its modules.
    pub const LINUX_DEBIAN: Self = Self::new("linux-debian");
    /// The newest kernel that Debian has the source of, compiled with run-time checks.
    pub const LINUX_DEBUG: Self = Self::new("linux-debug");
    /// The kernel in a user's own Debian packages.
    pub const LINUX_PACKAGE: Self = Self::new("linux-package");

    const fn new(name: &'static str) -> Self {
        let variables = Vec::new();
        Self { name, variables }
    }

    /// Returns this recipe with one more environment variable, whose value goes into its
    /// fingerprint.
    pub fn with(mut self, variable: &'static str, value: impl Into<OsString>) -> Self {
        self.variables.push((variable, value.into()));
        self
    }

    /// Returns a hash that changes whenever the recipe's files or the value of a variable do, and
    /// only then.
    pub fn fingerprint(&self) -> String {
        let variables = self.variables.iter();
        let values = variables.map(|(_, value)| value.as_encoded_bytes());
        fingerprint(values.chain(self.files().map(|file| file.contents())))
    }

    /// Returns the files of the recipe's directory, and the helpers at the top of images/ that its
    /// `build.sh` reads.
    fn files(&self) -> impl Iterator<Item = &'static File<'static>> + use<> {
        let own = IMAGES.get_dir(self.name).into_iter().flat_map(Dir::files);
        let script = IMAGES.get_file(Path::new(self.name).join("build.sh"));
        let script = script.and_then(File::contents_utf8).unwrap_or("");
        let is_read = |helper: &&File| script.contains(&format!(". ./{}", helper.path().display()));
        own.chain(IMAGES.files().filter(is_read))
    }

    /// True if the recipe compiles Linux.
    pub fn compiles_linux(&self) -> bool {
        *self == Self::LINUX_LIGHTNVM || *self == Self::LINUX_DEBUG
    }

    /// Returns the Debian packages that the recipe needs and this machine lacks. A line of `needs`
    /// is a program or a file to look for, and then the package that has it.
    fn missing_packages(&self) -> impl Iterator<Item = &'static str> + use<> {
        let needs = IMAGES.get_file(Path::new(self.name).join("needs"));
        let lines = needs.and_then(File::contents_utf8).unwrap_or("").lines();
        lines
            .filter_map(|line| line.split_once(' '))
            .filter(|(name_or_path, _)| !machine_has(name_or_path))
            .map(|(_, package)| package)
    }

    /// Runs `build.sh` in the empty directory `work`. The script leaves what it builds in the
    /// directory `out`, and what it prints goes to the file `log`. A line that begins with `==> `
    /// names a step of the build, and is also shown to the user.
    pub fn build(&self, work: &Path, out: &Path, log: &Path) -> Result<()> {
        for file in self.files() {
            let name = file.path().file_name().unwrap_or_default();
            fs::write(work.join(name), file.contents())?;
        }
        let mut command = Command::new("sh");
        command.arg("build.sh").current_dir(work).env("OUT", out);
        // Neither a `make` that called us nor a kernel developer's shell may steer the build.
        for variable in [
            "MAKEFLAGS",
            "ARCH",
            "CROSS_COMPILE",
            "KBUILD_OUTPUT",
            "BACKPORTS",
        ] {
            command.env_remove(variable);
        }
        command.envs(self.variables.iter().cloned());
        let mut process = Process::background(&mut command, log)?;

        let style = ProgressStyle::with_template("{spinner} {elapsed:>4} {wide_msg}")?;
        let spinner = ProgressBar::new_spinner().with_style(style);
        spinner.enable_steady_tick(Duration::from_millis(200));
        let mut follower = Follower::open(log)?;
        let mut lines = Lines::default();
        let status = interrupt::wait_for(|| {
            for line in lines.feed(&follower.read_new()?) {
                match line.strip_prefix("==> ") {
                    Some(step) => spinner.suspend(|| log::info!("{}: {step}", self.name)),
                    None => spinner.set_message(line),
                }
            }
            process.status()
        });
        spinner.finish_and_clear();
        if status?.success() {
            return Ok(());
        }
        let end = tail(log, LOG_TAIL_LINES);
        // This is apt's message for a package that does not exist, as after a typo in `--with`.
        let unknown = |line| str::strip_prefix(line, "E: Unable to locate package ");
        if let Some(package) = end.lines().find_map(unknown) {
            bail!("the guest's Debian release has no package `{package}`; check its name");
        }
        bail!(
            "could not build {}. If a download failed, try again or set OCSSD_MIRROR to a Debian \
             mirror. {} ends with:\n{end}",
            self.name,
            log.display(),
        )
    }
}

/// Fails with one message that names every package that `recipes` need and this machine lacks.
pub fn check_packages(recipes: &[Recipe]) -> Result<()> {
    let missing: BTreeSet<_> = recipes.iter().flat_map(Recipe::missing_packages).collect();
    ensure!(
        missing.is_empty(),
        "setting up the guests needs packages that this host lacks; install them with: \
         sudo apt-get install {}",
        Vec::from_iter(missing).join(" ")
    );
    Ok(())
}

/// True if there is a program with this name on the PATH, or a file with this absolute path.
/// Joining an absolute path to a directory gives that path, so one search serves both.
fn machine_has(name_or_path: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).any(|directory| directory.join(name_or_path).exists())
}
