//! Creates, checks and serves the drives of a guest, by running `ocssd create`, `check` and `serve`
//! as child processes.
//!
//! An emulated drive is kept in a file, its *image*, and a *daemon* is the `ocssd serve` that
//! presents it to QEMU. This code could call the library instead. But a daemon in a process of its
//! own can be killed or stopped, as a crash test needs, and it is the very program that users run.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use rustix::process::Signal;

use super::log_file::tail;
use super::process::Process;
use super::{Attach, Ending, interrupt};
use crate::base::units::Nsid;
use crate::lab::control_client::{self, Refused};
use crate::media::faults::{NEVER_FIRED, Plan, Tally, unfired};
use crate::media::image::Access;
use crate::media::nand::{Nand, View};
use crate::server::control::ControlRequest;
use crate::server::daemon::POWER_CUT_STATUS;
use crate::server::vfio_user::DmaMode;

/// How long a daemon gets to stop cleanly. It syncs the image, which takes a while on a busy disk.
const STOP_GRACE: Duration = Duration::from_secs(120);
/// How long a daemon that has begun to exit by itself gets to finish.
const EXIT_GRACE: Duration = Duration::from_secs(10);

/// The number of lines at the end of a log that are searched for warnings.
const WARNING_LINES: usize = 100;
/// The number of lines at the end of a log that are used to explain a failure.
const COMPLAINT_LINES: usize = 10;

/// The options of `ocssd create` for an image that is yet to be made.
#[derive(Clone, Debug, Default)]
pub struct NewImage {
    pub profile: Option<OsString>,
    pub spec: Option<String>,
    pub seed: Option<u64>,
    /// The values of `--set`, each of the form `KEY=VALUE`.
    pub settings: Vec<String>,
    /// The values of `--namespace`.
    pub namespaces: Vec<String>,
}

impl NewImage {
    /// Creates the image at `image`, and returns the warnings that `ocssd create` gave.
    pub fn create(&self, image: &Path) -> Result<Vec<String>> {
        let mut command = ocssd("create", image);
        if let Some(profile) = &self.profile {
            command.arg("--profile").arg(profile);
        }
        command.args(self.spec.iter().map(|spec| format!("--spec={spec}")));
        command.args(self.seed.map(|seed| format!("--seed={seed}")));
        command.args(self.settings.iter().map(|pair| format!("--set={pair}")));
        for namespace in &self.namespaces {
            command.arg(format!("--namespace={namespace}"));
        }
        run(command)
    }
}

/// One drive of a guest: an image, and how to serve it.
#[derive(Clone, Debug)]
pub struct Drive {
    pub image: PathBuf,
    pub attach: Attach,
    /// Further options of `ocssd serve`.
    pub serve_args: Vec<OsString>,
}

/// What a guest will find on a drive.
pub(super) struct Contents {
    /// The id and the view of each namespace for which the guest will have a device. The view is
    /// the kind of device: Open-Channel, an ordinary disk (`Ftl`), zoned or key-value.
    pub devices: Vec<(Nsid, View)>,
    /// True if the drive has processors (SPUs) that run the user's WebAssembly programs (apps).
    pub has_apps: bool,
}

impl Drive {
    /// Runs `ocssd check` on the image, and fails if the image is damaged.
    pub fn check(&self) -> Result<()> {
        run(ocssd("check", &self.image)).map(drop)
    }

    /// Fails unless every rule in `plan`, a file of faults to inject, makes sense on this drive.
    pub fn check_plan(&self, plan: &Path) -> Result<()> {
        Plan::load(plan, Nand::open(&self.image, Access::Read)?.geometry())?;
        Ok(())
    }

    /// Returns the view that `serve_args` ask for with `--view=`, if they do.
    pub fn requested_view(&self) -> Option<View> {
        let is_requested = |view: &View| self.serve_args.contains(&format!("--view={view}").into());
        View::ALL.into_iter().find(is_requested)
    }

