//! Opens the kernel in a Debian package: one of Debian's own, or one from `make bindeb-pkg`.
//!
//! A kernel may be spread over several packages. Its symbols always have one of their own, and
//! Debian's newer kernels have one each for the image, the configuration and the modules. The user
//! names any one of them, and the others are found beside it by their names, which have the form
//! `linux-PART-RELEASE_VERSION_ARCH.deb`.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};

use super::{Kernel, UnusableKernel};
use crate::lab::harness::cache::Cache;
use crate::lab::harness::recipe::Recipe;

/// The first bytes of a package: the magic of `ar`, and the name of the first member.
const MAGIC: &[u8; 21] = b"!<arch>\ndebian-binary";
/// What the name of each of a kernel's packages has before the release.
const PARTS: [&str; 4] = [
    "linux-image-",
    "linux-binary-",
    "linux-base-",
    "linux-modules-",
];

/// True if the file at `path` is a Debian package.
pub fn is_package(path: &Path) -> bool {
    let mut head = [0; MAGIC.len()];
    let read = File::open(path).and_then(|file| file.read_exact_at(&mut head, 0));
    read.is_ok() && head == *MAGIC
}

/// Unpacks the package at `path` and its siblings into the cache, and returns their kernel.
pub fn open(path: &Path) -> Result<Kernel> {
    let mut lines = OsString::new();
    let mut stamp = String::new();
    for package in with_siblings(&std::path::absolute(path)?)? {
        let file = fs::metadata(&package)?;
        stamp += &format!("{} {} {} ", file.size(), file.mtime(), file.mtime_nsec());
        if !lines.is_empty() {
            lines.push("\n");
        }
        lines.push(package);
    }
    // The script does not read STAMP, which makes the cache notice a package that was rebuilt.
    let recipe = Recipe::LINUX_PACKAGE.with("PACKAGES", lines);
    let recipe = recipe.with("STAMP", stamp);
    let cache = Cache::of_user()?;
    let directory = cache.path(&recipe);
    cache.provide(&[recipe])?;

    let lacks = |what: &str, part: &str| {
        let name = path.display();
        UnusableKernel(anyhow!(
            "{name} has no {what}; name a linux-image package, and if that depends on a {part} \
             package, put both in one directory"
        ))
    };
    if !directory.join("vmlinuz").exists() {
        bail!(lacks("kernel", "linux-binary"));
    }
    if !directory.join("config").exists() {
        bail!(lacks("configuration", "linux-base"));
    }
    let kernel = Kernel::installed(&directory)?;
    if let Some(config) = &kernel.config {
        config.check_boots().map_err(UnusableKernel)?;
        if config.has_modules() && kernel.modules.is_none() {
            bail!(lacks("modules", "linux-modules"));
        }
    }
    Ok(kernel)
}

/// Returns `package` and the other packages of the same build in its directory, in a fixed order.
fn with_siblings(package: &Path) -> Result<Vec<PathBuf>> {
    let (Some(build), Some(directory)) = (build_of(package), package.parent()) else {
        return Ok(vec![package.to_owned()]);
    };
    let mut packages = Vec::new();
    for entry in directory.read_dir()? {
        let path = entry?.path();
        if build_of(&path).as_ref() == Some(&build) {
            packages.push(path);
        }
    }
    packages.sort();
    Ok(packages)
}

/// Returns what the names of all the packages of one build have in common, `RELEASE_VERSION_ARCH`,
/// or `None` if `package` is not named like one of them.
fn build_of(package: &Path) -> Option<String> {
    let file = package.file_name()?.to_str()?.strip_suffix(".deb")?;
    let (name, version) = file.split_once('_')?;
    let release = PARTS.iter().find_map(|part| name.strip_prefix(part))?;
    let release = release.strip_suffix("-dbg").unwrap_or(release);
    let release = release.strip_suffix("-unsigned").unwrap_or(release);
    Some(format!("{release}_{version}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_packages_of_the_same_build_are_taken_along() {
        let directory = tempfile::tempdir().unwrap();
        let same = [
            "linux-binary-7.3.8-amd64_7.3.8-1_amd64.deb",
            "linux-image-7.3.8-amd64-dbg_7.3.8-1_amd64.deb",
            "linux-image-7.3.8-amd64_7.3.8-1_amd64.deb",
        ];
        let others = [
            "linux-headers-7.3.8-amd64_7.3.8-1_amd64.deb",
            "linux-image-7.3.8-amd64_7.3.8-2_amd64.deb",
            "linux-image-7.3.8-rt-amd64_7.3.8-1_amd64.deb",
            "mine.deb",
        ];
        for name in same.iter().chain(&others) {
            fs::write(directory.path().join(name), "").unwrap();
        }
        let path = |name| directory.path().join(name);
        assert_eq!(with_siblings(&path(same[2])).unwrap(), same.map(path));
        assert_eq!(
            with_siblings(&path("mine.deb")).unwrap(),
            [path("mine.deb")]
        );
    }
}
