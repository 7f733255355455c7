//! Describes one boot of a Linux guest on emulated drives, and turns the description into an
//! initramfs and a QEMU command.
//!
//! The caller fills in a [`Boot`] and calls its `run`, which is in run.rs. That code, the
//! *harness*, starts one *daemon* (`ocssd serve`) for each drive, and then QEMU. The [`Platform`]
//! supplies the QEMU, the kernel and the guest's programs. Each boot has a `scratch` directory for
//! its temporary files, and a `logs` directory.
//!
//! The guest learns what to do from files under /ocssd in its initramfs, which images/guest/init
//! reads. If the platform has a *root disk*, with Debian's programs, `init` moves on to that disk.
//!
//! The guest has three serial ports:
//!
//! - ttyS0 is the kernel's console.
//! - ttyS1 has the script's output, or the shell.
//! - ttyS2 carries the guest's requests to the harness.

use std::ffi::OsString;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::drive::{Daemon, serial_number};
use super::stale_code::ZERO_PAGES;
use super::{
    Debugging, Drive, Exchange, GuestFiles, Memory, OwnSystem, Platform, Plug, attach_args, clock,
    initramfs, option_value,
};
use crate::base::input::Source;
use crate::media::nand::View;
use crate::server::vfio_user::DmaMode;

/// The arguments that every kernel gets. With `panic=-1` and QEMU's `-no-reboot`, a panic ends QEMU
/// at once.
const KERNEL_ARGS: &str = "console=ttyS0 loglevel=7 panic=-1 mitigations=off";

/// The arguments that keep Debian's kernel from looking for a keyboard and from testing its
/// ciphers. Under emulation that saves more than a second.
const QUICK_START: &str = "i8042.nokbd i8042.noaux noreplace-smp cryptomgr.notests \
                           initcall_blacklist=jent_mod_init";
/// The arguments that keep Debian's kernel from printing hundreds of lines as it starts, which
/// saves another second. Warnings still show, and every line does once `init` runs.
const QUIET_START: &str = "loglevel=5 sysctl.kernel.printk=7";

/// The arguments that give the watchdogs more time under a kernel with run-time checks. The first
/// is as high as Linux allows.
const SLOW_KERNEL_WATCHDOGS: &str = "watchdog_thresh=60 rcupdate.rcu_cpu_stall_timeout=300 \
                                     sysctl.kernel.hung_task_timeout_secs=480";

/// The time in which a kernel that works has started its script, even on a busy machine. `init`
/// alone may wait a minute for the drives.
const START_TIMEOUT: Duration = Duration::from_secs(180);

/// The memory that a guest needs apart from the files of its initramfs.
const KERNEL_MEMORY_BYTES: u64 = 96 << 20;

const MAX_SCRIPT_BYTES: u64 = 16 << 20;

/// The file in the log directory that gets what the kernel prints.
pub const CONSOLE_LOG: &str = "console.log";
/// The file in the log directory that gets what the script prints.
pub const OUTPUT_LOG: &str = "output.log";
/// The socket in the scratch directory on which the guest's requests arrive.
pub(super) const CHANNEL_SOCKET: &str = "requests.sock";
/// The directory in the scratch directory where the guest puts the files of `--copy-out`.
pub(super) const OUTBOX: &str = "outbox";
const INITRAMFS: &str = "initramfs";

/// What the guest does once its drives have appeared.
#[derive(Clone, Debug)]
pub enum Task {
    /// The guest runs a shell on this process's terminal.
    Shell,
    /// The guest runs this text under `sh`.
    Script(String),
    /// The user's own system runs in place of a guest, with its serial console on this process's
    /// terminal.
    Console(OwnSystem),
}

impl Task {
    /// Reads a script or a fio job file, and converts it to the UTF-8 and Unix line ends that a
    /// guest needs.
    pub fn read_text(path: &Path) -> Result<String> {
        Ok(Source::read(path, MAX_SCRIPT_BYTES)?.text().to_owned())
    }
}

