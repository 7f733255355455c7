//! Opening and locking image files.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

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
    // Whoever held the lock may have put a new image in this one's place.
    let (locked, named) = (file.metadata()?, fs::metadata(path)?);
    if (locked.dev(), locked.ino()) != (named.dev(), named.ino()) {
        return Err(Problem::Locked);
    }
    Ok(file)
}

/// Tries for a moment, because a lock can briefly outlive its holder's wish: in a process that is
/// being killed, or in a child between fork and exec.
pub fn lock(file: &File, access: Access) -> Result<(), Problem> {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_was_replaced_during_the_wait_for_its_lock_is_not_used() {
        let folder = tempfile::tempdir().unwrap();
        let [path, next] = ["image", "next"].map(|name| folder.path().join(name));
        fs::write(&path, "old").unwrap();
        fs::write(&next, "new").unwrap();
        let holder = open_locked(&path, Access::Write).unwrap();
        let opened = std::thread::scope(|scope| {
            let waiter = scope.spawn(|| open_locked(&path, Access::Write));
            std::thread::sleep(3 * LOCK_PAUSE);
            fs::rename(&next, &path).unwrap();
            drop(holder);
            waiter.join().unwrap()
        });
        match opened {
            // On a busy machine the waiter may begin only after the change.
            Ok(file) => assert_eq!(std::io::read_to_string(file).unwrap(), "new"),
            Err(problem) => assert!(matches!(problem, Problem::Locked), "{problem}"),
        }
    }
}
