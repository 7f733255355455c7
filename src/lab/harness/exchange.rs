//! What a guest can exchange with the machine that it runs on: shared directories (`--share`),
//! files that are copied out when it ends (`--copy-out`), and a network (`--net`).
//!
//! Copying out goes through one more share, the *outbox*, so that the guest never writes to a
//! destination:
//!
//! 1. The guest copies the Nth `--copy-out` path into the outbox, under the name `N` (the first is
//!    `0`). If it cannot read all of it, it also makes `N.failed`.
//! 2. Once QEMU has ended, `Exchange::deliver` copies each `N` to its destination.
//!
//! The guest's part is images/guest/ocssd/exchange.sh, which its `init` runs.

use std::fmt;
use std::fs;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use serde_json::json;

use super::share::{SHARE_OPTIONS, Share, guest_path};
use super::{GuestFiles, Kernel, option_value};
use crate::base::output::{self, Replaces};
use crate::media::profile::units::stored_as_text;

/// The path at which the guest mounts the outbox.
const OUTBOX: &str = "/ocssd/out";
/// The most shares that a guest can have. Each takes a slot on its PCI bus.
const MAX_SHARES: usize = 16;

/// A file or a directory of the guest, and the path on this machine to which it is copied.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CopyOut {
    guest: PathBuf,
    local: PathBuf,
}

stored_as_text!(CopyOut);

impl FromStr for CopyOut {
    type Err = String;

    /// Parses `GUEST:LOCAL`. As with `cp`, a local path that ends in a slash is the directory to
    /// copy into.
    fn from_str(text: &str) -> Result<Self, String> {
        let (guest, local) = text
            .split_once(':')
            .and_then(|(guest, local)| Some((guest_path(guest)?, local)))
            .filter(|(_, local)| !local.is_empty())
            .ok_or(
                "write a guest path below /, a colon and a local path, as in /tmp/out:results",
            )?;
        let mut target = PathBuf::from(local);
        if local.ends_with('/') {
            target.extend(guest.file_name());
        }
        Ok(Self {
            guest,
            local: target,
        })
    }
}

impl fmt::Display for CopyOut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.guest.display(), self.local.display())
    }
}

impl CopyOut {
    /// Returns this request with a relative local path taken to start in `directory`.
    pub fn anchored(&self, directory: &Path) -> Self {
        Self {
            guest: self.guest.clone(),
            local: directory.join(&self.local),
        }
    }

    /// Copies `copy`, which the guest has left in the outbox, to its destination. Symbolic links
    /// are skipped, because the guest could have aimed one at any file of this machine.
    fn deliver(&self, copy: &Path) -> Result<()> {
        let Ok(metadata) = copy.symlink_metadata() else {
            bail!("the guest has no such file");
        };
        let mut target = self.local.clone();
        // As with `cp`, a file goes into the destination if that is a directory.
        if !metadata.is_dir() && target.is_dir() {
            target.extend(self.guest.file_name());
        }
        for entry in walkdir::WalkDir::new(copy).follow_root_links(false) {
            let entry = entry?;
            let mut path = target.clone();
            path.extend(entry.path().strip_prefix(copy)?);
            let written = match entry.file_type() {
                kind if kind.is_dir() => fs::create_dir_all(&path),
                kind if kind.is_file() => {
                    // This refuses to replace an emulated drive's image, and locks any other file
                    // that is there until the copy is done.
                    let _permit = output::permit(&path, Replaces::AnyButDrive)?;
                    // An earlier copy may be read-only, as that of a file in /proc is.
                    if path.symlink_metadata().is_ok_and(|old| old.is_file()) {
                        let _ = fs::remove_file(&path);
                    }
                    fs::copy(entry.path(), &path).map(drop)
                }
                _ => Ok(()),
            };
            written.with_context(|| format!("cannot write {}", path.display()))?;
        }
        let is_whole = !copy.with_extension("failed").exists();
        ensure!(
            is_whole,
            "the guest could not read all of it; its console says why"
        );
        Ok(())
    }
}

