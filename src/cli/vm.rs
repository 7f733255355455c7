//! `ocssd vm`, which boots one QEMU guest on some emulated drives, for a shell or a script.
//!
//! The *harness*, `lab::harness`, starts QEMU and a daemon for each drive. This file turns the
//! options into a [`Boot`] for it, and the boot's [`Outcome`] into an exit status. Setting up a
//! guest can take minutes, so every mistake that can be found without one is refused first.
//!
//! A guest is normally one of the harness's own Linux systems, whose `init` runs the script and
//! copies files. With `--boot-disk`, or an `--initrd` that is a whole system, the user boots their
//! *own system* instead, of which the harness reaches only the serial console.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::num::{NonZeroU8, NonZeroU32};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::bisect::{Bisect, Conclusion};
use super::drive_options::DriveOptions;
use crate::lab::harness::{
    Attach, Boot, BootDisk, Debugging, Drive, Ending, Exchange, Guest, Initrd, Memory, NewImage,
    Outcome, OwnSystem, Package, Platform, PlatformOptions, Task, VIRTIO_DISK_WARNING, interrupt,
    scratch_dir,
};
use crate::server::vfio_user::DmaMode;

/// Boot a guest on one or more drives, for a shell or a script
///
/// With a script, its output is printed, the guest is switched off without any clean-up, and the
/// exit status is the script's. It is 1 if the kernel crashes or hangs, if the time runs out, or if
/// the script succeeds and a file cannot be copied out.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ocssd vm
  ocssd vm drive.img --attach blk --guest current
  ocssd vm drive.img --script run.sh --copy job.fio:/job.fio --timeout 300
  ocssd vm --guest current --view ftl --with sqlite3 --share .:/work --copy-out /tmp/log:.
  ocssd vm --kernel ~/linux --view ftl --run 'nvme id-ctrl $DRIVE' --fail-on-warning
  ocssd vm drive.img --boot-disk freebsd.qcow2")]
pub struct Args {
    /// The images of the drives [default: a new drive, which is deleted afterwards]
    #[arg(value_name = "IMAGE")]
    images: Vec<PathBuf>,

    /// How the drives are plugged in
    #[arg(long, value_enum, default_value_t)]
    attach: Attach,

    /// How NVMe drives reach the guest's memory [default: messages for a system of your own or a
    /// kernel before 5.3, if there is no KVM; otherwise shared]
    #[arg(long, value_parser = dma_modes())]
    dma: Option<DmaMode>,

    /// Run this script under `sh` [default: a shell, or a script from standard input if that is not
    /// a terminal]
    #[arg(long, value_name = "FILE")]
    script: Option<PathBuf>,

    /// Run this command under `sh`, as if it were a script
    #[arg(long, value_name = "COMMAND", conflicts_with = "script")]
    run: Option<String>,

    /// Copy a file or a directory into the guest; may be repeated
    #[arg(long, value_name = "HOST:GUEST", value_parser = parse_copy)]
    copy: Vec<(PathBuf, PathBuf)>,

    /// Add these Debian packages to the guest
    #[arg(long, value_name = "PACKAGE", value_delimiter = ',')]
    with: Vec<Package>,

    // The options `--share`, `--copy-out` and `--net`.
    #[command(flatten)]
    exchange: Exchange,

    /// Boot the system on this disk image in place of a guest, with its serial console on the
    /// terminal; the file is not changed
    #[arg(long, value_name = "FILE")]
    boot_disk: Option<PathBuf>,

    /// Let the system's writes change the file of --boot-disk
    #[arg(long, requires = "boot_disk")]
    write_boot_disk: bool,

    /// Switch the guest off after this many seconds
    #[arg(long, value_name = "SECS")]
    timeout: Option<NonZeroU32>,

    /// The number of the guest's processors
    #[arg(long, value_name = "N", default_value = "1")]
    cpus: NonZeroU8,

    /// The size of the guest's memory [default: 1024M, or twice that for a kernel with KASAN or
    /// lockdep]
    #[arg(long, value_name = "SIZE")]
    memory: Option<Memory>,

