//! Reads the log files of child processes: QEMU, the `ocssd serve` of each drive, and the build
//! scripts.
//!
//! Children write to files and not to pipes, so that they never wait for this process and their
//! logs can be kept. This process follows a log while it grows, and quotes its end when something
//! fails.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;

use anyhow::{Context, Result};

/// The length at which a line is cut in pieces, so that a guest cannot use up our memory.
const MAX_LINE_BYTES: usize = 4096;

/// A reader that follows a file as it grows, as `tail -f` does.
pub struct Follower(File);

impl Follower {
    /// Opens the file at its beginning. The file is created if its writer has yet to do so.
    pub fn open(path: &Path) -> Result<Self> {
        let mut options = File::options();
        let file = options.read(true).append(true).create(true).open(path);
        let file = file.with_context(|| format!("cannot open {}", path.display()))?;
        Ok(Self(file))
    }

    /// Returns the bytes that have been added to the file since the last call.
    pub fn read_new(&mut self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.0.read_to_end(&mut bytes)?;
        Ok(bytes)
    }
}

/// A buffer that cuts a stream of bytes into lines.
#[derive(Default)]
pub struct Lines {
    unfinished: Vec<u8>,
}

impl Lines {
    /// Takes the next bytes of the stream, and returns the lines that they complete, without their
    /// line ends.
    pub fn feed(&mut self, bytes: &[u8]) -> Vec<String> {
        let mut lines = Vec::new();
        for &byte in bytes {
            self.unfinished.push(byte);
            if byte == b'\n' || self.unfinished.len() == MAX_LINE_BYTES {
                lines.push(String::from_utf8_lossy(&self.unfinished).trim_end().into());
                self.unfinished.clear();
            }
        }
        lines
    }
}

/// Returns a whole log as text, or an empty string if the log cannot be read.
pub fn read_log(path: &Path) -> String {
    String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default()).into_owned()
}

/// Returns the last `count` lines of a log, or an empty string if the log cannot be read.
pub fn tail(path: &Path, count: usize) -> String {
    let mut bytes = Vec::new();
    let _ = File::open(path).and_then(|mut file| {
        let most = (count * MAX_LINE_BYTES) as u64;
        file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(most)))?;
        file.read_to_end(&mut bytes)
    });
    let text = String::from_utf8_lossy(&bytes);
    let lines: Vec<_> = text.trim_end().lines().collect();
    lines[lines.len().saturating_sub(count)..].join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_may_arrive_in_pieces() {
        let mut lines = Lines::default();
        assert_eq!(lines.feed(b"one\r\ntw"), ["one"]);
        assert_eq!(lines.feed(b"o\n"), ["two"]);
    }

    #[test]
    fn an_endless_line_is_cut() {
        let lines = Lines::default().feed(&[b'x'; 2 * MAX_LINE_BYTES + 1]);
        assert_eq!(lines.len(), 2);
    }

    #[test]
    fn the_tail_is_the_last_lines() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "a\r\nb\r\nc\r\n").unwrap();
        assert_eq!(tail(file.path(), 2), "b\nc");
    }
}
