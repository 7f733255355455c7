//! What a guest runs on: a QEMU, an accelerator, a kernel and the guest's programs.

use std::fmt;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::cache::{Cache, fingerprint};
use super::qemu::{self, Qemu};
use super::recipe::Recipe;
use super::{Attach, Boot, Ending, Task, scratch_dir};

/// Under KVM a guest boots in about a second, on an idle machine.
const KVM_TRIAL_TIMEOUT: Duration = Duration::from_secs(8);
const TCG_TRIAL_TIMEOUT: Duration = Duration::from_secs(120);

/// The bundled guests. They differ only in their kernel.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    clap::ValueEnum,
    serde::Deserialize,
    serde::Serialize,
)]
#[serde(rename_all = "lowercase")]
pub enum Guest {
    /// Linux 5.10 with lightnvm and pblk
    #[default]
    Lightnvm,
    /// Debian's current kernel
    Current,
}

impl Guest {
    fn kernel_recipe(self) -> Recipe {
        match self {
            Self::Lightnvm => Recipe::LINUX_LIGHTNVM,
            Self::Current => Recipe::LINUX_CURRENT,
        }
    }
}

impl fmt::Display for Guest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Lightnvm => "lightnvm",
            Self::Current => "current",
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Accel {
    /// KVM if a trial boot works with it, or else TCG
    #[default]
    Auto,
    /// The host's processor
    Kvm,
    /// Emulation, which works anywhere
    Tcg,
}

/// The parts that a user may bring.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct PlatformOptions {
    /// Boot this bzImage in place of the guest's kernel
    #[arg(long, value_name = "FILE")]
    pub kernel: Option<PathBuf>,

    /// Run this qemu-system-x86_64 [default: the system's if it will do, or else a fetched one]
    #[arg(long, value_name = "FILE", env = "OCSSD_QEMU")]
    pub qemu: Option<PathBuf>,

    /// How QEMU runs the guest's code
    #[arg(long, value_enum, default_value_t, env = "OCSSD_ACCEL")]
    pub accel: Accel,
}

impl PlatformOptions {
    /// The QEMU that guests will run on, fetched if need be.
    pub fn provide_qemu(&self, attach: Attach) -> Result<Qemu> {
        self.installed_qemu(attach)?
            .map_or_else(|| fetched_qemu(Recipe::QEMU, attach), Ok)
    }

    /// The user's QEMU, which must do, or the system's if it will.
    pub fn installed_qemu(&self, attach: Attach) -> Result<Option<Qemu>> {
        match &self.qemu {
            Some(program) => Qemu::check(program, attach).map(Some),
            None => Ok(Qemu::check(Path::new(qemu::PROGRAM), attach).ok()),
        }
    }
}

/// The oldest QEMU that has the virtio disk, fetched if need be.
pub fn oldest_qemu() -> Result<Qemu> {
    fetched_qemu(Recipe::QEMU_OLDEST, Attach::Blk)
}

fn fetched_qemu(recipe: Recipe, attach: Attach) -> Result<Qemu> {
    let cache = Cache::of_user()?;
    cache.provide(&[recipe])?;
    Qemu::check(&cache.path(recipe).join(qemu::PROGRAM), attach)
}

/// Everything that a [`Boot`] needs from the host, built and checked.
#[derive(Clone, Debug)]
pub struct Platform {
    pub qemu: Qemu,
    pub kvm: bool,
    pub kernel: PathBuf,
    /// The cpio archives that the guest's root file system starts from.
    pub archives: Vec<PathBuf>,
}

impl Platform {
    /// Checks what the user brought, and builds whatever else is not in the cache yet.
    pub fn prepare(options: &PlatformOptions, guest: Guest, attach: Attach) -> Result<Self> {
        if let Some(kernel) = &options.kernel {
            check_kernel(kernel)?;
        }
        let installed_qemu = options.installed_qemu(attach)?;

        let cache = Cache::of_user()?;
        let mut recipes = vec![Recipe::TOOLS];
        recipes.extend(installed_qemu.is_none().then_some(Recipe::QEMU));
        recipes.extend(options.kernel.is_none().then_some(guest.kernel_recipe()));
        cache.provide(&recipes)?;

        let mut archives = vec![cache.path(Recipe::TOOLS).join("tools.cpio")];
        let kernel = options.kernel.clone().unwrap_or_else(|| {
            let part = cache.path(guest.kernel_recipe());
            archives.extend(Some(part.join("modules.cpio")).filter(|path| path.exists()));
            part.join("vmlinuz")
        });
        let qemu = match installed_qemu {
            Some(qemu) => qemu,
            None => fetched_qemu(Recipe::QEMU, attach)?,
        };
        let mut platform = Self {
            qemu,
            kvm: options.accel == Accel::Kvm,
            kernel,
            archives,
        };
        if options.accel == Accel::Auto {
            platform.kvm = platform.kvm_works(&cache)?;
        }
        Ok(platform)
    }

    /// In some nested virtual machines /dev/kvm opens, and guests then hang. Only a boot tells.
    fn kvm_works(&self, cache: &Cache) -> Result<bool> {
        let device = File::options().read(true).write(true).open("/dev/kvm");
        if device.is_err() {
            return Ok(false);
        }
        let host = std::fs::read("/proc/version").unwrap_or_default();
        let version = self.qemu.version.to_string();
        let question = fingerprint([
            &host,
            version.as_bytes(),
            self.kernel.as_os_str().as_bytes(),
        ]);
        let answer = cache.remember(&format!("kvm-{question}"), || {
            log::info!("trying whether KVM works here");
            let start = Instant::now();
            self.boots(false, TCG_TRIAL_TIMEOUT)?;
            // The answer is kept, so a busy machine must not decide it: KVM gets as long as TCG took.
            let timeout = start.elapsed().max(KVM_TRIAL_TIMEOUT);
            Ok(self.boots(true, timeout)?.to_string())
        })?;
        Ok(answer == "true")
    }

    fn boots(&self, kvm: bool, timeout: Duration) -> Result<bool> {
        let platform = Self {
            kvm,
            ..self.clone()
        };
        let trial = Boot {
            timeout: Some(timeout),
            ..Boot::new(Task::Script("true".into()))
        };
        Ok(trial.run(&platform, scratch_dir()?.path())?.ending == Ending::Exited(0))
    }
}

/// QEMU takes any file for a kernel, and then hangs without a word.
fn check_kernel(path: &Path) -> Result<()> {
    const SETUP_HEADER_OFFSET: u64 = 0x202;
    let file =
        File::open(path).with_context(|| format!("cannot open the kernel {}", path.display()))?;
    let has = |magic: &[u8; 4], offset| {
        let mut found = [0; 4];
        file.read_exact_at(&mut found, offset).is_ok() && found == *magic
    };
    ensure!(
        has(b"HdrS", SETUP_HEADER_OFFSET) || has(b"\x7fELF", 0),
        "{} is not a Linux kernel for x86: give --kernel the file arch/x86/boot/bzImage",
        path.display()
    );
    Ok(())
}
