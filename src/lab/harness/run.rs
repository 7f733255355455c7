//! Runs one boot of a Linux guest, from starting its daemons and QEMU to stopping them. A *daemon*
//! is a child process that runs `ocssd serve` and emulates one drive. The guest's `init` then runs
//! the boot's *task*, such as a test script or a shell. The guest sends requests over a serial
//! line, the [`Channel`], for example to report an exit status or to have the daemons killed.
//!
//! One thread polls everything that can end the boot: the daemons, QEMU, the kernel's console, the
//! guest's requests, the free disk space and the clock. The first cause that it sees ends the boot.
//! The clean-up may find further causes, and the first in this list becomes the boot's [`Ending`]:
//!
//! 1. A failure of the *harness*, which is this code, QEMU or a daemon, as opposed to the guest.
//! 2. A crash or a hang of the guest's kernel.
//! 3. The cause that was seen first.

use std::borrow::Cow;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::boot::{CHANNEL_SOCKET, CONSOLE_LOG, OUTBOX, OUTPUT_LOG};
use super::channel::{Channel, Control, GuestRequest};
use super::console::Console;
use super::directories::{scratch_dir, scratch_dir_in};
use super::drive::Daemon;
use super::free_space::SpaceWatch;
use super::log_file::{Follower, tail};
use super::process::{Process, create_log};
use super::qemu_args::MAX_SOCKET_PATH_BYTES;
use super::{Boot, Ending, Kernel, Outcome, Platform, Task, Warning, interrupt};

/// How long a kernel that has crashed or hung gets to print its stack traces.
const STACK_TRACE_GRACE: Duration = Duration::from_secs(2);
/// How long a guest whose time is up gets to copy its files out.
const COPY_OUT_GRACE: Duration = Duration::from_secs(60);
/// How long QEMU gets between SIGTERM and SIGKILL.
const QEMU_STOP_GRACE: Duration = Duration::from_secs(5);

const QEMU_LOG: &str = "qemu.log";
/// The number of lines from the end of its log that are shown when QEMU fails.
const QEMU_LOG_TAIL_LINES: usize = 10;

impl Boot {
    /// Boots the guest and waits for its end, with its logs in the directory `logs`. No process is
    /// left behind. An error means that the guest could not be started, or that this process was
    /// interrupted.
    pub fn run(&self, platform: &Platform, logs: &Path) -> Result<Outcome> {
        let mut run = Run::start(Cow::Borrowed(self), platform, logs)?;
        let ending = interrupt::wait_for(|| {
            if std::mem::take(&mut run.is_waiting) {
                run.channel
                    .answer(Err("this guest is given no jobs".into()));
            }
            run.poll()
        })?;
        run.finish(ending)
    }

    /// Boots a guest whose script does jobs for the caller, and waits until it sends the request
    /// `ready`, or ends. The boot's timeout then applies to each job by itself.
    pub fn start(self, platform: &Platform, logs: &Path) -> Result<Turn> {
        Waiting(Box::new(Run::start(Cow::Owned(self), platform, logs)?)).next_turn()
    }
}

/// What has become of a guest that does jobs.
pub enum Turn {
    Waiting(Waiting),
    Over(Outcome),
}

