//! A kernel that is ready to boot, wherever it has come from.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::backtrace::Symbols;
use super::config::Config;
use super::image;
use super::modules::Modules;
use crate::lab::harness::stale_code::can_zero_pages;

/// How many times longer than usual a kernel with run-time checks may take.
const CHECKED_KERNEL_PATIENCE: u32 = 4;

/// The error for a kernel that cannot be tested, because it is missing, does not build or lacks an
/// option. `--bisect` tells it from other errors.
#[derive(Debug, thiserror::Error)]
#[error("{0:#}")]
pub struct UnusableKernel(pub anyhow::Error);

/// A kernel that QEMU can boot.
#[derive(Clone, Debug)]
pub struct Kernel {
    /// The file that QEMU loads.
    pub image: PathBuf,
    /// What `uname -r` will print, if the kernel's files say.
    pub release: Option<String>,
    pub config: Option<Config>,
    pub modules: Option<Modules>,
    pub(super) symbols: Option<Symbols>,
}

impl Kernel {
    /// Opens the bare image at `path`.
    pub(super) fn of_image(path: &Path) -> Result<Self> {
        let format = image::format_of(path).map_err(UnusableKernel)?;
        Ok(Self {
            image: path.to_owned(),
            release: image::release_of(path),
            config: None,
            modules: None,
            symbols: (format == image::Format::Elf).then(|| Symbols::new(path.to_owned(), None)),
        })
    }

    /// Opens the installed kernel that a recipe has left in `directory`.
    pub fn installed(directory: &Path) -> Result<Self> {
        let existing = |name: &str| Some(directory.join(name)).filter(|path| path.exists());
        let packed = directory.join("vmlinuz");
        let release = image::release_of(&packed);
        let modules = release.as_ref().and_then(|release| {
            existing(&format!("modules/{release}/modules.dep"))?;
            let index = directory.join("modules").join(release);
            Some(Modules::installed(release, index))
        });
        let symbols = existing("symbols/vmlinux");
        Ok(Self {
            image: existing("vmlinux").unwrap_or(packed),
            config: Some(Config::read(&directory.join("config"))?),
            release,
            modules,
            symbols: symbols.map(|vmlinux| Symbols::new(vmlinux, existing("symbols/modules"))),
        })
    }

    /// Fails with an [`UnusableKernel`] unless the kernel has each of `options`, built in or as a
    /// module. `purpose` completes "which it needs ...". A bare image is taken on trust.
    pub fn require(&self, options: &[impl AsRef<str>], purpose: &str) -> Result<()> {
        let check = |config: &Config| config.require(options, purpose).map_err(UnusableKernel);
        Ok(self.config.as_ref().map_or(Ok(()), check)?)
    }

    /// True if the kernel checks memory accesses or locks as it runs, which makes it several times
    /// slower and takes much of its memory.
    pub fn has_run_time_checks(&self) -> bool {
        let has = |option| self.config.as_ref().is_some_and(|own| own.has(option));
        has("KASAN") || has("KCSAN") || has("KMSAN") || has("PROVE_LOCKING")
    }

    /// Returns the factor by which time limits grow for this kernel.
    pub fn patience(&self) -> u32 {
        if self.has_run_time_checks() {
            CHECKED_KERNEL_PATIENCE
        } else {
            1
        }
    }

    /// True if the kernel is known to have the option of zeroing each page that it allocates. See
    /// stale_code.rs for why that matters.
    pub fn can_zero_pages(&self) -> bool {
        self.release.as_deref().is_some_and(can_zero_pages)
    }

    /// Returns the file that a debugger should load for this kernel, if there is one.
    pub fn symbol_file(&self) -> Option<&Path> {
        self.symbols.as_ref().map(Symbols::vmlinux)
    }

    /// Returns the kernel's `messages` with the file and the line after each frame of a backtrace.
    /// Without symbols, they come back as they are.
    pub fn locate_frames(&self, messages: &str) -> String {
        match &self.symbols {
            Some(symbols) => symbols.locate_frames(messages),
            None => messages.to_owned(),
        }
    }
}
