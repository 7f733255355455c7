//! The disk from which a QEMU guest runs Debian's userland, with any packages that the user has
//! asked for with `--with`. It is an ordinary QEMU disk, and none of the emulated drives under
//! test. The [`Recipe`] in images/root, a shell script, builds it.
//!
//! There is one disk in the cache for each Debian release and each set of packages. It never changes,
//! because QEMU keeps what a guest writes to it in a temporary file, so many guests can use it at
//! once.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::Result;

use super::Guest;
use super::cache::Cache;
use super::fingerprint::fingerprint;
use super::qemu_args::snapshot_disk_args;
use super::recipe::Recipe;
use crate::media::profile::units::stored_as_text;

/// The name of one Debian package. Parsing refuses whatever apt would take for an option, a pattern
/// or a file.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Package(String);

stored_as_text!(Package);

impl FromStr for Package {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let name = name.trim();
        let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
        // To apt, a minus at the end of a name means that the package is to be left out.
        let is_name = name.starts_with(is_plain)
            && name.chars().all(|c| is_plain(c) || "+-.".contains(c))
            && !name.ends_with('-');
        is_name.then(|| Self(name.into())).ok_or_else(|| {
            format!("`{name}` is not the name of one Debian package, such as sqlite3 or g++")
        })
    }
}

impl fmt::Display for Package {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A root disk in the cache.
#[derive(Clone, Debug)]
pub struct RootDisk {
    directory: PathBuf,
    /// True if the disk has packages that the user asked for. The boot then fails if the guest
    /// cannot mount the disk.
    pub(super) is_needed: bool,
}

impl RootDisk {
    /// Returns the root disk for `guest` with the packages `with`, and builds it if need be. The
    /// guest `lightnvm` (Linux 5.10) has its tools in its initramfs, and so has no root disk unless
    /// it is given packages.
    pub(super) fn provide(guest: Guest, with: &[Package]) -> Result<Option<Self>> {
        let mut names = Vec::from_iter(with.iter().map(|package| package.0.as_str()));
        names.sort_unstable();
        names.dedup();
        let cache = Cache::of_user()?;
        // `Recipe::with` sets an environment variable of the script, and each set of values has its
        // own directory in the cache. SUITE is the Debian release, and MODULES the directory of the
        // kernel's modules.
        let recipe = Recipe::ROOT.with("WITH", names.join(","));
        let recipe = match guest {
            Guest::Lightnvm if with.is_empty() => return Ok(None),
            Guest::Lightnvm => recipe.with("SUITE", "bullseye").with("MODULES", ""),
            // These share their disks. Each disk has the modules of guest `current`, which can
            // then boot on a QEMU that cannot share directories.
            Guest::Current | Guest::Latest | Guest::Debug => {
                cache.provide(&[Recipe::LINUX_DEBIAN])?;
                let kernel = cache.path(&Recipe::LINUX_DEBIAN);
                // A kernel that is fetched again may be a later one, with other modules. The hash
                // of its configuration then makes the cache build a new disk.
                let build = fingerprint([&std::fs::read(kernel.join("config"))?[..]]);
                let recipe = recipe.with("SUITE", "trixie").with("KERNEL_BUILD", build);
                recipe.with("MODULES", kernel.join("modules"))
            }
        };
        let directory = cache.path(&recipe);
        let is_needed = !with.is_empty();
        cache.provide(&[recipe])?;
        Ok(Some(Self {
            directory,
            is_needed,
        }))
    }

    /// Returns the path of the file that lists what is on the disk.
    pub(super) fn listing(&self) -> PathBuf {
        self.directory.join("listing")
    }

    /// Returns QEMU's arguments for this disk. It takes the last free PCI slot, 0x1e, so that the
    /// drives are the guest's first virtio disks.
    pub(super) fn qemu_args(&self) -> Result<[String; 4]> {
        snapshot_disk_args(&self.directory.join("root.img"), "ocssd-root", 0x1e)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_name_gets_through_to_apt() {
        for name in ["g++", "python3.13", "7zip", "rocksdb-tools"] {
            assert_eq!(name.parse::<Package>().unwrap().to_string(), name);
        }
        // A name is in lower case and stands alone. apt would take the last four for an option, a
        // removal, a file and a pattern.
        for text in [
            "",
            "Fio",
            "a b",
            "a,b",
            "--foo",
            "fio-",
            "./a.deb",
            "?essential",
        ] {
            assert!(text.parse::<Package>().is_err(), "{text}");
        }
    }
}
