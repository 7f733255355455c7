//! Files that commands write for their user.

use std::fs::{File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

const HEAD_BYTES: u64 = 128;

/// A kind of result.
#[derive(Clone, Copy, Debug)]
pub struct Kind {
    /// With its article.
    pub name: &'static str,
    /// Whether a file that begins so is one.
    pub has_head: fn(&[u8]) -> bool,
}

pub const HTML: Kind = Kind {
    name: "an HTML page",
    has_head: |head| holds(head, "<!doctype html"),
};
pub const JUNIT: Kind = Kind {
    name: "a JUnit report",
    has_head: |head| holds(head, "<testsuite"),
};

fn holds(head: &[u8], sign: &str) -> bool {
    String::from_utf8_lossy(head).to_lowercase().contains(sign)
}

#[derive(Debug, thiserror::Error)]
pub enum RefusedFile {
    #[error("{} exists and is not {kind}: remove it, or choose another name", path.display())]
    OtherKind { path: PathBuf, kind: &'static str },
    #[error("another drive is writing {}, or another command is; give each its own", .0.display())]
    InUse(PathBuf),
    #[error("cannot write {}: {reason}; check the path", path.display())]
    Unwritable { path: PathBuf, reason: io::Error },
}

pub fn unwritable(path: &Path) -> impl Fn(io::Error) -> RefusedFile {
    |reason| RefusedFile::Unwritable {
        path: path.to_owned(),
        reason,
    }
}

/// Opens a new file or a pipe, or empties an earlier result of this kind. Any other file is
/// refused: the path may be a mistyped image.
pub fn claim(path: &Path, kind: Kind) -> Result<File, RefusedFile> {
    let failed = unwritable(path);
    let file = File::options().append(true).create(true).open(path);
    let file = file.map_err(&failed)?;
    let file_type = file.metadata().map_err(&failed)?.file_type();
    if file_type.is_fifo() || file_type.is_char_device() {
        return Ok(file);
    }
    let mut head = Vec::new();
    (File::open(path).and_then(|old| old.take(HEAD_BYTES).read_to_end(&mut head)))
        .map_err(&failed)?;
    if !file_type.is_file() || !(head.is_empty() || (kind.has_head)(&head)) {
        let (path, kind) = (path.to_owned(), kind.name);
        return Err(RefusedFile::OtherKind { path, kind });
    }
    if matches!(file.try_lock(), Err(TryLockError::WouldBlock)) {
        return Err(RefusedFile::InUse(path.to_owned()));
    }
    file.set_len(0).map_err(&failed)?;
    Ok(file)
}

/// Writes a whole result, where [`claim`] allows it.
pub fn write(path: &Path, kind: Kind, text: &str) -> Result<(), RefusedFile> {
    (claim(path, kind)?.write_all(text.as_bytes())).map_err(unwritable(path))
}

/// For serde, to leave out a field that has its default.
pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