    /// Returns what a guest will find on this drive. To the guest's `init`, a virtio disk is always
    /// namespace 1 and an ordinary disk.
    pub(super) fn contents(&self) -> Result<Contents> {
        if self.attach == Attach::Blk {
            return Ok(Contents {
                devices: vec![(Nsid::FIRST, View::Ftl)],
                has_apps: false,
            });
        }
        let mut nand = Nand::open(&self.image, Access::Read)?;
        if let Some(view) = self.requested_view() {
            nand.set_view(view);
        }
        let namespaces = nand.namespaces().into_iter();
        Ok(Contents {
            devices: namespaces
                .filter(|namespace| namespace.is_attached)
                .map(|namespace| (namespace.nsid, namespace.view))
                .collect(),
            has_apps: nand.profile().apps.spus > 0,
        })
    }

    /// Starts a daemon, and waits until it listens on `socket`. A fault rule may cut the power, and
    /// so end the daemon, before then. That is no error here: [`Daemon::ending`] reports the cut.
    pub(super) fn serve(&self, socket: PathBuf, log: PathBuf, dma: DmaMode) -> Result<Daemon> {
        let mut command = ocssd("serve", &self.image);
        // The option is `--nvme SOCKET` or `--blk SOCKET`.
        command.arg(format!("--{}", self.attach)).arg(&socket);
        if let (Attach::Nvme, Some(dma)) = (self.attach, dma.to_possible_value()) {
            command.args(["--dma", dma.get_name()]);
        }
        let control = socket.with_extension("ctl");
        command.arg("--control").arg(&control);
        let mut process = Process::background(command.args(&self.serve_args), &log)?;
        interrupt::wait_for(|| match process.status()? {
            Some(status) if lost_power(status) => Ok(Some(())),
            Some(status) => bail!(complaint(status, &log)),
            None => Ok(socket.exists().then_some(())),
        })?;
        Ok(Daemon {
            process,
            socket,
            log,
            control,
            exits_on_power_cut: self.serve_args.contains(&"--exit-on-power-cut".into()),
            unfired_when_killed: Vec::new(),
        })
    }
}

/// Returns the serial number of the drive in `image`, which is a hash of the image's path.
///
/// Linux ignores a second drive with the same serial number. The number cannot be stored in the
/// image, because a copy of the file, such as `ocssd clone` makes, would then have the same one.
pub fn serial_number(image: &Path) -> Result<u32> {
    let path = image
        .canonicalize()
        .with_context(|| format!("cannot find {}", image.display()))?;
    Ok(crc32fast::hash(path.as_os_str().as_encoded_bytes()))
}

/// A running `ocssd serve`. Dropping it stops it cleanly.
pub struct Daemon {
    process: Process,
    /// The socket to which QEMU connects.
    pub socket: PathBuf,
    pub log: PathBuf,
    /// The daemon's control socket.
    control: PathBuf,
    exits_on_power_cut: bool,
    /// A line for each fault rule that had not fired when the daemon was about to be killed.
    unfired_when_killed: Vec<String>,
}

impl Daemon {
    /// Returns `None` while the daemon runs. Once it has exited, returns what that makes of the
    /// guest's boot: a power cut, or a failure of the harness.
    pub fn ending(&mut self) -> Result<Option<Ending>> {
        Ok(self.process.status()?.map(|status| {
            if lost_power(status) {
                return Ending::PowerCut;
            }
            Ending::HarnessFailed(format!("the daemon died: {}", complaint(status, &self.log)))
        }))
    }

    /// Returns a line for each fault rule that never fired. The daemon must have ended, since it
    /// logs these lines as it stops.
    pub fn unfired(&self) -> Vec<String> {
        let warnings = warnings_in(&self.log).into_iter();
        let unfired = warnings.filter(|line| line.contains(NEVER_FIRED));
        unfired.chain(self.unfired_when_killed.clone()).collect()
    }