    /// Add this text to the kernel's command line
    #[arg(long, value_name = "TEXT")]
    append: Option<String>,

    /// Keep the logs of the kernel, the script, QEMU and the daemons in this directory
    #[arg(long, value_name = "DIR")]
    logs: Option<PathBuf>,

    /// Exit with 1 if the kernel warns, even if the script succeeds
    #[arg(long)]
    fail_on_warning: bool,

    /// Listen for gdb on this Unix socket, and leave a guest that has crashed running for it
    #[arg(long, value_name = "SOCKET")]
    gdb: Option<PathBuf>,

    /// Write the guest's memory to this file after a crash, a hang or a timeout
    #[arg(long, value_name = "FILE")]
    dump_memory: Option<PathBuf>,

    #[command(flatten)]
    bisect: Bisect,

    #[command(flatten)]
    platform: PlatformOptions,

    /// Further arguments for QEMU
    #[arg(last = true, value_name = "QEMU ARGS")]
    qemu_args: Vec<OsString>,

    #[command(flatten)]
    drive: DriveOptions,
}

pub fn run(args: Args) -> Result<ExitCode> {
    // This may wait for standard input, so it comes before Ctrl-C is deferred.
    let boot = args.boot();
    interrupt::deferring(|| args.bisect.run(&args.platform, || args.run_guest(boot?)))
}

impl Args {
    /// Sets up all that `boot` needs, and runs it.
    fn run_guest(&self, mut boot: Boot) -> Result<Conclusion> {
        let scratch = scratch_dir()?;
        if boot.drives.is_empty() {
            let image = scratch.path().join("drive.img");
            NewImage::default().create(&image)?;
            boot.drives.push(self.drive(0, &image));
        }
        for drive in &boot.drives {
            self.drive.check_inputs(&drive.image, self.attach)?;
        }
        let platform = self.prepare_platform(&boot.task)?;
        // Only the defaults grow for a slow kernel, and what the user has asked for is exact.
        boot = boot.suited_to(&platform);
        boot.memory = self.memory.unwrap_or(boot.memory);
        boot.timeout = self
            .timeout
            .map(|secs| Duration::from_secs(secs.get().into()));
        if !self.copy.is_empty() {
            boot.files = platform.empty_layer()?;
            for (local, guest) in &self.copy {
                boot.files.copy(local, guest)?;
            }
        }
        let logs = self.logs.as_deref().unwrap_or(scratch.path());
        std::fs::create_dir_all(logs)
            .with_context(|| format!("cannot create {}", logs.display()))?;
        if let Some(socket) = &self.gdb {
            let symbols = platform
                .kernel
                .symbol_file()
                .unwrap_or(Path::new("vmlinux"));
            let (symbols, socket) = (symbols.display(), socket.display());
            log::info!("attach with: gdb {symbols} -ex 'target remote {socket}'");
        }
        self.conclude(&boot.run(&platform, logs)?, &boot.task)
    }

    /// Checks the options, and returns the boot that they describe. It has no drive yet if the user
    /// named no image.
    fn boot(&self) -> Result<Boot> {
        for image in &self.images {
            let name = image.display();
            ensure!(
                image.exists(),
                "there is no image {name}; make one with `ocssd create {name}`"
            );
        }
        self.check_qemu_args()?;
        ensure!(
            self.dma.is_none() || self.attach == Attach::Nvme,
            "the virtio disk always uses shared memory: leave out --dma, or use --attach nvme"
        );
        for (local, _) in &self.copy {
            local
                .metadata()
                .with_context(|| format!("cannot copy {}", local.display()))?;
        }
        // Relative paths in `--share` and `--copy-out` start in the current directory.
        let exchange = self.exchange.anchored(Path::new(""))?;
        let task = match (self.own_system()?, &self.run, &self.script) {
            (Some(own), ..) => Task::Console(own),
            (_, Some(command), _) => Task::Script(command.clone()),
            (.., Some(path)) => Task::Script(Task::read_text(path)?),
            _ if std::io::stdin().is_terminal() => Task::Shell,
            _ => Task::Script(Task::read_text(Path::new("/dev/stdin"))?),
        };
        let debugging = Debugging {
            gdb: self.gdb.clone(),
            memory_dump: self.dump_memory.clone(),
        };
        debugging.check()?;
        Ok(Boot {
            exchange,
            drives: self
                .images
                .iter()
                .enumerate()
                .map(|(index, image)| self.drive(index, image))
                .collect(),
            cpus: self.cpus.get(),
            dma: self.dma.unwrap_or_default(),
            append: self.append.clone().unwrap_or_default(),
            qemu_args: self.qemu_args.clone(),
            must_start_soon: self.bisect.is_on,
            debugging,
            echo: true,
            ..Boot::new(task)
        })
    }

