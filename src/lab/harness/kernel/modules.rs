//! Brings a kernel's modules to a guest without keeping them in its memory.
//!
//! The guest mounts the modules from this machine, read-only, as `/lib/modules/RELEASE`. Only the
//! few that it needs before it can do so, the *boot modules*, are put in its initramfs.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::base::input::unpacking::unpacked;
use crate::lab::harness::{GuestFiles, Share};

/// The directory of `/lib/modules/RELEASE` under which modules have their paths in the source.
pub const IN_TREE: &str = "kernel";
/// The directory of `/lib/modules/RELEASE` that is the build tree.
pub const BUILD: &str = "build";

/// The modules of one kernel.
#[derive(Clone, Debug)]
pub struct Modules {
    /// The directory in which the guest looks for them, `/lib/modules/RELEASE`.
    in_guest: PathBuf,
    /// The directory of this machine that the guest mounts there. It has what `depmod` writes.
    index: PathBuf,
    /// The build tree, if the modules in `index` are only links into that.
    tree: Option<PathBuf>,
}

impl Modules {
    /// Returns the modules that are installed in the directory `index`.
    pub(super) fn installed(release: &str, index: PathBuf) -> Self {
        Self {
            in_guest: Path::new("/lib/modules").join(release),
            index,
            tree: None,
        }
    }

    /// Returns the modules of a build tree, to which the directory `index` has links.
    pub(super) fn of_tree(release: &str, index: PathBuf, tree: PathBuf) -> Self {
        Self {
            tree: Some(tree),
            ..Self::installed(release, index)
        }
    }

    /// Returns the directories that the guest must mount to have these modules.
    pub fn shares(&self) -> Vec<Share> {
        let mut shares = vec![Share::read_only(&self.index, &self.in_guest)];
        let build = self.in_guest.join(BUILD);
        shares.extend(self.tree.iter().map(|tree| Share::read_only(tree, &build)));
        shares
    }

    /// Returns the modules called `names`, and all that they depend on, as files for an initramfs.
    /// A name that is no module of this kernel's is left out, since it may be built in.
    pub fn boot_files(&self, names: &[&str]) -> Result<GuestFiles> {
        // Each line has a module's path, a colon, and the paths of all that it depends on.
        let all_lines = fs::read_to_string(self.index.join("modules.dep"))?;
        let entries = all_lines.lines().filter_map(|line| line.split_once(':'));
        let wanted = entries
            .clone()
            .filter(|(path, _)| names.contains(&module_name(path).as_str()));
        let needed: BTreeSet<&str> = wanted
            .flat_map(|(path, depends)| depends.split_whitespace().chain([path]))
            .collect();

        let mut files = GuestFiles::default();
        let mut lines = String::new();
        for (path, depends) in entries.filter(|(path, _)| needed.contains(path)) {
            let depends = Vec::from_iter(depends.split_whitespace().map(without_compression));
            let plain_path = without_compression(path);
            lines += &format!("{plain_path}: {}\n", depends.join(" "));
            files.add(&self.in_guest.join(plain_path), 0o644, self.read(path)?);
        }
        files.add(&self.in_guest.join("modules.dep"), 0o644, lines);
        Ok(files)
    }

    /// Returns the module that modules.dep knows by `path`. It is unpacked here, since BusyBox
    /// knows few kinds of compression, and an emulated processor is slow at all of them.
    fn read(&self, path: &str) -> Result<Vec<u8>> {
        let file = match (&self.tree, Path::new(path).strip_prefix(IN_TREE)) {
            (Some(tree), Ok(in_tree)) => tree.join(in_tree),
            _ => self.index.join(path),
        };
        let mut bytes = Vec::new();
        File::open(&file)
            .and_then(|opened| unpacked(Box::new(opened))?.read_to_end(&mut bytes))
            .with_context(|| format!("cannot read the module {}", file.display()))?;
        Ok(bytes)
    }
}

/// Returns a module's path without a suffix such as `.xz`.
fn without_compression(path: &str) -> &str {
    let end = path.rfind(".ko").map_or(path.len(), |at| at + ".ko".len());
    &path[..end]
}

/// Returns the name by which the kernel knows the module at `path`, such as `nvme_core`.
pub fn module_name(path: &str) -> String {
    let file = without_compression(path).rsplit('/').next().unwrap_or(path);
    file.trim_end_matches(".ko").replace('-', "_")
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn only_the_boot_modules_and_what_they_depend_on_reach_the_initramfs_unpacked() {
        let index = tempfile::tempdir().unwrap();
        let dependencies = "kernel/nvme-core.ko.gz:\nkernel/nvme.ko: kernel/nvme-core.ko.gz\n\
                            kernel/nvme-loop.ko: kernel/nvme-core.ko.gz\n";
        fs::write(index.path().join("modules.dep"), dependencies).unwrap();
        fs::create_dir(index.path().join("kernel")).unwrap();
        fs::write(index.path().join("kernel/nvme.ko"), "PCI driver").unwrap();
        let core = File::create(index.path().join("kernel/nvme-core.ko.gz")).unwrap();
        let mut core = flate2::write::GzEncoder::new(core, Default::default());
        core.write_all(&b"core".repeat(50)).unwrap();
        core.finish().unwrap();

        let modules = Modules::installed("7.0", index.path().into());
        let files = modules.boot_files(&["nvme", "built_in"]).unwrap();
        let mut archive = Vec::new();
        files.write_cpio(&mut archive).unwrap();
        let archive = String::from_utf8(archive).unwrap();
        assert!(archive.contains("PCI driver") && archive.contains(&"core".repeat(50)));
        assert!(archive.contains("kernel/nvme.ko: kernel/nvme-core.ko\n"));
        assert!(files.has("/lib/modules/7.0/kernel/nvme-core.ko"));
        assert!(!archive.contains("nvme-loop"));
    }
}
