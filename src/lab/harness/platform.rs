//! What a guest runs on: a QEMU, an accelerator, a kernel and the guest's programs.
//!
//! [`PlatformOptions`] are the parts that a user may replace with their own. prepare.rs turns them
//! into a [`Platform`], building whatever is missing, and any number of boots can then share that.
//!
//! What ocssd builds or fetches is made by a [`Recipe`], a shell script, and kept in the user's
//! [`Cache`]. Whether a QEMU will do depends on `attach`, which says whether the drives are plugged
//! in as NVMe controllers or as virtio disks.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::ValueEnum;

use super::Attach;
use super::cache::Cache;
use super::qemu::{self, Qemu};
use super::recipe::Recipe;
use super::{Guest, GuestFiles, Kernel, RootDisk, Share};

/// How QEMU runs the guest's code.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Accel {
    /// Use KVM if a trial boot works with it, and TCG otherwise
    #[default]
    Auto,
    /// Run the guest on this machine's processor
    Kvm,
    /// Emulate the processor, which works anywhere but is slower
    Tcg,
}

/// The options with which a user replaces parts of the platform.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct PlatformOptions {
    /// The guest to boot [default: that of the scenario or the campaign, or else lightnvm, or
    /// current if --kernel is a tree or a package]
    #[arg(long, value_enum)]
    pub guest: Option<Guest>,

    /// Boot this kernel in place of the guest's: a build tree, a Debian package or a bzImage
    #[arg(long, value_name = "TREE|DEB|FILE")]
    pub kernel: Option<PathBuf>,

    /// Add the files of this cpio archive to the guest. If the archive has an /init, `vm` boots it
    /// in place of the guest
    #[arg(long, value_name = "FILE")]
    pub initrd: Option<PathBuf>,

    /// Run this qemu-system-x86_64 [default: the system's if it is new enough, or else a fetched
    /// one]
    #[arg(long, value_name = "FILE", env = "OCSSD_QEMU")]
    pub qemu: Option<PathBuf>,

    /// How QEMU runs the guest's code
    #[arg(long, value_enum, default_value_t, env = "OCSSD_ACCEL")]
    pub accel: Accel,
}

impl PlatformOptions {
    /// Returns the guest to boot if neither the user nor a test names one.
    pub fn default_guest(&self) -> Guest {
        match self.kernel.as_deref() {
            Some(kernel) if Kernel::is_whole_build(kernel) => Guest::Current,
            _ => Guest::Lightnvm,
        }
    }

    /// Returns the QEMU that guests will run on, and fetches one if none that is installed will do.
    pub fn provide_qemu(&self, attach: Attach) -> Result<Qemu> {
        self.installed_qemu(attach)?
            .map_or_else(|| fetched_qemu(Recipe::QEMU, attach), Ok)
    }

    /// Returns the QEMU of `--qemu`, or fails if that lacks the device for `attach`. Without the
    /// option, returns the system's QEMU if it has the device.
    pub fn installed_qemu(&self, attach: Attach) -> Result<Option<Qemu>> {
        match &self.qemu {
            Some(program) => Qemu::check(program, attach).map(Some),
            None => Ok(Qemu::check(Path::new(qemu::PROGRAM), attach).ok()),
        }
    }
}

/// Deletes the kernel of `guest` from the cache, so that the next boot gets Debian's newest.
pub fn forget_kernel(guest: Guest) -> Result<()> {
    Cache::of_user()?.forget(&guest.kernel_recipe())
}

/// Returns the oldest QEMU that the virtio disk is tested with, and fetches it if need be.
pub fn oldest_qemu() -> Result<Qemu> {
    fetched_qemu(Recipe::QEMU_OLDEST, Attach::Blk)
}

/// Returns the QEMU that `recipe` fetches into the cache, and fetches it if need be.
pub(super) fn fetched_qemu(recipe: Recipe, attach: Attach) -> Result<Qemu> {
    let cache = Cache::of_user()?;
    let program = cache.path(&recipe).join(qemu::PROGRAM);
    cache.provide(&[recipe])?;
    Qemu::check(&program, attach)
}

/// Everything that a boot needs from this machine, built and checked.
#[derive(Clone, Debug)]
pub struct Platform {
    pub qemu: Qemu,
    /// True if the guest runs under KVM, and false if under TCG, QEMU's emulation.
    pub kvm: bool,
    pub kernel: Kernel,
    /// True if the kernel is Debian's own, which is told to skip what makes it slow to start.
    pub(super) has_debian_kernel: bool,
    /// The modules that the guest loads from its initramfs, and the list of them for `init`.
    pub(super) boot_modules: GuestFiles,
    /// The directories from which the guest gets all the kernel's modules. There are none if the
    /// root disk has the modules.
    pub(super) module_shares: Vec<Share>,
    /// The cpio archive that the guest's initramfs starts from.
    pub archive: PathBuf,
    /// The disk with Debian's userland. Without one, the guest stays in its initramfs.
    pub root: Option<RootDisk>,
    /// The files that `--initrd` adds to the guest.
    pub files: GuestFiles,
}

impl Platform {
    /// Returns an empty set of files to add to a guest. The set knows which paths a guest on this
    /// platform already has, so it can refuse to put a file where a directory is, or the reverse.
    pub fn empty_layer(&self) -> Result<GuestFiles> {
        let mut files = match &self.root {
            Some(root) => GuestFiles::over_listing(&root.listing())?,
            None => GuestFiles::over_archive(&self.archive)?,
        };
        files.lay_over(&self.files);
        Ok(files)
    }
}
