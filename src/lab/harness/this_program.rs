//! Putting `ocssd` itself on a guest's PATH.

use std::path::Path;
use std::process::Command;

use anyhow::Result;

use super::GuestFiles;

const FOLDER: &str = "/ocssd/program";
pub const IN_GUEST: &str = "/usr/local/bin/ocssd";

/// It comes with this machine's loader and libraries, since the guest's may be older.
pub fn add_to(files: &mut GuestFiles) -> Result<()> {
    // Its name may be gone, after a rebuild.
    let program = Path::new("/proc/self/exe");
    let mut launcher = format!("{FOLDER}/ocssd");
    files.add(Path::new(&launcher), 0o755, std::fs::read(program)?);
    let mut listing = Command::new(program);
    let listing = listing.arg("--version").env("LD_TRACE_LOADED_OBJECTS", "1");
    for line in String::from_utf8(listing.output()?.stdout)?.lines() {
        let Some((entry, _address)) = line.trim().rsplit_once(" (0x") else {
            continue;
        };
        if let Some((name, path)) = entry.split_once(" => ") {
            files.copy(Path::new(path), &Path::new(FOLDER).join(name))?;
        } else if entry.starts_with('/') && entry.contains("/ld-") {
            files.copy(Path::new(entry), &Path::new(FOLDER).join("loader"))?;
            launcher = format!("{FOLDER}/loader --library-path {FOLDER} {FOLDER}/ocssd");
        }
    }
    files.add(
        Path::new(IN_GUEST),
        0o755,
        format!("#!/bin/sh\nexec {launcher} \"$@\"\n"),
    );
    Ok(())
}