    /// Finds or builds what `task` needs from this machine: QEMU, a kernel and the guest's files.
    fn prepare_platform(&self, task: &Task) -> Result<Platform> {
        let options = &self.platform;
        let attach = self.attach;
        let guest = options.guest.unwrap_or_else(|| options.default_guest());
        let platform = match task {
            Task::Console(own) if own.loads_kernel => Platform::bare(options, guest, attach)?,
            // The firmware boots the disk, so a kernel is needed only to try whether KVM works.
            // The kernel of the guest `current` is chosen because it needs no compiling.
            Task::Console(_) => Platform::bare(options, Guest::Current, attach)?,
            _ => Platform::prepare(options, guest, attach, &self.with)?,
        };
        let boots_by_firmware = matches!(task, Task::Console(own) if !own.loads_kernel);
        if boots_by_firmware && attach == Attach::Blk && !platform.kvm {
            log::warn!("{VIRTIO_DISK_WARNING}");
        }
        Ok(platform)
    }

    /// Returns the system to boot in place of a guest, if the user has brought one. Fails if they
    /// also gave an option that needs the harness's own `init`.
    fn own_system(&self) -> Result<Option<OwnSystem>> {
        let PlatformOptions { kernel, initrd, .. } = &self.platform;
        let kind = initrd.as_deref().map(Initrd::read).transpose()?;
        // This is the option that has brought the system, for the message below.
        let option = match (&self.boot_disk, kind) {
            (Some(_), _) => "--boot-disk",
            (None, Some(Initrd::System)) => "--initrd",
            (None, _) => return Ok(None),
        };
        let loads_kernel = kernel.is_some() || initrd.is_some();
        for (other, is_given) in [
            ("--script", self.script.is_some()),
            ("--run", self.run.is_some()),
            ("--bisect", self.bisect.is_on),
            ("--copy", !self.copy.is_empty()),
            ("--copy-out", !self.exchange.copy_out.is_empty()),
            ("--share", !self.exchange.share.is_empty()),
            ("--with", !self.with.is_empty()),
            ("--append", self.append.is_some() && !loads_kernel),
        ] {
            ensure!(
                !is_given,
                "{option} is a system of its own, which {other} cannot reach; leave {other} out. \
                 Standard input and output are the system's serial console"
            );
        }
        let open = |path| BootDisk::open(path, self.write_boot_disk);
        Ok(Some(OwnSystem {
            initrd: initrd.clone(),
            disk: self.boot_disk.as_deref().map(open).transpose()?,
            loads_kernel,
        }))
    }