/// A guest that waits for its next job. Dropping this switches it off.
pub struct Waiting(Box<Run<'static>>);

impl Waiting {
    /// Answers the guest with `job`, and waits until it is ready again, or ends.
    pub fn resume(mut self, job: &str) -> Result<Turn> {
        self.0.timed_since = Instant::now();
        self.0.channel.answer(Ok(job.into()));
        self.next_turn()
    }

    /// Returns the kernel's warnings since the last call.
    pub fn take_warnings(&mut self) -> Vec<Warning> {
        std::mem::take(&mut self.0.console.warnings)
    }

    fn next_turn(mut self) -> Result<Turn> {
        let run = &mut self.0;
        run.is_waiting = false;
        let ending = interrupt::wait_for(|| {
            let ending = run.poll()?;
            // The console is read again after the request, so that it has all that the job caused.
            // A kernel that has crashed gets no further job, even if the script lives on.
            run.read_logs()?;
            let is_ready = run.is_waiting && run.console.fatal.is_none();
            Ok((ending.is_some() || is_ready).then_some(ending))
        })?;
        match ending {
            Some(ending) => self.0.finish(ending).map(Turn::Over),
            None => Ok(Turn::Waiting(self)),
        }
    }
}

/// Makes a temporary directory for sockets. A socket's path has a limited length, so the directory
/// is in /tmp if TMPDIR is too long.
fn socket_dir() -> Result<TempDir> {
    const SOCKET_NAME_BYTES: usize = 40;
    let dir = scratch_dir()?;
    if dir.path().as_os_str().len() + SOCKET_NAME_BYTES <= MAX_SOCKET_PATH_BYTES {
        Ok(dir)
    } else {
        scratch_dir_in(Path::new("/tmp"))
    }
}

/// A boot in progress. The order of the first fields is the order in which they must be dropped:
/// QEMU, then its daemons, then their sockets.
struct Run<'a> {
    qemu: Process,
    daemons: Vec<Daemon>,
    channel: Channel,
    /// The temporary directory with the sockets, the initramfs and the *outbox*, a directory that
    /// is shared with the guest and receives the files of `--copy-out`.
    scratch: TempDir,
    boot: Cow<'a, Boot>,
    kernel: Kernel,
    start_timeout: Option<Duration>,
    logs: PathBuf,
    /// Watches the kernel's messages for crashes, hangs and warnings.
    console: Console,
    console_log: Follower,
    /// Watches for a full disk under the logs and QEMU's temporary files.
    space: SpaceWatch,
    /// The logs that are printed as they grow, each with the stream that it is printed to.
    echoes: Vec<(Follower, Box<dyn Write>)>,
    /// The start of the time that the boot's timeout limits: that of QEMU, or of the present job.
    timed_since: Instant,
    /// True from the request `ready` until it is answered.
    is_waiting: bool,
    /// True once `init` has started the script or the shell.
    task_started: bool,
    /// True once `init` has put the files of `--copy-out` in the outbox.
    has_copied_out: bool,
    /// The time at which a crash or a hang was first seen on the console.
    fatal_since: Option<Instant>,
    /// The time at which the daemons may run again, while a script has them stopped.
    stalled_until: Option<Instant>,
}

impl<'a> Run<'a> {
    /// Writes the initramfs, starts a daemon for each drive, and then starts QEMU.
    fn start(boot: Cow<'a, Boot>, platform: &Platform, logs: &Path) -> Result<Self> {
        boot.exchange.check_kernel(&platform.kernel)?;
        let scratch = socket_dir()?;
        boot.exchange
            .make_directories(&scratch.path().join(OUTBOX))?;
        // `Task::Console` boots a system of the user's own, which does not use our `init`.
        if !matches!(boot.task, Task::Console(_)) {
            boot.write_initramfs(platform, scratch.path())?;
        }
        let channel = Channel::listen(&scratch.path().join(CHANNEL_SOCKET))?;
        let mut daemons = Vec::new();
        for (index, drive) in boot.drives.iter().enumerate() {
            let socket = scratch.path().join(format!("drive-{index}.sock"));
            let log = logs.join(format!("daemon-{index}.log"));
            daemons.push(drive.serve(socket, log, boot.dma_mode(platform))?);
        }

        // QEMU empties these too, but the first poll could read an earlier run's lines before that.
        for name in [CONSOLE_LOG, OUTPUT_LOG] {
            create_log(&logs.join(name))?;
        }
        let qemu_log = logs.join(QEMU_LOG);
        let mut echoes: Vec<(_, Box<dyn Write>)> = Vec::new();
        if boot.echo {
            for log in daemons.iter().map(|daemon| &daemon.log) {
                echoes.push((Follower::open(log)?, Box::new(io::stderr())));
            }
            let output = Follower::open(&logs.join(OUTPUT_LOG))?;
            echoes.push((output, Box::new(io::stdout())));
        }
        let mut command = boot.qemu_command(platform, &daemons, scratch.path(), logs)?;
        log::debug!("running {command:?}");
        // QEMU keeps what a guest writes to its system disk in a temporary file, the overlay.
        let has_overlay = platform.root.is_some() || matches!(boot.task, Task::Console(_));
        Ok(Self {
            space: SpaceWatch::new(logs, has_overlay),
            console_log: Follower::open(&logs.join(CONSOLE_LOG))?,
            qemu: match boot.task {
                Task::Shell | Task::Console(_) => Process::foreground(&mut command, &qemu_log)?,
                Task::Script(_) => Process::background(&mut command, &qemu_log)?,
            },
            daemons,
            channel,
            scratch,
            logs: logs.to_owned(),
            console: Console::new(&boot.allow),
            kernel: platform.kernel.clone(),
            start_timeout: boot.start_timeout(platform),
            boot,
            echoes,
            timed_since: Instant::now(),
            is_waiting: false,
            task_started: false,
            has_copied_out: false,
            fatal_since: None,
            stalled_until: None,
        })
    }

