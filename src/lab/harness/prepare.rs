//! Turns the user's options into a [`Platform`], which is all that a Linux guest needs to boot: a
//! QEMU, a kernel, an initramfs and perhaps a root disk. Whatever the user has not supplied is
//! built by a [`Recipe`], a shell script under images/, and kept in a cache.
//!
//! The user's own kernel, initramfs and QEMU are checked first, because building the other parts
//! can take minutes. Last comes a trial boot, whose result is cached, to see whether KVM works
//! here.

use std::fs::File;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};

use super::cache::Cache;
use super::fingerprint::fingerprint;
use super::kernel::Modules;
use super::platform::{Accel, Platform, PlatformOptions, fetched_qemu};
use super::recipe::Recipe;
use super::share::SHARE_OPTIONS;
use super::stale_code::VIRTIO_DISK_WARNING;
use super::{
    Attach, Boot, Ending, Guest, GuestFiles, Initrd, Kernel, Package, RootDisk, Task, scratch_dir,
};

/// The kernel's options for the root disk.
const ROOT_DISK_OPTIONS: [&str; 3] = ["VIRTIO_PCI", "VIRTIO_BLK", "EXT4_FS"];
/// The modules that reach the root disk and the drives. ext4 asks for its checksum only by name.
const DISK_MODULES: [&str; 5] = ["crc32c_generic", "virtio_pci", "virtio_blk", "ext4", "nvme"];
/// The modules that mount a directory of this machine.
const SHARE_MODULES: [&str; 2] = ["9pnet_virtio", "9p"];

/// The least time that the trial under KVM gets. On an idle machine it needs about a second.
const KVM_TRIAL_TIMEOUT: Duration = Duration::from_secs(8);
const TCG_TRIAL_TIMEOUT: Duration = Duration::from_secs(120);

/// The reason why nothing is learnt about KVM from a kernel that does not even boot without it.
#[derive(Debug, thiserror::Error)]
#[error("the kernel does not boot")]
struct NoTrial;

impl Platform {
    /// Checks the parts that the user has supplied, builds the others unless they are in the cache,
    /// and returns the platform.
    ///
    /// - `guest` is the Linux system to boot, unless `options` name another.
    /// - `attach` says how QEMU must be able to present drives: as NVMe or as virtio disks.
    /// - `with` lists the Debian packages to add to the guest.
    pub fn prepare(
        options: &PlatformOptions,
        guest: Guest,
        attach: Attach,
        with: &[Package],
    ) -> Result<Self> {
        let files = match options.initrd.as_deref().map(Initrd::read).transpose()? {
            None => GuestFiles::default(),
            Some(Initrd::Files(files)) => files,
            Some(Initrd::System) => bail!(
                "--initrd is a system of its own, which cannot run a script; to add files to the \
                 guest, give a plain or gzipped cpio archive that has no /init"
            ),
        };
        let guest = options.guest.unwrap_or(guest);
        let own_kernel = options.kernel.as_deref().map(Kernel::of_user).transpose()?;
        if let Some(kernel) = &own_kernel {
            check_options(kernel, attach, guest != Guest::Lightnvm || !with.is_empty())?;
        }
        let bare = Self::with_kernel(options, own_kernel, guest, attach)?;
        let root = RootDisk::provide(guest, with)?;
        Ok(Self {
            root,
            files,
            ..bare
        })
    }

    /// Returns a platform of only QEMU, a kernel and an initramfs, without a root disk or the files
    /// of `--initrd`.
    pub fn bare(options: &PlatformOptions, guest: Guest, attach: Attach) -> Result<Self> {
        let own_kernel = options.kernel.as_deref().map(Kernel::of_user).transpose()?;
        Self::with_kernel(options, own_kernel, guest, attach)
    }

