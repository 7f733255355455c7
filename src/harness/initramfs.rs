//! The guest's root file system, put together for each boot.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use include_dir::{Dir, DirEntry};

use super::recipe::IMAGES;

const FOLDER: u32 = 0o040_755;
const REGULAR_FILE: u32 = 0o100_000;

/// The initramfs must fit below 4 GiB, beside the kernel, and is unpacked there as well.
const MAX_COPIED_BYTES: u64 = 1 << 30;

/// Files to lay over the guest's own.
#[derive(Clone, Debug, Default)]
pub struct GuestFiles {
    /// Modes and contents by path. In this order a folder comes before what it holds.
    entries: BTreeMap<PathBuf, (u32, Vec<u8>)>,
}

impl GuestFiles {
    /// `init` and the helpers under images/guest.
    pub(super) fn base() -> Self {
        fn add_all(files: &mut GuestFiles, dir: &Dir<'_>) {
            for entry in dir.entries() {
                match entry {
                    DirEntry::Dir(dir) => add_all(files, dir),
                    DirEntry::File(file) => {
                        let path: PathBuf = file.path().iter().skip(1).collect();
                        files.add(&path, 0o755, file.contents());
                    }
                }
            }
        }
        let mut files = Self::default();
        if let Some(dir) = IMAGES.get_dir("guest") {
            add_all(&mut files, dir);
        }
        files
    }

    /// Adds or replaces a file, with the folders above it.
    pub fn add(&mut self, guest: &Path, permissions: u32, contents: impl Into<Vec<u8>>) {
        self.insert(guest, REGULAR_FILE | permissions, contents.into());
    }

    /// Adds a file of the host, or a folder with all it holds. Links are followed.
    pub fn copy(&mut self, host: &Path, guest: &Path) -> Result<()> {
        let mut copied_bytes = 0;
        for entry in walkdir::WalkDir::new(host).follow_links(true) {
            let entry = entry.map_err(|error| anyhow::anyhow!("cannot copy: {error}"))?;
            let (path, metadata) = (entry.path(), fs::metadata(entry.path())?);
            let target = guest.join(path.strip_prefix(host)?);
            if metadata.is_dir() {
                self.insert(&target, FOLDER, Vec::new());
                continue;
            }
            let name = path.display();
            ensure!(
                metadata.is_file(),
                "cannot copy {name}: it is neither a file nor a folder"
            );
            copied_bytes += metadata.len();
            ensure!(
                copied_bytes <= MAX_COPIED_BYTES,
                "cannot copy {name}: that makes more than 1 GiB, and a guest keeps its files in \
                 memory; copy less"
            );
            let contents = fs::read(path).with_context(|| format!("cannot copy {name}"))?;
            self.add(&target, metadata.permissions().mode() & 0o777, contents);
        }
        Ok(())
    }

    fn insert(&mut self, guest: &Path, mode: u32, contents: Vec<u8>) {
        let mut path = PathBuf::new();
        for part in guest.components() {
            match part {
                Component::Normal(name) => path.push(name),
                Component::ParentDir => drop(path.pop()),
                _ => {}
            }
        }
        for folder in path.ancestors().skip(1) {
            self.entries.insert(folder.into(), (FOLDER, Vec::new()));
        }
        self.entries.insert(path, (mode, contents));
        self.entries.remove(Path::new(""));
    }

    fn write_cpio(&self, out: &mut impl Write) -> Result<()> {
        for (path, (mode, contents)) in &self.entries {
            let name = path
                .to_str()
                .with_context(|| format!("cannot copy {}: rename it in UTF-8", path.display()))?;
            let header = cpio::NewcBuilder::new(name).mode(*mode);
            let mut entry = header.write(&mut *out, contents.len().try_into()?);
            entry.write_all(contents)?;
            entry.finish()?;
        }
        cpio::newc::trailer(out)?;
        Ok(())
    }
}

/// Writes an initramfs, in which later archives and layers win, and returns its size.
pub fn write(path: &Path, archives: &[PathBuf], layers: &[&GuestFiles]) -> Result<u64> {
    let mut out = BufWriter::new(File::create(path)?);
    for archive in archives {
        let mut file = File::open(archive).with_context(|| {
            let name = archive.display();
            format!("cannot open {name}; delete its folder to have it built again")
        })?;
        io::copy(&mut file, &mut out)?;
    }
    for layer in layers {
        layer.write_cpio(&mut out)?;
    }
    Ok(out.into_inner()?.metadata()?.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copied_folder_arrives_with_its_parents_first() {
        let host = tempfile::tempdir().unwrap();
        fs::create_dir(host.path().join("jobs")).unwrap();
        fs::write(host.path().join("jobs/a.fio"), "[a]").unwrap();
        let mut files = GuestFiles::default();
        files.copy(host.path(), Path::new("/x/../opt/t")).unwrap();

        let paths: Vec<_> = files.entries.keys().flat_map(|p| p.to_str()).collect();
        assert_eq!(paths, ["opt", "opt/t", "opt/t/jobs", "opt/t/jobs/a.fio"]);
        assert_eq!(files.entries[Path::new("opt/t/jobs/a.fio")].1, b"[a]");
    }

    #[test]
    fn a_device_is_not_copied() {
        let error = GuestFiles::default().copy(Path::new("/dev/zero"), Path::new("/z"));
        assert!(error.unwrap_err().to_string().contains("neither a file"));
    }
}