/// Everything that decides one boot of a guest, apart from the [`Platform`] that it runs on.
#[derive(Clone, Debug)]
pub struct Boot {
    pub task: Task,
    pub drives: Vec<Drive>,
    /// The files that are added to the guest's own.
    pub files: GuestFiles,
    /// The shared directories, the files to copy out, and the network.
    pub exchange: Exchange,
    pub cpus: u8,
    pub memory: Memory,
    /// True if DMA goes through an emulated Intel IOMMU.
    pub iommu: bool,
    /// True if each drive is in a PCIe slot from which it can be unplugged.
    pub hot_plug: bool,
    /// How NVMe drives reach the guest's memory. With `Auto`, the harness chooses.
    pub dma: DmaMode,
    /// Text that is added to the kernel's command line.
    pub append: String,
    /// Arguments that are added to QEMU's command line.
    pub qemu_args: Vec<OsString>,
    /// The time that the boot may take, counted from the start of QEMU.
    pub timeout: Option<Duration>,
    /// True if the boot also ends when its task has not started in the usual time.
    pub must_start_soon: bool,
    pub debugging: Debugging,
    /// Texts that excuse a line of the kernel's: one that contains any of them does not count as a
    /// warning, a crash or a hang.
    pub allow: Vec<String>,
    /// True if the script's output and the daemons' logs are printed as they come.
    pub echo: bool,
}

impl Boot {
    /// Returns a boot that has no drive and no time limit, and prints nothing.
    pub fn new(task: Task) -> Self {
        Self {
            task,
            drives: Vec::new(),
            files: GuestFiles::default(),
            exchange: Exchange::default(),
            cpus: 1,
            memory: Memory::default(),
            iommu: false,
            hot_plug: false,
            dma: DmaMode::Auto,
            append: String::new(),
            qemu_args: Vec::new(),
            timeout: None,
            must_start_soon: false,
            debugging: Debugging::default(),
            allow: Vec::new(),
            echo: false,
        }
    }

    /// Returns this boot with the time and the memory that it needs on `platform`. It is taken to
    /// have been written for a kernel without run-time checks.
    pub fn suited_to(mut self, platform: &Platform) -> Self {
        self.timeout = self.timeout.map(|limit| limit * platform.kernel.patience());
        if platform.kernel.has_run_time_checks() {
            self.memory = self.memory.doubled();
        }
        self
    }

    /// Returns the time after which this boot is given up if its task has not started.
    pub(super) fn start_timeout(&self, platform: &Platform) -> Option<Duration> {
        let limit = START_TIMEOUT * platform.kernel.patience();
        self.must_start_soon.then_some(limit)
    }

    /// Returns this boot's shares, copies and network, with the shares of the kernel's modules.
    fn whole_exchange(&self, platform: &Platform) -> Exchange {
        let mut exchange = self.exchange.clone();
        if !matches!(self.task, Task::Console(_)) {
            exchange
                .share
                .extend(platform.module_shares.iter().cloned());
        }
        exchange
    }

    /// Returns the DMA mode for this boot's NVMe daemons.
    ///
    /// DMA through shared memory is faster than DMA through messages to QEMU. But without KVM, QEMU
    /// does not notice when a daemon overwrites code that QEMU has translated, and may run the
    /// stale code. A kernel that zeroes each page that it allocates is safe from that (see
    /// stale_code.rs). So `Auto` means shared memory with KVM or with such a kernel, and otherwise
    /// messages.
    pub(super) fn dma_mode(&self, platform: &Platform) -> DmaMode {
        let zeroes_pages =
            platform.kernel.can_zero_pages() && !matches!(self.task, Task::Console(_));
        match self.dma {
            DmaMode::Auto if platform.kvm || zeroes_pages => DmaMode::Shared,
            DmaMode::Auto => DmaMode::Messages,
            chosen => chosen,
        }
    }

