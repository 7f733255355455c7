//! A *share* is a directory of this machine that a guest mounts as a 9p file system.

use std::fmt;
use std::path::{Component, Path, PathBuf};
use std::str::FromStr;

use anyhow::{Result, ensure};

use crate::media::profile::units::stored_as_text;

/// The guest's `init` needs these directories, so a share must not be mounted on or under them.
const RESERVED: [&str; 4] = ["/dev", "/proc", "/sys", "/ocssd"];
/// The kernel's options for a share.
pub(super) const SHARE_OPTIONS: [&str; 3] = ["VIRTIO_PCI", "NET_9P_VIRTIO", "9P_FS"];

/// A directory of this machine, and where the guest mounts it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Share {
    pub local: PathBuf,
    pub(super) guest: PathBuf,
    pub(super) is_read_only: bool,
}

stored_as_text!(Share);

impl Share {
    /// Returns a share in which the guest may read and write.
    pub fn writable(local: &Path, guest: &Path) -> Self {
        Self {
            local: local.into(),
            guest: guest.into(),
            is_read_only: false,
        }
    }

    /// Returns a share that QEMU lets the guest only read.
    pub(super) fn read_only(local: &Path, guest: &Path) -> Self {
        Self {
            is_read_only: true,
            ..Self::writable(local, guest)
        }
    }

    /// Returns the options with which the guest mounts this share. A writable one has no cache, so
    /// that what a program has written outlasts a power cut.
    pub(super) fn mount_options(&self) -> &'static str {
        if self.is_read_only {
            "ro,cache=loose"
        } else {
            "cache=none"
        }
    }

    /// Returns this share with an absolute local path. A relative path is taken to start in
    /// `directory`. Fails if there is no such directory to share.
    pub fn anchored(&self, directory: &Path) -> Result<Self> {
        let local = directory.join(&self.local);
        let name = local.display();
        ensure!(
            local.is_dir(),
            "there is no directory {name} to share; make it first"
        );
        Ok(Self {
            local: local.canonicalize()?,
            ..self.clone()
        })
    }
}

impl FromStr for Share {
    type Err = String;

    /// Parses `LOCAL:GUEST`. Only the local path may contain colons.
    fn from_str(text: &str) -> Result<Self, String> {
        let (local, guest) = text
            .rsplit_once(':')
            .and_then(|(local, guest)| Some((local, guest_path(guest)?)))
            .filter(|(local, _)| !local.is_empty())
            .ok_or("write a local directory, a colon and a guest path below /, as in work:/work")?;
        if let Some(reserved) = RESERVED.iter().find(|path| guest.starts_with(path)) {
            return Err(format!(
                "the guest needs its own {reserved}; choose another place"
            ));
        }
        Ok(Self::writable(Path::new(local), &guest))
    }
}

impl fmt::Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.local.display(), self.guest.display())
    }
}

/// Returns `text` as an absolute path below the guest's root, or `None` if it is not one. `init`
/// reads such paths from lines of text, so control characters and outer spaces are refused.
pub(super) fn guest_path(text: &str) -> Option<PathBuf> {
    let path = Path::new(text);
    let is_plain = !text.contains(char::is_control)
        && text.trim() == text
        && path.components().all(|part| part != Component::ParentDir);
    (is_plain && path.is_absolute() && path.file_name().is_some()).then(|| path.into())
}
