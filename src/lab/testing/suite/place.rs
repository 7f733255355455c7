//! The files of one guest that runs a suite, and how each test gets its part of them.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use tempfile::TempDir;

use crate::lab::harness::{CONSOLE_LOG, OUTPUT_LOG, read_log, scratch_dir};
use crate::lab::testing::overrides::MEMORY_DUMP;

/// The temporary directory of one guest, with its drives' images, its logs, and the *outbox* to
/// which it copies the suite's results.
pub struct Place {
    pub directory: TempDir,
    pub output: LogCursor,
    pub console: LogCursor,
}

impl Place {
    pub fn new() -> Result<Self> {
        let directory = scratch_dir()?;
        let cursor = |name| LogCursor {
            path: directory.path().join("logs").join(name),
            lines_taken: 0,
        };
        let place = Self {
            output: cursor(OUTPUT_LOG),
            console: cursor(CONSOLE_LOG),
            directory,
        };
        fs::create_dir(place.logs())?;
        fs::create_dir(place.outbox())?;
        Ok(place)
    }

    pub fn logs(&self) -> PathBuf {
        self.directory.path().join("logs")
    }

    pub fn outbox(&self) -> PathBuf {
        self.directory.path().join("outbox")
    }

    /// Moves the suite's results and any dump of the memory to `logs`, and copies the logs of the
    /// daemons and of QEMU there.
    pub fn hand_over(&self, logs: &Path) -> Result<()> {
        let results = self.outbox().join("results");
        // The guest could have aimed a link at any file of this machine, so only files are taken.
        for entry in walkdir::WalkDir::new(&results)
            .follow_root_links(false)
            .into_iter()
            .flatten()
        {
            if entry.file_type().is_file() {
                let target = logs.join(entry.path().strip_prefix(self.outbox())?);
                fs::create_dir_all(target.parent().unwrap_or(logs))?;
                fs::rename(entry.path(), target)?;
            }
        }
        let _ = fs::remove_dir_all(results);
        for entry in self.logs().read_dir()? {
            let entry = entry?;
            let target = logs.join(entry.file_name());
            if entry.file_name() == MEMORY_DUMP {
                fs::rename(entry.path(), target)?;
            } else if !target.exists() {
                fs::copy(entry.path(), target)?;
            }
        }
        Ok(())
    }
}

/// A reader of a growing log. It counts lines and not bytes, since the lines of a backtrace grow
/// when they get their places in the source.
pub struct LogCursor {
    path: PathBuf,
    lines_taken: usize,
}

impl LogCursor {
    /// Returns what has been added to the log since the last call.
    pub fn take(&mut self) -> String {
        let log = read_log(&self.path);
        let new = String::from_iter(log.split_inclusive('\n').skip(self.lines_taken));
        self.lines_taken += new.matches('\n').count();
        new
    }
}