    /// Looks at everything once, and returns the boot's ending if it is over.
    fn poll(&mut self) -> Result<Option<Ending>> {
        self.read_logs()?;
        if let Some(ending) = self.check_daemons()? {
            return Ok(Some(ending));
        }
        let full = self.space.check_if_due();
        if let Some(ending) = self.judge_full_directory(full) {
            return Ok(Some(ending));
        }
        for request in self.requests()? {
            if let Some(ending) = self.carry_out(request)? {
                return Ok(Some(ending));
            }
        }
        if let Some(status) = self.qemu.status()? {
            return Ok(Some(if status.success() {
                Ending::SwitchedOff
            } else {
                let log = tail(&self.logs.join(QEMU_LOG), QEMU_LOG_TAIL_LINES);
                Ending::HarnessFailed(format!("QEMU failed ({status}): {log}"))
            }));
        }
        // Someone at a terminal or with a debugger may want to look around after an oops.
        let is_watched = self.is_attended() || self.boot.debugging.gdb.is_some();
        if self.console.fatal.is_some() && !is_watched {
            let since = self.fatal_since.get_or_insert_with(Instant::now);
            if since.elapsed() > STACK_TRACE_GRACE * self.kernel.patience() {
                return Ok(self.console.fatal.clone());
            }
        }
        if let (Some(fatal), Some(socket)) = (&self.console.fatal, &self.boot.debugging.gdb)
            && self.fatal_since.replace(Instant::now()).is_none()
        {
            let socket = socket.display();
            log::warn!("{fatal}; the guest is left for gdb on {socket}, until gdb's `kill`");
        }
        Ok(self.check_timeout())
    }

    /// Returns the boot's ending if its time is up. A guest with files to copy out gets longer.
    fn check_timeout(&self) -> Option<Ending> {
        let elapsed = self.timed_since.elapsed();
        let grace = if self.task_started && self.copies_out() {
            COPY_OUT_GRACE
        } else {
            Duration::ZERO
        };
        let expired = self.boot.timeout.filter(|&limit| elapsed > limit + grace);
        let never_started = self
            .start_timeout
            .filter(|&limit| !self.task_started && elapsed > limit);
        expired.or(never_started).map(Ending::TimedOut)
    }

    /// True if a person is using the guest at a terminal.
    fn is_attended(&self) -> bool {
        !matches!(self.boot.task, Task::Script(_)) && io::stdin().is_terminal()
    }

    /// Returns the ending for a directory that `message` says is full. A person at a terminal can
    /// make room, and only gets a warning.
    fn judge_full_directory(&self, message: Option<String>) -> Option<Ending> {
        let message = message?;
        if self.is_attended() {
            log::warn!("{message}");
            return None;
        }
        Some(Ending::HarnessFailed(message))
    }

    fn copies_out(&self) -> bool {
        !self.boot.exchange.copy_out.is_empty()
    }

    /// Returns the seconds until the timeout, rounded up, if the guest has files to copy out. Such
    /// a guest is told this number when its task starts, and ends the task itself when the time is
    /// up. It can then copy the files before it is switched off.
    fn seconds_left(&self) -> Option<u64> {
        let timeout = self.boot.timeout.filter(|_| self.copies_out())?;
        let left = timeout.saturating_sub(self.timed_since.elapsed());
        Some(left.as_secs() + 1)
    }

    /// Returns the guest's new requests, and ends a stall whose time is up. In a *stall* the
    /// daemons are frozen by SIGSTOP, because a script has asked for that. Meanwhile the requests
    /// wait, since most of them need the daemons.
    fn requests(&mut self) -> Result<Vec<GuestRequest>> {
        if let Some(end) = self.stalled_until {
            if Instant::now() < end {
                return Ok(Vec::new());
            }
            self.stalled_until = None;
            self.daemons.iter_mut().for_each(Daemon::resume);
        }
        self.channel.requests()
    }

    /// Returns the boot's ending if a daemon has gone. If it has ended with a simulated power cut,
    /// the other daemons and QEMU are killed too.
    fn check_daemons(&mut self) -> Result<Option<Ending>> {
        let mut endings = self.daemons.iter_mut().map(Daemon::ending);
        let ending = endings.find_map(Result::transpose).transpose()?;
        if ending == Some(Ending::PowerCut) {
            self.kill_everything();
        }
        Ok(ending)
    }

    /// Passes a control command, which a script has sent with `ask-host ctl`, to the daemon that it
    /// names, and returns the reply.
    fn control(&mut self, Control { drive, words }: Control) -> Result<String> {
        let count = self.daemons.len();
        let daemon = self.daemons.get_mut(drive).with_context(|| {
            format!("there is no drive {drive}: the guest has {count}, counted from 0")
        })?;
        daemon.ask(&words.into_request()?)
    }

