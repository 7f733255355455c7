//! One run of a guest, from starting its daemons to stopping them.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use super::channel::{Channel, Control, Request};
use super::console::Console;
use super::drive::{Daemon, serial_number};
use super::folders::{scratch_dir, scratch_dir_in};
use super::log_file::{Follower, tail};
use super::process::{Process, create_log};
use super::qemu_args::{MAX_SOCKET_PATH_BYTES, option_value};
use super::{
    Drive, Ending, GuestFiles, Memory, Outcome, Platform, Plug, attach_args, clock, initramfs,
    interrupt,
};
use crate::base::input::Source;

/// A panic ends QEMU at once.
const KERNEL_ARGS: &str = "console=ttyS0 loglevel=7 panic=-1 mitigations=off";

/// How long a kernel that has crashed or hung gets to print its stack traces.
const LAST_WORDS: Duration = Duration::from_secs(2);
const QEMU_STOP_GRACE: Duration = Duration::from_secs(5);

/// What a guest takes apart from its files.
const KERNEL_MEMORY_BYTES: u64 = 96 << 20;

const MAX_SCRIPT_BYTES: u64 = 16 << 20;

const CONSOLE_LOG: &str = "console.log";
const OUTPUT_LOG: &str = "output.log";
const QEMU_LOG: &str = "qemu.log";
const CHANNEL_SOCKET: &str = "requests.sock";
const INITRAMFS: &str = "initramfs";

/// What the guest does once its drives have appeared.
#[derive(Clone, Debug)]
pub enum Task {
    /// Gives this process's terminal a shell.
    Shell,
    /// Runs this text under `sh`.
    Script(String),
}

impl Task {
    /// Reads a script or a job file, whatever editor saved it.
    pub fn read_text(path: &Path) -> Result<String> {
        Ok(Source::read(path, MAX_SCRIPT_BYTES)?.text().to_owned())
    }
}

#[derive(Clone, Debug)]
pub struct Boot {
    pub task: Task,
    pub drives: Vec<Drive>,
    pub files: GuestFiles,
    pub cpus: u8,
    pub memory: Memory,
    /// Whether DMA goes through an emulated Intel IOMMU.
    pub iommu: bool,
    /// Added to the kernel's command line.
    pub append: String,
    /// Added to QEMU's command line.
    pub qemu_args: Vec<OsString>,
    /// Counted from the start of QEMU.
    pub timeout: Option<Duration>,
    /// A line of the kernel's that holds one of these is no warning, crash or hang.
    pub allow: Vec<String>,
    /// Whether the script's output and the daemons' logs are printed as they come.
    pub echo: bool,
}

impl Boot {
    /// A quiet boot with no drive and no time limit.
    pub fn new(task: Task) -> Self {
        Self {
            task,
            drives: Vec::new(),
            files: GuestFiles::default(),
            cpus: 1,
            memory: Memory::default(),
            iommu: false,
            append: String::new(),
            qemu_args: Vec::new(),
            timeout: None,
            allow: Vec::new(),
            echo: false,
        }
    }

    /// Boots, with logs in the folder `logs`, and leaves no process behind. An error means
    /// that the guest could not be started, or that this process was interrupted.
    pub fn run(&self, platform: &Platform, logs: &Path) -> Result<Outcome> {
        let mut run = Run::start(self, platform, logs)?;
        let ending = interrupt::wait_for(|| run.poll())?;
        run.finish(ending)
    }

    fn write_initramfs(&self, platform: &Platform, path: &Path) -> Result<()> {
        let mut own = GuestFiles::base();
        let mut serials = String::new();
        for drive in &self.drives {
            serials += &format!("OCSSD{:08X}\n", serial_number(&drive.image)?);
        }
        own.add(Path::new("/ocssd/drives"), 0o644, serials);
        if let Task::Script(text) = &self.task {
            own.add(Path::new("/ocssd/script"), 0o644, text.as_str());
        }
        let bytes = initramfs::write(path, &platform.archives, &[&own, &self.files])?;
        // The archive is unpacked beside itself, into a file system that gets half of the rest.
        let needed = 3 * bytes + KERNEL_MEMORY_BYTES;
        ensure!(
            needed <= self.memory.bytes(),
            "a memory of {} cannot hold the guest's files; give it at least {}M",
            self.memory,
            needed.div_ceil(1 << 20)
        );
        Ok(())
    }