    /// Asks the daemon which fault rules have not fired. Call this before killing it, since a
    /// killed daemon logs nothing.
    pub fn note_unfired(&mut self) {
        let list = control_client::ask(&self.control, &ControlRequest::List {}).ok();
        let rules = list.and_then(|mut list| serde_json::from_value(list["rules"].take()).ok());
        let rules: Vec<Tally> = rules.unwrap_or_default();
        self.unfired_when_killed = unfired(rules);
    }

    /// Sends `request` to the daemon's control socket, and returns the reply as JSON text. If the
    /// daemon is exiting, this waits for it, so that [`Daemon::ending`] then tells why.
    pub fn ask(&mut self, request: &ControlRequest) -> Result<String> {
        let reply = control_client::ask(&self.control, request);
        let is_exiting = match &reply {
            Ok(_) => self.exits_on_power_cut && matches!(request, ControlRequest::PowerCut { .. }),
            // A refusal comes from a live daemon. Any other error suggests that it has gone.
            Err(error) => !error.is::<Refused>(),
        };
        let asked = Instant::now();
        interrupt::wait_for(|| {
            let may_wait = is_exiting && asked.elapsed() < EXIT_GRACE;
            let is_done = !may_wait || self.process.status()?.is_some();
            Ok(is_done.then_some(()))
        })?;
        Ok(reply?.to_string())
    }

    /// Freezes the daemon with SIGSTOP.
    pub fn pause(&mut self) {
        self.process.signal(Signal::STOP);
    }

    /// Lets a paused daemon run again. A running one is not affected.
    pub fn resume(&mut self) {
        self.process.signal(Signal::CONT);
    }

    /// Sends the daemon SIGKILL, which loses whatever it holds only in memory.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Stops the daemon with SIGTERM, and fails unless it ends cleanly or had lost power.
    pub fn stop(&mut self) -> Result<()> {
        let status = self.process.stop(STOP_GRACE)?;
        ensure!(
            status.success() || lost_power(status),
            "the daemon did not stop cleanly: {}",
            complaint(status, &self.log)
        );
        Ok(())
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}

/// True if a daemon that ended with `status` did so because of `--exit-on-power-cut`.
fn lost_power(status: ExitStatus) -> bool {
    status.code() == Some(POWER_CUT_STATUS.into())
}

/// Returns the command `ocssd SUBCOMMAND IMAGE`, to be run by this very executable.
fn ocssd(subcommand: &str, image: &Path) -> Command {
    // The executable's own path reads better in `ps`, but a rebuild during a long run removes it.
    let named = std::env::current_exe().ok().filter(|path| path.exists());
    let mut command = Command::new(named.unwrap_or_else(|| "/proc/self/exe".into()));
    command.arg(subcommand);
    if std::env::var_os("OCSSD_LOG").is_none() {
        command.env("OCSSD_LOG", "warn");
    }
    // A name that starts with a dash must not be taken for an option.
    if image.as_os_str().as_encoded_bytes().starts_with(b"-") {
        command.arg(Path::new(".").join(image));
    } else {
        command.arg(image);
    }
    command
}

/// Runs an `ocssd` command to its end, and returns the warnings that it logged.
fn run(mut command: Command) -> Result<Vec<String>> {
    let log = tempfile::NamedTempFile::new()?;
    let status = Process::background(&mut command, log.path())?.wait()?;
    ensure!(status.success(), complaint(status, log.path()));
    Ok(warnings_in(log.path()))
}

/// Returns the warnings among the last lines of an `ocssd` command's log.
fn warnings_in(log: &Path) -> Vec<String> {
    let warning = |line: &str| Some(line.strip_prefix("ocssd: warn: ")?.to_owned());
    tail(log, WARNING_LINES)
        .lines()
        .filter_map(warning)
        .collect()
}

/// Returns why a child failed: its error message, or else its status and the end of its log.
fn complaint(status: ExitStatus, log: &Path) -> String {
    let log = tail(log, COMPLAINT_LINES);
    match log.split_once("ocssd: error: ") {
        Some((_, message)) => message.to_owned(),
        None => format!("{status}\n{log}").trim_end().to_owned(),
    }
}
