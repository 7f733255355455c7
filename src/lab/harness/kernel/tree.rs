//! Opens a kernel's build tree, so that a guest boots what `make` has just left there.
//!
//! Nothing is installed, copied or written to the tree. A guest's `modprobe` still needs the
//! directory that `make modules_install` would make, so the cache gets an *index*: that directory
//! with a link in place of each module. The links lead through its entry `build`, on which the
//! guest mounts the tree.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::backtrace::Symbols;
use super::config::Config;
use super::modules::{BUILD, IN_TREE, Modules};
use super::{Kernel, UnusableKernel, image};
use crate::lab::harness::cache::Cache;
use crate::lab::harness::fingerprint::fingerprint;
use crate::lab::harness::log_file::tail;
use crate::lab::harness::process::{Process, run_tool};

const BZIMAGE: &str = "arch/x86/boot/bzImage";
/// The files, other than modules, that `depmod` reads.
const MODULE_LISTS: [&str; 2] = ["modules.builtin", "modules.builtin.modinfo"];
/// The number of lines from the end of its output that the error of a failed `make` shows.
const MAKE_TAIL_LINES: usize = 15;

/// Returns the kernel that has been built in `tree`.
pub fn open(tree: &Path) -> Result<Kernel> {
    let build = Build::read(tree).map_err(UnusableKernel)?;
    let modules = if build.modules.is_empty() {
        None
    } else {
        let index = build.provide_index()?;
        Some(Modules::of_tree(&build.release, index, build.tree.clone()))
    };
    let vmlinux = Some(build.tree.join("vmlinux")).filter(|path| path.exists());
    // With PVH, QEMU can load vmlinux itself, and the guest need not unpack a bzImage.
    let unpacked = vmlinux.clone().filter(|_| build.config.has("PVH"));
    Ok(Kernel {
        image: unpacked.unwrap_or_else(|| build.tree.join(BZIMAGE)),
        release: Some(build.release),
        config: Some(build.config),
        modules,
        symbols: vmlinux.map(|vmlinux| Symbols::new(vmlinux, Some(build.tree))),
    })
}

/// Runs `make` if `path` is a configured build tree, and fails with an [`UnusableKernel`] if the
/// kernel does not build. Options that are new to the configuration get their defaults.
pub fn build_tree(path: &Path) -> Result<()> {
    if !(path.join("Makefile").is_file() && path.join(".config").is_file()) {
        return Ok(());
    }
    log::info!("building the kernel in {}", path.display());
    let log = tempfile::NamedTempFile::new()?;
    let jobs = std::thread::available_parallelism()?;
    // Without this variable, `make` would build a tree of Clang's all over again with GCC.
    let uses_llvm = Config::read(&path.join(".config"))?.has("LD_IS_LLD");
    for target in ["olddefconfig", "all"] {
        let mut make = Command::new("make");
        make.current_dir(path).arg(format!("-j{jobs}")).arg(target);
        if uses_llvm && std::env::var_os("LLVM").is_none() {
            make.env("LLVM", "1");
        }
        if !Process::background(&mut make, log.path())?
            .wait()?
            .success()
        {
            let end = tail(log.path(), MAKE_TAIL_LINES);
            bail!(UnusableKernel(anyhow!("the kernel does not build:\n{end}")));
        }
    }
    Ok(())
}

/// What `make` has left in a tree.
struct Build {
    /// The tree's absolute path.
    tree: PathBuf,
    release: String,
    config: Config,
    /// The path of each module within the tree, in the order of the build.
    modules: Vec<PathBuf>,
}

impl Build {
    /// Reads the tree, and fails unless it has a whole kernel that can boot.
    fn read(tree: &Path) -> Result<Self> {
        let name = tree.display();
        ensure!(
            tree.join(".config").is_file(),
            "{name} has no .config, so no kernel has been built there; if you build with O=DIR, \
             give --kernel that directory"
        );
        let config = Config::read(&tree.join(".config"))?;
        config.check_boots()?;
        ensure!(
            tree.join(BZIMAGE).is_file(),
            "{name} has no {BZIMAGE}; run `make` there first"
        );
        image::format_of(&tree.join(BZIMAGE))?;
        let release = image::release_of(&tree.join(BZIMAGE))
            .with_context(|| format!("{name}/{BZIMAGE} states no release; run `make` again"))?;

        let mut modules = Vec::new();
        if config.has_modules() {
            let advice = || format!("the modules in {name} are not built; run `make` there first");
            let order = fs::read_to_string(tree.join("modules.order")).with_context(advice)?;
            for line in order.lines() {
                // Since Linux 6.2, the lines end in `.o`.
                let module = Path::new(line).with_extension("ko");
                ensure!(tree.join(&module).is_file(), advice());
                modules.push(module);
            }
        }
        Ok(Self {
            tree: tree.canonicalize()?,
            release,
            config,
            modules,
        })
    }

    /// Returns the index of this build's modules, and makes it if a module has changed.
    fn provide_index(&self) -> Result<PathBuf> {
        let mut stamp = self.release.clone();
        for module in &self.modules {
            let file = fs::metadata(self.tree.join(module))?;
            let (size, seconds, nanos) = (file.size(), file.mtime(), file.mtime_nsec());
            stamp += &format!("\n{} {size} {seconds} {nanos}", module.display());
        }
        let family = format!("tree-{}", fingerprint([self.tree.as_os_str().as_bytes()]));
        let version = fingerprint([stamp.as_bytes()]);
        Cache::of_user()?.keep_newest(&family, &version, |work, out| {
            let index = work.join("lib/modules").join(&self.release);
            self.write_index(work, &index)?;
            Ok(fs::rename(index, out)?)
        })
    }

    /// Makes the directory `index`, which is `lib/modules/RELEASE` below `root`.
    fn write_index(&self, root: &Path, index: &Path) -> Result<()> {
        let mut order = String::new();
        for module in &self.modules {
            let installed = Path::new(IN_TREE).join(module);
            let to_index = "../".repeat(module.components().count());
            let link = index.join(&installed);
            fs::create_dir_all(link.parent().unwrap_or(index))?;
            symlink(Path::new(&to_index).join(BUILD).join(module), link)?;
            order += &format!("{}\n", installed.display());
        }
        fs::write(index.join("modules.order"), order)?;
        for list in MODULE_LISTS {
            let contents = fs::read(self.tree.join(list)).unwrap_or_default();
            fs::write(index.join(list), contents)?;
        }
        // For `depmod`, `build` is a link to the tree. For the guest, it is a place to mount that.
        let build = index.join(BUILD);
        symlink(&self.tree, &build)?;
        let mut depmod = Command::new("/sbin/depmod");
        run_tool(depmod.arg("-b").arg(root).arg(&self.release), "kmod")?;
        fs::remove_file(&build)?;
        Ok(fs::create_dir(build)?)
    }
}
