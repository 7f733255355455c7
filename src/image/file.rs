//! Opening, locking and replacing image files.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tempfile::NamedTempFile;

use super::Problem;

const LOCK_TRIES: u32 = 30;
const LOCK_PAUSE: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Beside other readers.
    Read,
    /// Alone.
    Write,
}

/// What to do about a file that is in the way of a new image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Existing {
    Keep,
    Replace,
}

impl Existing {
    pub fn replace_if(forced: bool) -> Self {
        if forced { Self::Replace } else { Self::Keep }
    }
}

pub fn open_locked(path: &Path, access: Access) -> Result<File, Problem> {
    // Asked first, because opening a named pipe would block.
    match fs::metadata(path) {
        Ok(metadata) if metadata.is_file() => {}
        Ok(_) => return Err(Problem::NotAFile),
        Err(error) if error.kind() == ErrorKind::NotFound => return Err(Problem::Missing),
        Err(error) => return Err(error.into()),
    }
    let file = File::options()
        .read(true)
        .write(access == Access::Write)
        .open(path)?;
    lock(&file, access)?;
    Ok(file)
}

/// Tries for a moment, because a lock can briefly outlive its holder's wish: in a process that is
/// being killed, or in a child between fork and exec.
fn lock(file: &File, access: Access) -> Result<(), Problem> {
    for _ in 0..LOCK_TRIES {
        let locked = match access {
            Access::Read => file.try_lock_shared(),
            Access::Write => file.try_lock(),
        };
        match locked {
            Ok(()) => return Ok(()),
            Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_PAUSE),
            Err(TryLockError::Error(error)) => return Err(error.into()),
        }
    }
    Err(Problem::Locked)
}

/// A file that gets its name only once it is whole, so a failure leaves the old one as it was.
pub struct Draft {
    file: NamedTempFile,
    path: PathBuf,
    /// Held for its lock.
    replaced: Option<File>,
}

impl Draft {
    pub fn new(path: &Path, existing: Existing) -> Result<Self, Problem> {
        let replaced = match (fs::symlink_metadata(path), existing) {
            (Err(_), _) => None,
            (Ok(_), Existing::Keep) => return Err(Problem::Exists),
            (Ok(_), Existing::Replace) => Some(open_locked(path, Access::Write)?),
        };
        let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let folder = path.parent().ok_or(Problem::NotAFile)?;
        if !folder.is_dir() {
            let advice = format!("there is no folder {}; make it first", folder.display());
            return Err(std::io::Error::new(ErrorKind::NotFound, advice).into());
        }
        let file = tempfile::Builder::new()
            .prefix(".ocssd-")
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(folder)?;
        lock(file.as_file(), Access::Write)?;
        Ok(Self {
            file,
            path,
            replaced,
        })
    }

    pub fn file(&self) -> Result<File, Problem> {
        Ok(self.file.as_file().try_clone()?)
    }

    pub fn publish(self) -> Result<(), Problem> {
        self.file.as_file().sync_all()?;
        let published = match self.replaced {
            Some(_) => self.file.persist(&self.path),
            None => self.file.persist_noclobber(&self.path),
        };
        published.map_err(|failure| match failure.error.kind() {
            ErrorKind::AlreadyExists => Problem::Exists,
            _ => failure.error.into(),
        })?;
        if let Some(folder) = self
            .path
            .parent()
            .and_then(|folder| File::open(folder).ok())
        {
            folder.sync_all()?;
        }
        Ok(())
    }
}
