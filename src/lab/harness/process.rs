//! Child processes that cannot outlive the *harness*, the part of ocssd that runs Linux guests. Its
//! children are QEMU, build scripts, and a *daemon* (`ocssd serve`) for each emulated drive.
//!
//! A QEMU or a daemon that is left behind keeps a processor busy and a drive's image file locked.
//! So a [`Process`] is killed when it is dropped, and the kernel kills it if the harness dies
//! without unwinding.

use std::fs::File;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal};

use super::interrupt;
use crate::base::output::{self, Replaces};

/// A child process that is killed when this is dropped. The kernel also kills it when the thread
/// that started it ends, so it must not be handed to a thread that lives longer.
pub struct Process {
    child: Child,
    placement: Placement,
}

/// Whether a child shares this process's terminal and process group.
#[derive(Clone, Copy)]
enum Placement {
    /// The child is in this process's group, and a signal is sent to the child alone.
    Foreground,
    /// The child leads a group of its own, and a signal is sent to all of that group.
    Background,
}

impl Process {
    /// Starts `command` with all its output in `log`. It gets a process group of its own, so that
    /// Ctrl-C reaches only the harness, which stops its children in the right order.
    pub fn background(command: &mut Command, log: &Path) -> Result<Self> {
        let log = create_log(log)?;
        command.stdin(Stdio::null()).process_group(0);
        command.stdout(log.try_clone()?).stderr(log);
        Self::spawn(command, Placement::Background)
    }

    /// Starts `command` on this process's terminal, with its errors in `log`.
    pub fn foreground(command: &mut Command, log: &Path) -> Result<Self> {
        Self::spawn(command.stderr(create_log(log)?), Placement::Foreground)
    }

    fn spawn(command: &mut Command, placement: Placement) -> Result<Self> {
        die_with_parent(command);
        let child = command
            .spawn()
            .with_context(|| format!("cannot run {}", command.get_program().display()))?;
        Ok(Self { child, placement })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Returns the child's exit status, or `None` while it runs.
    pub fn status(&mut self) -> Result<Option<ExitStatus>> {
        Ok(self.child.try_wait()?)
    }

    /// Waits for the child to end. Fails if this process is interrupted meanwhile.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        interrupt::wait_for(|| self.status())
    }

    /// Sends SIGKILL, without waiting.
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
    }

    /// Sends SIGTERM, and SIGKILL if the child is still running after `grace`. Returns its exit
    /// status.
    pub fn stop(&mut self, grace: Duration) -> Result<ExitStatus> {
        self.signal(Signal::TERM);
        let start = Instant::now();
        while self.status()?.is_none() && start.elapsed() < grace {
            std::thread::sleep(Duration::from_millis(5));
        }
        self.kill();
        Ok(self.child.wait()?)
    }

    /// Sends `signal`, unless the child has ended.
    pub(super) fn signal(&mut self, signal: Signal) {
        // Once the child is reaped, its id may be someone else's.
        if let Ok(None) = self.child.try_wait() {
            let pid = Pid::from_child(&self.child);
            // This fails only if the child has just ended.
            let _ = match self.placement {
                Placement::Background => rustix::process::kill_process_group(pid, signal),
                Placement::Foreground => rustix::process::kill_process(pid, signal),
            };
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        let _ = self.child.wait();
    }
}

/// Runs a program of this machine's to its end, and returns what it has printed. `package` is the
/// Debian package that has the program, for the message if it is missing.
pub fn run_tool(command: &mut Command, package: &str) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.stdin(Stdio::null()).output().with_context(|| {
        format!("cannot run {program}; install it with: sudo apt-get install {package}")
    })?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "{program} failed: {}",
        complaint.trim_end()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Creates or empties a log file. Fails if the file is a drive's image, which a wrong path must not
/// destroy.
pub(super) fn create_log(log: &Path) -> Result<File> {
    output::permit(log, Replaces::AnyButDrive)?;
    File::create(log).with_context(|| format!("cannot create {}", log.display()))
}

/// Arranges for the kernel to send the child SIGKILL when the thread that spawns it ends.
#[allow(unsafe_code)]
fn die_with_parent(command: &mut Command) {
    let parent = rustix::process::getpid();
    let in_child = move || {
        rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
        // The parent may have died before that took effect.
        if rustix::process::getppid() != Some(parent) {
            return Err(io::Error::from(rustix::io::Errno::SRCH));
        }
        Ok(())
    };
    // SAFETY: between fork and exec the closure makes two system calls, and neither allocates nor
    // takes a lock.
    unsafe { command.pre_exec(in_child) };
}