/// The shares, the files to copy out and the network of one boot.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Exchange {
    /// Mount a directory of this machine in the guest, for reading and writing; may be repeated
    #[arg(long, value_name = "HOST:GUEST")]
    pub share: Vec<Share>,

    /// Copy a file or a directory out of the guest when the script ends, fails or times out; may be
    /// repeated
    #[arg(long, value_name = "GUEST:HOST")]
    pub copy_out: Vec<CopyOut>,

    /// Give the guest a user-mode network, on which this machine has the address 10.0.2.2
    #[arg(long)]
    pub net: bool,
}

impl Exchange {
    /// Returns these options with each relative local path taken to start in `directory`. Fails if
    /// a directory to share is missing, or if there are too many.
    pub fn anchored(&self, directory: &Path) -> Result<Self> {
        ensure!(
            self.share.len() <= MAX_SHARES,
            "a guest takes at most {MAX_SHARES} shares; share a directory that holds several"
        );
        let shares = self.share.iter().map(|share| share.anchored(directory));
        let copies = self.copy_out.iter().map(|copy| copy.anchored(directory));
        Ok(Self {
            share: shares.collect::<Result<_>>()?,
            copy_out: copies.collect(),
            net: self.net,
        })
    }

    /// Fails unless `kernel` has the options for these shares, copies and network.
    pub fn check_kernel(&self, kernel: &Kernel) -> Result<()> {
        if !(self.share.is_empty() && self.copy_out.is_empty()) {
            kernel.require(&SHARE_OPTIONS, "to share directories and copy files out")?;
        }
        if self.net {
            kernel.require(&["INET", "VIRTIO_PCI", "VIRTIO_NET"], "for a network")?;
        }
        Ok(())
    }

    /// Makes the outbox and the directories that files will be copied to. This is done before the
    /// boot, so that a wrong path does not waste a run.
    pub(super) fn make_directories(&self, outbox: &Path) -> Result<()> {
        let parents = self.copy_out.iter().filter_map(|copy| copy.local.parent());
        for directory in parents.chain([outbox]) {
            fs::create_dir_all(directory)
                .with_context(|| format!("cannot make the directory {}", directory.display()))?;
        }
        Ok(())
    }

    /// Returns each share with its 9p mount tag, in the order of mounting: an outer one comes
    /// before those inside it. The outbox comes last, if there are files to copy out.
    fn mounts(&self, outbox: &Path) -> impl Iterator<Item = (String, Share)> {
        let mut shares = self.share.clone();
        shares.sort_by(|a, b| a.guest.cmp(&b.guest));
        if !self.copy_out.is_empty() {
            shares.push(Share::writable(outbox, Path::new(OUTBOX)));
        }
        (0..)
            .map(|index| format!("ocssd-share-{index}"))
            .zip(shares)
    }

    /// Adds to `files` the lists from which the guest's `init` learns what to mount and what to
    /// copy out, and whether it has a network.
    pub(super) fn describe(&self, outbox: &Path, files: &mut GuestFiles) {
        let mut shares = String::new();
        for (tag, share) in self.mounts(outbox) {
            let options = share.mount_options();
            shares += &format!("{tag} {options} {}\n", share.guest.display());
        }
        files.add(Path::new("/ocssd/shares"), 0o644, shares);
        let mut copies = String::new();
        for (index, copy) in self.copy_out.iter().enumerate() {
            copies += &format!("{index} {}\n", copy.guest.display());
        }
        files.add(Path::new("/ocssd/copy-out"), 0o644, copies);
        if self.net {
            files.add(Path::new("/ocssd/net"), 0o644, "");
        }
    }

    /// Returns QEMU's arguments for the shares and the network. The devices are given in JSON,
    /// which makes QEMU create them after the drives, so that the drives keep their PCI slots.
    pub(super) fn qemu_args(&self, outbox: &Path) -> Result<Vec<String>> {
        let mut args = Vec::new();
        for (tag, share) in self.mounts(outbox) {
            let path = option_value(&share.local)?;
            let mut directory =
                format!("local,id={tag},security_model=none,multidevs=remap,path={path}");
            if share.is_read_only {
                directory += ",readonly=on";
            }
            let device = json!({"driver": "virtio-9p-pci", "fsdev": tag, "mount_tag": tag});
            args.extend([
                "-fsdev".into(),
                directory,
                "-device".into(),
                device.to_string(),
            ]);
        }
        if self.net {
            let device = json!({"driver": "virtio-net-pci", "netdev": "ocssd-net", "romfile": ""});
            args.extend(["-netdev", "user,id=ocssd-net", "-device"].map(String::from));
            args.push(device.to_string());
        }
        Ok(args)
    }