    /// Returns a bare platform with the user's `own_kernel`, or else with that of `guest`.
    fn with_kernel(
        options: &PlatformOptions,
        own_kernel: Option<Kernel>,
        guest: Guest,
        attach: Attach,
    ) -> Result<Self> {
        let installed_qemu = options.installed_qemu(attach)?;
        let cache = Cache::of_user()?;
        // A guest that is certain to reach its root disk needs only BusyBox until then. A bare
        // image may be unable to mount the disk, and so gets the old tools in its initramfs too.
        let is_bare_image = own_kernel.as_ref().is_some_and(|own| own.config.is_none());
        let (programs, archive_name) = if guest == Guest::Lightnvm || is_bare_image {
            (Recipe::TOOLS, "tools.cpio")
        } else {
            (Recipe::LINUX_DEBIAN, "boot.cpio")
        };
        let archive = cache.path(&programs).join(archive_name);
        let mut recipes = vec![programs];
        recipes.extend(own_kernel.is_none().then(|| guest.kernel_recipe()));
        // The kernel of guest `current` and its initramfs have the same recipe.
        recipes.dedup();
        if installed_qemu.is_none() {
            recipes.insert(0, Recipe::QEMU);
        }
        cache.provide(&recipes)?;

        let bundled = own_kernel.is_none().then_some(guest);
        let kernel = match own_kernel {
            Some(kernel) => kernel,
            None => Kernel::installed(&cache.path(&guest.kernel_recipe()))?,
        };
        let modules_to_share = kernel.modules.as_ref();
        let modules_to_share = modules_to_share.filter(|_| bundled != Some(Guest::Current));
        let mut platform = Self {
            qemu: match installed_qemu {
                Some(qemu) => qemu,
                None => fetched_qemu(Recipe::QEMU, attach)?,
            },
            kvm: options.accel == Accel::Kvm,
            has_debian_kernel: matches!(bundled, Some(Guest::Current | Guest::Latest)),
            boot_modules: boot_modules(&kernel, modules_to_share.is_some())?,
            module_shares: modules_to_share.map(Modules::shares).unwrap_or_default(),
            kernel,
            archive,
            root: None,
            files: GuestFiles::default(),
        };
        if options.accel == Accel::Auto {
            platform.kvm = platform.kvm_works(&cache)?;
        }
        // Without KVM, QEMU does not notice a read from a virtio disk into a page whose code it has
        // already translated, unless the kernel zeroes the page first. See stale_code.rs.
        if attach == Attach::Blk && !platform.kvm && !platform.kernel.can_zero_pages() {
            log::warn!("--kernel is not a bzImage of Linux 5.3 or later: {VIRTIO_DISK_WARNING}");
        }
        Ok(platform)
    }

    /// True if this platform boots under KVM. In some nested virtual machines /dev/kvm opens and
    /// guests then hang, so only a boot can tell. The answer is cached for this machine's kernel
    /// and this QEMU, and serves every guest's kernel.
    fn kvm_works(&self, cache: &Cache) -> Result<bool> {
        let device = File::options().read(true).write(true).open("/dev/kvm");
        if device.is_err() {
            return Ok(false);
        }
        let machine = std::fs::read("/proc/version").unwrap_or_default();
        let version = self.qemu.version.to_string();
        let setup = fingerprint([&machine, version.as_bytes()]);
        let answer = cache.remember(&format!("kvm-{setup}"), || {
            log::info!("trying whether KVM works here");
            // The answer is cached, so a busy machine must not make KVM look broken. A boot on an
            // emulated processor (TCG) is therefore timed first, and KVM gets at least as long.
            let start = Instant::now();
            ensure!(self.boots(Accel::Tcg, TCG_TRIAL_TIMEOUT)?, NoTrial);
            let timeout = start.elapsed().max(KVM_TRIAL_TIMEOUT);
            Ok(self.boots(Accel::Kvm, timeout)?.to_string())
        });
        match answer {
            Err(error) if error.is::<NoTrial>() => Ok(false),
            answer => Ok(answer? == "true"),
        }
    }

    /// True if a guest without drives boots under `accel` and runs a script within `timeout`.
    fn boots(&self, accel: Accel, timeout: Duration) -> Result<bool> {
        let platform = Self {
            kvm: accel == Accel::Kvm,
            ..self.clone()
        };
        let trial = Boot {
            timeout: Some(timeout),
            ..Boot::new(Task::Script("true".into()))
        };
        Ok(trial.run(&platform, scratch_dir()?.path())?.ending == Ending::Exited(0))
    }
}

/// Fails unless a user's `kernel` has the options for its drives, its modules and, if it
/// `has_root_disk`, for that.
fn check_options(kernel: &Kernel, attach: Attach, has_root_disk: bool) -> Result<()> {
    match attach {
        Attach::Nvme => kernel.require(&["BLK_DEV_NVME"], "for an NVMe drive")?,
        Attach::Blk => kernel.require(&["VIRTIO_PCI", "VIRTIO_BLK"], "for a virtio disk")?,
    }
    if has_root_disk {
        kernel.require(&ROOT_DISK_OPTIONS, "to mount Debian's programs")?;
    }
    if kernel.modules.is_some() {
        kernel.require(&SHARE_OPTIONS, "to mount its modules")?;
    }
    Ok(())
}

/// Returns the modules that `init` loads before it has mounted anything, and its list of them. The
/// list also serves a bare image, whose modules may come with `--initrd`.
fn boot_modules(kernel: &Kernel, shares_modules: bool) -> Result<GuestFiles> {
    let mut names = DISK_MODULES.to_vec();
    if shares_modules {
        names.extend(SHARE_MODULES);
    }
    let mut files = match &kernel.modules {
        Some(modules) => modules.boot_files(&names)?,
        None => GuestFiles::default(),
    };
    files.add(Path::new("/ocssd/boot-modules"), 0o644, names.join(" "));
    Ok(files)
}