    fn qemu_command(
        &self,
        platform: &Platform,
        daemons: &[Daemon],
        scratch: &Path,
        logs: &Path,
    ) -> Result<Command> {
        let mut qemu = Command::new(&platform.qemu.program);
        qemu.args(["-nodefaults", "-no-user-config", "-no-reboot"]);
        qemu.args(["-display", "none", "-machine", "q35,sata=off"]);
        if platform.kvm {
            qemu.args(["-accel", "kvm", "-cpu", "host"]);
        } else {
            qemu.args(["-accel", "tcg"]);
        }
        qemu.args(["-smp", &self.cpus.to_string()]);
        qemu.arg("-kernel").arg(&platform.kernel);
        qemu.arg("-initrd").arg(scratch.join(INITRAMFS));
        // With -icount the TSC counts instructions.
        let counts = |arg: &OsString| arg == "-icount" || arg == "--icount";
        let clock = clock::kernel_args(!platform.kvm && !self.qemu_args.iter().any(counts));
        let mut append = format!("{KERNEL_ARGS} {clock}");
        if self.iommu {
            // Only in caching mode does QEMU learn of each map, which it must pass to the daemon.
            qemu.args(["-device", "intel-iommu,caching-mode=on,intremap=off"]);
            append += " intel_iommu=on";
        }
        qemu.args(["-append", &format!("{append} {}", self.append)]);

        let file = |name| anyhow::Ok(format!("file,path={}", option_value(&logs.join(name))?));
        let output = match self.task {
            Task::Shell => "stdio,mux=on,signal=off".into(),
            Task::Script(_) => file(OUTPUT_LOG)?,
        };
        let socket = option_value(&scratch.join(CHANNEL_SOCKET))?;
        let channel = format!("socket,path={socket}");
        for (port, backend) in [file(CONSOLE_LOG)?, output, channel].iter().enumerate() {
            qemu.args(["-chardev", &format!("{backend},id=ttyS{port}")]);
            qemu.args(["-serial", &format!("chardev:ttyS{port}")]);
        }

        let drives = self.drives.iter().zip(daemons);
        let plugs = drives.map(|(drive, daemon)| Plug::new(drive.attach, &daemon.socket));
        qemu.args(attach_args(self.memory, plugs)?);
        qemu.args(&self.qemu_args);
        Ok(qemu)
    }
}

/// A folder whose path leaves room for the name of a socket, however long TMPDIR is.
fn socket_dir() -> Result<TempDir> {
    const ROOM_BYTES: usize = 40;
    let dir = scratch_dir()?;
    if dir.path().as_os_str().len() + ROOM_BYTES <= MAX_SOCKET_PATH_BYTES {
        Ok(dir)
    } else {
        scratch_dir_in(Path::new("/tmp"))
    }
}

/// A boot in progress. The fields drop in order: QEMU, then its daemons, then their sockets.
struct Run<'a> {
    qemu: Process,
    daemons: Vec<Daemon>,
    channel: Channel,
    _scratch: TempDir,
    boot: &'a Boot,
    logs: PathBuf,
    console: Console,
    console_log: Follower,
    echoes: Vec<(Follower, Box<dyn Write>)>,
    qemu_started: Instant,
    task_started: bool,
    fatal_since: Option<Instant>,
    stalled_until: Option<Instant>,
}

impl<'a> Run<'a> {
    fn start(boot: &'a Boot, platform: &Platform, logs: &Path) -> Result<Self> {
        let scratch = socket_dir()?;
        boot.write_initramfs(platform, &scratch.path().join(INITRAMFS))?;
        let channel = Channel::listen(&scratch.path().join(CHANNEL_SOCKET))?;
        let mut daemons = Vec::new();
        for (index, drive) in boot.drives.iter().enumerate() {
            let socket = scratch.path().join(format!("drive-{index}.sock"));
            daemons.push(drive.serve(socket, logs.join(format!("daemon-{index}.log")))?);
        }

        // QEMU empties these too, but only after the first look at them.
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
        Ok(Self {
            console_log: Follower::open(&logs.join(CONSOLE_LOG))?,
            qemu: match boot.task {
                Task::Shell => Process::foreground(&mut command, &qemu_log)?,
                Task::Script(_) => Process::background(&mut command, &qemu_log)?,
            },
            daemons,
            channel,
            _scratch: scratch,
            boot,
            logs: logs.to_owned(),
            console: Console::new(&boot.allow),
            echoes,
            qemu_started: Instant::now(),
            task_started: false,
            fatal_since: None,
            stalled_until: None,
        })
    }