    /// Copies what the guest has put in the outbox to its destinations, and returns a line for each
    /// failure. If the guest ended before it could copy anything, `early_ending` says how, and
    /// every file then fails with that reason.
    pub(super) fn deliver(&self, outbox: &Path, early_ending: Option<&str>) -> Vec<String> {
        let mut failures = Vec::new();
        for (index, copy) in self.copy_out.iter().enumerate() {
            let reason = match early_ending {
                Some(ending) => format!("{ending}; what is written to a share outlasts that"),
                None => match copy.deliver(&outbox.join(index.to_string())) {
                    Ok(()) => continue,
                    Err(error) => format!("{error:#}"),
                },
            };
            let path = copy.guest.display();
            failures.push(format!("cannot copy out {path}: {reason}"));
        }
        failures
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_local_path_may_hold_colons_and_reads_back() {
        let share: Share = "a:b:/mnt/my work".parse().unwrap();
        assert_eq!(share.local, Path::new("a:b"));
        assert_eq!(share.to_string().parse(), Ok(share));
        let copy: CopyOut = "/tmp/log:a:b/".parse().unwrap();
        assert_eq!(copy.local, Path::new("a:b/log"));
        assert_eq!(copy.to_string().parse(), Ok(copy));
    }

    #[test]
    fn a_place_that_the_guest_cannot_use_is_refused() {
        for text in [
            "work",        // There is no guest path.
            "work:mnt",    // The guest path is relative.
            ":/mnt",       // There is no local path.
            "a:/",         // The guest path is the root itself.
            "a:/x/../dev", // `..` could lead into a reserved path.
            "a:/proc/x",   // The guest path is under a reserved one.
            "a:/x\ny",     // `init` reads one path from each line.
        ] {
            assert!(text.parse::<Share>().is_err(), "{text}");
        }
        for text in [
            "/tmp/log",  // There is no colon.
            "log:log",   // The guest path is relative.
            "/tmp/log:", // There is no local path.
            "/:all",     // The guest path is the root itself.
        ] {
            assert!(text.parse::<CopyOut>().is_err(), "{text}");
        }
    }

    #[test]
    fn files_and_directories_are_delivered_and_links_are_not_followed() {
        let outbox_dir = tempfile::tempdir().unwrap();
        let local_dir = tempfile::tempdir().unwrap();
        let outbox = outbox_dir.path();
        let local = local_dir.path();
        // The guest has left the first two of the three entries of `copy_out`, under their numbers.
        fs::write(outbox.join("0"), "file").unwrap();
        fs::create_dir_all(outbox.join("1/deep")).unwrap();
        fs::write(outbox.join("1/deep/a"), "nested").unwrap();
        std::os::unix::fs::symlink(outbox.join("0"), outbox.join("1/link")).unwrap();
        let copy_out = ["/tmp/log:.", "/tmp/all:tree", "/tmp/none:none"];
        let exchange = Exchange {
            copy_out: copy_out.map(|text| text.parse().unwrap()).into(),
            ..Exchange::default()
        };

        let failures = exchange.anchored(local).unwrap().deliver(outbox, None);
        assert_eq!(
            failures,
            ["cannot copy out /tmp/none: the guest has no such file"]
        );
        assert_eq!(fs::read(local.join("log")).unwrap(), b"file");
        assert_eq!(fs::read(local.join("tree/deep/a")).unwrap(), b"nested");
        assert!(local.join("tree/link").symlink_metadata().is_err());
    }

    #[test]
    fn a_file_that_is_copied_out_never_replaces_a_drive() {
        let directory = tempfile::tempdir().unwrap();
        let [copy, drive] = ["0", "drive.img"].map(|name| directory.path().join(name));
        fs::write(&copy, "file").unwrap();
        fs::write(&drive, output::DRIVE_MAGIC).unwrap();
        let copy_out: CopyOut = "/tmp/log:drive.img".parse().unwrap();
        let refusal = copy_out
            .anchored(directory.path())
            .deliver(&copy)
            .unwrap_err();
        assert!(refusal.to_string().contains("is a drive"), "{refusal}");
        assert_eq!(fs::read(drive).unwrap(), output::DRIVE_MAGIC);
    }
}