    /// Returns the harness's own files for the guest: `init`, and the files under /ocssd that tell
    /// `init` what to do.
    fn harness_files(&self, platform: &Platform, scratch: &Path) -> Result<GuestFiles> {
        let mut files = GuestFiles::base();
        // Each line names a device for `init` to wait for. It has the drive's serial number, the
        // namespace's ID, and its view: Open-Channel, a disk, zoned or key-value.
        let mut device_lines = String::new();
        let mut needs_ocssd = false;
        for drive in &self.drives {
            let serial = serial_number(&drive.image)?;
            let contents = drive.contents()?;
            needs_ocssd |= contents.has_apps;
            for (nsid, view) in contents.devices {
                needs_ocssd |= view == View::Kv;
                device_lines += &format!("OCSSD{serial:08X} {nsid} {view}\n");
            }
        }
        // No packaged tool has commands for keys, or for apps (programs that run in the drive), so
        // the guest gets the `ocssd` executable.
        if needs_ocssd && cfg!(target_arch = "x86_64") {
            super::this_program::add_to(&mut files)?;
        }
        files.add(Path::new("/ocssd/drives"), 0o644, device_lines);
        if let Task::Script(text) = &self.task {
            files.add(Path::new("/ocssd/script"), 0o644, text.as_str());
        }
        if let (Some(release), Some(config)) = (&platform.kernel.release, &platform.kernel.config) {
            let path = format!("/boot/config-{release}");
            files.add(Path::new(&path), 0o644, config.text());
        }
        // This adds the lists of what to mount and what to copy out.
        self.whole_exchange(platform)
            .describe(&scratch.join(OUTBOX), &mut files);
        if let Some(root) = &platform.root {
            // `init` takes these files along when it moves to the root disk.
            let listing = [&files, &platform.files, &self.files].map(GuestFiles::listing);
            files.add(Path::new("/ocssd/root-files"), 0o644, listing.concat());
            // This file makes the boot fail if the guest cannot mount the root disk.
            if root.is_needed {
                files.add(Path::new("/ocssd/needs-root"), 0o644, "");
            }
        }
        Ok(files)
    }

    /// Writes this boot's initramfs into `scratch`. Fails if the guest's memory cannot hold it.
    pub(super) fn write_initramfs(&self, platform: &Platform, scratch: &Path) -> Result<()> {
        let harness_files = self.harness_files(platform, scratch)?;
        let layers = [
            &platform.boot_modules,
            &harness_files,
            &platform.files,
            &self.files,
        ];
        let bytes = initramfs::write(&scratch.join(INITRAMFS), &platform.archive, &layers)?;
        // The archive stays in memory while it is unpacked into a tmpfs, and a tmpfs may fill only
        // half of the memory that is left. So the files take their size once, and then twice more.
        let needed = 3 * bytes + KERNEL_MEMORY_BYTES;
        ensure!(
            needed <= self.memory.bytes(),
            "a memory of {} cannot hold the guest's files; give it at least {}M",
            self.memory,
            needed.div_ceil(1 << 20)
        );
        Ok(())
    }

    /// Returns the command that starts QEMU for this boot. `daemons` serve the boot's drives, in
    /// their order.
    pub(super) fn qemu_command(
        &self,
        platform: &Platform,
        daemons: &[Daemon],
        scratch: &Path,
        logs: &Path,
    ) -> Result<Command> {
        let mut qemu = Command::new(&platform.qemu.program);
        qemu.args(["-nodefaults", "-no-user-config"]);
        qemu.args(["-display", "none", "-machine", "q35,sata=off"]);
        if platform.kvm {
            qemu.args(["-accel", "kvm", "-cpu", "host"]);
        } else {
            // Without RDRAND the kernel has no entropy for minutes, and each `mkfs` then sleeps for
            // seconds while it waits for random UUIDs.
            qemu.args(["-accel", "tcg", "-cpu", "qemu64,+rdrand"]);
        }
        qemu.args(["-smp", &self.cpus.to_string()]);
        if self.iommu {
            // Only in caching mode does QEMU learn of each map, which it must pass to the daemon.
            qemu.args(["-device", "intel-iommu,caching-mode=on,intremap=off"]);
        }
        self.add_system_args(&mut qemu, platform, scratch)?;
        for (port, backend) in self.serial_ports(scratch, logs)?.iter().enumerate() {
            qemu.args(["-chardev", &format!("{backend},id=ttyS{port}")]);
            qemu.args(["-serial", &format!("chardev:ttyS{port}")]);
        }

        let slot_count = if self.hot_plug { self.drives.len() } else { 0 };
        let slots = Vec::from_iter((1..=slot_count).map(|number| format!("ocssd-slot-{number}")));
        for (number, slot) in (1..).zip(&slots) {
            qemu.args([
                "-device",
                &format!("pcie-root-port,id={slot},chassis={number}"),
            ]);
        }
        let drives = self.drives.iter().zip(daemons).enumerate();
        let plugs = drives.map(|(index, (drive, daemon))| Plug {
            bus: slots.get(index).map(String::as_str),
            ..Plug::new(drive.attach, &daemon.socket)
        });
        // These arguments also set up the guest's memory, which the daemons must be able to map.
        qemu.args(attach_args(self.memory, plugs)?);
        if let Some(root) = &platform.root {
            qemu.args(root.qemu_args()?);
        }
        qemu.args(
            self.whole_exchange(platform)
                .qemu_args(&scratch.join(OUTBOX))?,
        );
        qemu.args(self.debugging.qemu_args(scratch)?);
        qemu.args(&self.qemu_args);
        Ok(qemu)
    }

