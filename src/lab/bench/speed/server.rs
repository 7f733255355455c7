//! The daemons that are measured, each in a process of its own.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use serde_json::json;

use crate::base::time::Timing;
use crate::host::Host;
use crate::lab::harness::{Attach, Process, interrupt};
use crate::media::image::Existing;
use crate::media::nand::Nand;
use crate::media::profile::Profile;

pub const STORAGE_DAEMON: &str = "qemu-storage-daemon";
pub const IMAGE: &str = "drive.img";
pub const SEED: u64 = 0;
/// So that any chunk can be written.
pub const FLAWLESS: &str = "defects.factory_bad=0";

/// Makes a drive in `folder`, in place of the one before.
pub fn create(folder: &Path, profile: &Profile) -> Result<PathBuf> {
    let image = folder.join(IMAGE);
    Nand::create(&image, Existing::replace_if(true), profile, SEED, &[])?;
    Ok(image)
}

/// Dropping it kills it: nobody needs its image synced.
pub struct Server {
    process: Process,
    pub socket: PathBuf,
}

impl Server {
    pub fn ocssd(image: &Path, attach: Attach, timing: Timing) -> Result<Self> {
        Self::with(image, attach, timing, &[])
    }

    /// With further options of `serve`.
    pub fn with(image: &Path, attach: Attach, timing: Timing, options: &[&str]) -> Result<Self> {
        let socket = image.with_extension("sock");
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("serve").arg(image);
        command.arg(format!("--{attach}")).arg(&socket);
        command.arg(format!("--timing={timing}"));
        command.args(options);
        Self::start(&mut command, &socket, &socket)
    }

    /// Exports a raw file over vhost-user-blk, with QEMU's defaults.
    pub fn storage_daemon(file: &Path) -> Result<Self> {
        let (socket, pid_file) = (file.with_extension("sock"), file.with_extension("pid"));
        let text =
            |path: &Path| anyhow::Ok(path.to_str().context("TMPDIR is not UTF-8")?.to_owned());
        let node = json!({"driver": "file", "node-name": "disk", "filename": text(file)?});
        let export = json!({
            "type": "vhost-user-blk", "id": "export", "node-name": "disk", "writable": true,
            "logical-block-size": 4096, "addr": {"type": "unix", "path": text(&socket)?},
        });
        let mut command = Command::new(STORAGE_DAEMON);
        command.args(["--blockdev", &node.to_string()]);
        command.args(["--export", &export.to_string()]);
        command.arg("--pidfile").arg(&pid_file);
        Self::start(&mut command, &socket, &pid_file).with_context(|| {
            format!("the baseline needs {STORAGE_DAEMON}, which Debian has in qemu-utils")
        })
    }

    /// Waits until the server has made the file `sign`.
    fn start(command: &mut Command, socket: &Path, sign: &Path) -> Result<Self> {
        // A server that was killed has left its own.
        let _ = fs::remove_file(sign);
        let log = socket.with_extension("log");
        let mut process = Process::background(command, &log)?;
        while !sign.exists() {
            interrupt::check()?;
            if let Some(status) = process.status()? {
                let words = fs::read_to_string(&log)?;
                bail!("the server ended ({status}): {}", words.trim_end());
            }
            std::thread::sleep(Duration::from_micros(200));
        }
        let socket = socket.to_owned();
        Ok(Self { process, socket })
    }

    pub fn connect(&self, like_spdk: bool) -> Result<Host> {
        Ok(match like_spdk {
            true => Host::connect_like_spdk(&self.socket)?,
            false => Host::connect(&self.socket)?,
        })
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// Gives the server one processor and this thread the others. Both of them poll, and a busy
    /// machine may otherwise leave them to take turns on one.
    pub fn keep_apart(&self) -> Result<Apart> {
        let allowed = sched_getaffinity(None)?;
        let mut cpus = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu));
        if let Some(cpu) = cpus.nth(1) {
            let (mut own, mut servers) = (allowed, CpuSet::new());
            own.unset(cpu);
            servers.set(cpu);
            sched_setaffinity(Pid::from_raw(self.pid().cast_signed()), &servers)?;
            sched_setaffinity(None, &own)?;
        }
        Ok(Apart(allowed))
    }
}

/// Gives this thread its processors back when dropped.
pub struct Apart(CpuSet);

impl Drop for Apart {
    fn drop(&mut self) {
        let _ = sched_setaffinity(None, &self.0);
    }
}