    /// Looks at everything once, and says whether the boot is over.
    fn poll(&mut self) -> Result<Option<Ending>> {
        self.read_logs()?;
        if let Some(ending) = self.check_daemons()? {
            return Ok(Some(ending));
        }
        for request in self.requests()? {
            if let Some(ending) = self.serve(request)? {
                return Ok(Some(ending));
            }
        }
        if let Some(status) = self.qemu.status()? {
            return Ok(Some(if status.success() {
                Ending::SwitchedOff
            } else {
                let log = tail(&self.logs.join(QEMU_LOG), 10);
                Ending::HarnessFailed(format!("QEMU failed ({status}): {log}"))
            }));
        }
        // Someone at a shell may want to look around after an oops.
        if self.console.fatal.is_some() && matches!(self.boot.task, Task::Script(_)) {
            let since = self.fatal_since.get_or_insert_with(Instant::now);
            if since.elapsed() > LAST_WORDS {
                return Ok(self.console.fatal.clone());
            }
        }
        let elapsed = self.qemu_started.elapsed();
        let expired = self.boot.timeout.filter(|&timeout| elapsed > timeout);
        Ok(expired.map(Ending::TimedOut))
    }

    /// The guest's requests. They wait for the end of a stall, as most need the daemons.
    fn requests(&mut self) -> Result<Vec<Request>> {
        if (self.stalled_until.take_if(|end| *end <= Instant::now())).is_some() {
            self.daemons.iter_mut().for_each(Daemon::resume);
        }
        match self.stalled_until {
            Some(_) => Ok(Vec::new()),
            None => self.channel.requests(),
        }
    }

    fn check_daemons(&mut self) -> Result<Option<Ending>> {
        let mut endings = self.daemons.iter_mut().map(Daemon::ending);
        let ending = endings.find_map(Result::transpose).transpose()?;
        if ending == Some(Ending::PowerCut) {
            self.pull_the_plug();
        }
        Ok(ending)
    }

    fn control(&mut self, Control { drive, words }: Control) -> Result<String> {
        let count = self.daemons.len();
        let daemon = self.daemons.get_mut(drive).with_context(|| {
            format!("there is no drive {drive}: the guest has {count}, counted from 0")
        })?;
        daemon.ask(&words.into_request()?)
    }

    fn serve(&mut self, request: Request) -> Result<Option<Ending>> {
        Ok(match request {
            Request::Started => {
                self.task_started = true;
                self.channel.answer(Ok(String::new()));
                None
            }
            Request::NoDrives => Some(Ending::NoDrives),
            Request::Exit(status) => Some(Ending::Exited(status)),
            Request::Kill => {
                self.pull_the_plug();
                Some(Ending::Killed)
            }
            Request::Stall(duration) => {
                self.daemons.iter_mut().for_each(Daemon::pause);
                self.stalled_until = Some(Instant::now() + duration);
                self.channel.answer(Ok(String::new()));
                None
            }
            Request::Control(control) => {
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

    fn pull_the_plug(&mut self) {
        self.daemons.iter_mut().for_each(Daemon::resume);
        self.daemons.iter_mut().for_each(Daemon::note_unfired);
        // The daemons go first, so that they never see the guest leave.
        self.daemons.iter_mut().for_each(Daemon::kill);
        // At a shell QEMU has yet to restore the terminal, and is stopped gently.
        if let Task::Script(_) = self.boot.task {
            self.qemu.kill();
        }
    }

    fn read_logs(&mut self) -> Result<()> {
        self.console.feed(&self.console_log.news()?);
        for (log, out) in &mut self.echoes {
            // The guest carries on if nobody reads its output any more.
            let _ = out.write_all(&log.news()?).and_then(|()| out.flush());
        }
        Ok(())
    }

    fn finish(mut self, ending: Ending) -> Result<Outcome> {
        // What the kernel says while its drives are being taken away is not held against it.
        self.read_logs()?;
        let console = std::mem::take(&mut self.console);
        self.daemons.iter_mut().for_each(Daemon::resume);
        self.qemu.stop(QEMU_STOP_GRACE)?;
        let stopped = self.daemons.iter_mut().try_for_each(Daemon::stop);
        self.read_logs()?;
        let ending = match (ending, stopped) {
            (failed @ Ending::HarnessFailed(_), _) => failed,
            (ending, Err(error)) if !matches!(ending, Ending::Killed | Ending::PowerCut) => {
                Ending::HarnessFailed(error.to_string())
            }
            (ending, _) => console.fatal.unwrap_or(ending),
        };
        Ok(Outcome {
            ending,
            script_started: self.task_started,
            warnings: console.warnings,
            unfired: self.daemons.iter().flat_map(Daemon::unfired).collect(),
            console: self.logs.join(CONSOLE_LOG),
            output: self.logs.join(OUTPUT_LOG),
        })
    }
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        self.daemons.iter_mut().for_each(Daemon::resume);
        let _ = self.qemu.stop(QEMU_STOP_GRACE);
    }
}