    /// Adds the arguments that say what QEMU boots: the user's own system, or the platform's kernel
    /// with this boot's initramfs.
    fn add_system_args(
        &self,
        qemu: &mut Command,
        platform: &Platform,
        scratch: &Path,
    ) -> Result<()> {
        match &self.task {
            Task::Console(OwnSystem {
                initrd,
                disk,
                loads_kernel,
            }) => {
                if *loads_kernel {
                    qemu.args(self.kernel_args(platform, initrd.as_deref()));
                } else {
                    // The firmware then puts its screen, and a boot loader's, on the serial port.
                    qemu.args(["-machine", "graphics=off"]);
                }
                if let Some(disk) = disk {
                    qemu.args(disk.qemu_args()?);
                }
            }
            Task::Shell | Task::Script(_) => {
                qemu.args(self.kernel_args(platform, Some(&scratch.join(INITRAMFS))));
            }
        }
        Ok(())
    }

    /// Returns the arguments that make QEMU load the platform's kernel, and `initrd` with it.
    fn kernel_args(&self, platform: &Platform, initrd: Option<&Path>) -> Vec<OsString> {
        let command_line = self.kernel_command_line(platform);
        let mut args = vec!["-no-reboot".into(), "-append".into(), command_line.into()];
        args.extend(["-kernel".into(), platform.kernel.image.clone().into()]);
        if let Some(initrd) = initrd {
            args.extend(["-initrd".into(), initrd.into()]);
        }
        args
    }

    /// Returns the kernel's command line. The user's text comes last, so that it wins.
    fn kernel_command_line(&self, platform: &Platform) -> String {
        // An emulated guest reads this machine's TSC (time-stamp counter), and must be told its
        // rate. With -icount, though, its TSC counts instructions.
        let is_icount = |arg: &OsString| arg == "-icount" || arg == "--icount";
        let has_machine_tsc = !platform.kvm && !self.qemu_args.iter().any(is_icount);
        let clock = clock::kernel_args(has_machine_tsc);
        let level_words = ["loglevel", "debug", "quiet"];
        let user_sets_level = level_words.iter().any(|word| self.append.contains(word));
        let is_quiet = platform.has_debian_kernel && !user_sets_level;

        let mut words = vec![KERNEL_ARGS, &clock];
        words.extend((!platform.kvm).then_some(ZERO_PAGES));
        words.extend(platform.has_debian_kernel.then_some(QUICK_START));
        words.extend(is_quiet.then_some(QUIET_START));
        words.extend(
            platform
                .kernel
                .has_run_time_checks()
                .then_some(SLOW_KERNEL_WATCHDOGS),
        );
        words.extend(self.debugging.kernel_args());
        words.extend(self.iommu.then_some("intel_iommu=on"));
        words.push(&self.append);
        words.join(" ")
    }

    /// Returns the `-chardev` back end of each serial port, from ttyS0 on.
    fn serial_ports(&self, scratch: &Path, logs: &Path) -> Result<Vec<String>> {
        const TERMINAL: &str = "stdio,mux=on,signal=off";
        let log = |name| option_value(&logs.join(name));
        let console = log(CONSOLE_LOG)?;
        let output = match self.task {
            // The user's own system has only its console, since the harness's `init` is not in it.
            Task::Console(_) => return Ok(vec![format!("{TERMINAL},logfile={console}")]),
            Task::Shell => TERMINAL.into(),
            Task::Script(_) => format!("file,path={}", log(OUTPUT_LOG)?),
        };
        let socket = option_value(&scratch.join(CHANNEL_SOCKET))?;
        let channel = format!("socket,path={socket}");
        Ok(vec![format!("file,path={console}"), output, channel])
    }
}