    /// Carries out one request of the guest, and returns the ending if the request ends the boot.
    fn carry_out(&mut self, request: GuestRequest) -> Result<Option<Ending>> {
        Ok(match request {
            GuestRequest::Started => {
                self.task_started = true;
                let seconds = self.seconds_left().map(|seconds| seconds.to_string());
                self.channel.answer(Ok(seconds.unwrap_or_default()));
                None
            }
            GuestRequest::NoDrives => Some(Ending::NoDrives),
            GuestRequest::Fail(reason) => Some(Ending::HarnessFailed(reason)),
            GuestRequest::Warn(text) => {
                log::warn!("{text}");
                self.channel.answer(Ok(String::new()));
                None
            }
            GuestRequest::TimedOut => {
                self.has_copied_out = true;
                Some(Ending::TimedOut(self.boot.timeout.unwrap_or_default()))
            }
            GuestRequest::Exit(status) => {
                self.has_copied_out = true;
                Some(Ending::Exited(status))
            }
            GuestRequest::Ready => {
                self.is_waiting = true;
                None
            }
            GuestRequest::Kill => {
                self.kill_everything();
                Some(Ending::Killed)
            }
            GuestRequest::Stall(duration) => {
                self.daemons.iter_mut().for_each(Daemon::pause);
                self.stalled_until = Some(Instant::now() + duration);
                self.channel.answer(Ok(String::new()));
                None
            }
            GuestRequest::Control(control) => {
                let reply = self.control(control);
                let ending = self.check_daemons()?;
                // A script must not go on after the machine has lost power.
                if ending.is_none() {
                    self.channel
                        .answer(reply.map_err(|error| format!("{error:#}")));
                }
                ending
            }
        })
    }

    /// Kills the daemons and QEMU, as a loss of power to the whole machine would.
    fn kill_everything(&mut self) {
        self.daemons.iter_mut().for_each(Daemon::resume);
        // A daemon normally logs which of its fault rules have never fired, but a killed one
        // cannot. So each is asked now, and was resumed above in case a stall had frozen it.
        self.daemons.iter_mut().for_each(Daemon::note_unfired);
        // The daemons go first, so that they never see the guest leave.
        self.daemons.iter_mut().for_each(Daemon::kill);
        // At a shell QEMU has yet to restore the terminal, and is stopped gently.
        if let Task::Script(_) = self.boot.task {
            self.qemu.kill();
        }
    }

    /// Shows the console's new output to its watcher, and prints what is new in the echoed logs.
    fn read_logs(&mut self) -> Result<()> {
        self.console.feed(&self.console_log.read_new()?);
        for (log, out) in &mut self.echoes {
            // The guest carries on if nobody reads its output any more.
            let _ = out.write_all(&log.read_new()?).and_then(|()| out.flush());
        }
        Ok(())
    }

    /// Stops QEMU and the daemons, copies the guest's files out, and decides on the final ending.
    fn finish(mut self, ending: Ending) -> Result<Outcome> {
        // What the kernel says while its drives are being taken away is not held against it.
        self.read_logs()?;
        let console = std::mem::take(&mut self.console);
        // This check cannot wait, because QEMU's temporary files vanish when it ends.
        let full = self.space.check();
        let ending = self.judge_full_directory(full).unwrap_or(ending);
        self.daemons.iter_mut().for_each(Daemon::resume);
        if (console.fatal.is_some() || matches!(ending, Ending::TimedOut(_)))
            && let Err(error) = self.boot.debugging.dump_memory(self.scratch.path())
        {
            log::warn!("cannot dump the guest's memory: {error:#}");
        }
        self.qemu.stop(QEMU_STOP_GRACE)?;
        let stopped = self.daemons.iter_mut().try_for_each(Daemon::stop);
        self.read_logs()?;
        // The first failure of the harness stands. A daemon that did not stop cleanly is one,
        // unless it was killed on purpose. Otherwise a kernel crash replaces the ending.
        let ending = match (ending, stopped) {
            (failed @ Ending::HarnessFailed(_), _) => failed,
            (ending, Err(error)) if !matches!(ending, Ending::Killed | Ending::PowerCut) => {
                Ending::HarnessFailed(error.to_string())
            }
            (ending, _) => console.fatal.unwrap_or(ending),
        };
        // If the guest ended before it could fill the outbox, the ending is why its files are
        // missing.
        let early_ending = (!self.has_copied_out).then(|| ending.to_string());
        let outbox = self.scratch.path().join(OUTBOX);
        let mut outcome = Outcome {
            not_copied: self.boot.exchange.deliver(&outbox, early_ending.as_deref()),
            ending,
            script_started: self.task_started,
            warnings: console.warnings,
            unfired: self.daemons.iter().flat_map(Daemon::unfired).collect(),
            console: self.logs.join(CONSOLE_LOG),
            output: self.logs.join(OUTPUT_LOG),
        };
        outcome.locate_frames(&self.kernel)?;
        Ok(outcome)
    }
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        self.daemons.iter_mut().for_each(Daemon::resume);
        let _ = self.qemu.stop(QEMU_STOP_GRACE);
    }
}