    /// Refuses, or warns of, an argument for QEMU that clashes with one that the harness gives, and
    /// names the option of `vm` to use instead.
    fn check_qemu_args(&self) -> Result<()> {
        let words = Vec::from_iter(self.qemu_args.iter().map(|arg| arg.to_string_lossy()));
        for (index, word) in words.iter().enumerate() {
            match word.strip_prefix("--").or(word.strip_prefix('-')) {
                Some("m") => {
                    let size = words
                        .get(index + 1)
                        .and_then(|value| qemu_memory_size(value));
                    ensure!(
                        size.is_none_or(|size| size == self.memory.unwrap_or_default()),
                        "QEMU's {word} cannot change the memory that the daemon maps: use --memory"
                    );
                }
                Some("append") => {
                    log::warn!("QEMU's {word} drops the guest's own arguments: use --append");
                }
                Some("accel" | "enable-kvm") => {
                    log::warn!("QEMU's {word} comes after the one that `vm` gives: use --accel");
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Prints what the user should know of the outcome, and returns what it shows.
    fn conclude(&self, outcome: &Outcome, task: &Task) -> Result<Conclusion> {
        // This is `None` if the guest ended in a way that it should not have.
        let status = match (&outcome.ending, task) {
            // For a bisection, an `init` that cannot set the guest up shows an untestable kernel.
            (Ending::HarnessFailed(_), _) if self.bisect.is_on && outcome.never_started() => None,
            (Ending::HarnessFailed(reason), _) => bail!("{reason}"),
            // A script that succeeded still gives 1 if a file could not be copied out.
            (Ending::Exited(0), _) => Some(u8::from(!outcome.not_copied.is_empty())),
            (Ending::Exited(status), _) => Some(*status),
            // The user asks for these endings, to test a crash.
            (Ending::Killed | Ending::PowerCut, _) => Some(0),
            (Ending::SwitchedOff, Task::Shell | Task::Console(_)) => Some(0),
            _ => None,
        };
        // The console of a user's own system is on the terminal already.
        let is_on_terminal = matches!(task, Task::Console(_));
        if !is_on_terminal && (status.is_none() || !outcome.warnings.is_empty()) {
            eprintln!("{}", outcome.kernel_report());
        }
        for warning in &outcome.warnings {
            log::warn!("{warning}");
        }
        if let Some(cut) = outcome.early_cut().filter(|_| !is_on_terminal) {
            log::warn!("{cut}");
        }
        for line in &outcome.not_copied {
            log::warn!("{line}");
        }
        match status {
            Some(_) => {}
            None if is_on_terminal => log::error!("{}", outcome.ending),
            None => log::error!("{}", outcome.describe_ending()),
        }
        let has_warned = self.fail_on_warning && !outcome.warnings.is_empty();
        Ok(match status {
            Some(0) if has_warned => Conclusion::Status(1),
            Some(status) => Conclusion::Status(status),
            None if outcome.never_started() => Conclusion::Untestable,
            None => Conclusion::Status(1),
        })
    }

    /// Returns the boot's drive number `index`. If there are several drives, each gets a trace of
    /// its own: FILE.0, FILE.1 and so on.
    fn drive(&self, index: usize, image: &Path) -> Drive {
        let mut options = self.drive.clone();
        if let Some(trace) = options.trace.as_mut().filter(|_| self.images.len() > 1) {
            trace.as_mut_os_string().push(format!(".{index}"));
        }
        Drive {
            image: image.to_owned(),
            attach: self.attach,
            serve_args: options.to_args(),
        }
    }
}

/// Returns the size in the value of QEMU's `-m`, which is `SIZE` or `size=SIZE`, with any further
/// options after a comma.
fn qemu_memory_size(value: &str) -> Option<Memory> {
    let first = value.split(',').next()?;
    first.trim_start_matches("size=").parse().ok()
}

/// Returns a parser for the modes of `serve --dma` other than `auto`. `vm` knows more about its
/// guest than a daemon does, so it never leaves the choice to the daemon.
fn dma_modes() -> impl TypedValueParser<Value = DmaMode> {
    let modes = [DmaMode::Shared, DmaMode::Messages];
    let ignore_case = false;
    PossibleValuesParser::new(modes.iter().filter_map(DmaMode::to_possible_value))
        .try_map(move |name| DmaMode::from_str(&name, ignore_case))
}

/// Parses the `HOST:GUEST` of `--copy`. As with `cp`, a guest path that ends in a slash is the
/// directory to copy into.
fn parse_copy(text: &str) -> Result<(PathBuf, PathBuf), String> {
    let (local, guest) = text
        .rsplit_once(':')
        .filter(|(local, guest)| !local.is_empty() && guest.starts_with('/'))
        .ok_or("write a local path, a colon and an absolute guest path, as in job.fio:/job.fio")?;
    let mut target = PathBuf::from(guest);
    if guest.ends_with('/') {
        target.extend(Path::new(local).file_name());
    }
    Ok((local.into(), target))
}
