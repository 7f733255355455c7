//! Telling whether a QEMU will do.

use std::fmt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use super::Attach;

pub const PROGRAM: &str = "qemu-system-x86_64";

const REMEDY: &str = "name another with --qemu, or leave that out and `ocssd setup` fetches one";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub [u32; 3]);

impl Version {
    /// Reads what `--version` prints.
    fn parse(banner: &str) -> Option<Self> {
        let (_, rest) = banner.split_once("QEMU emulator version ")?;
        let mut numbers = rest.split(|c: char| !c.is_ascii_digit());
        let mut next = || numbers.next()?.parse().ok();
        Some(Self([next()?, next()?, next()?]))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [major, minor, micro] = self.0;
        write!(f, "{major}.{minor}.{micro}")
    }
}

/// A QEMU that is known to have the device we need.
#[derive(Clone, Debug)]
pub struct Qemu {
    pub program: PathBuf,
    pub version: Version,
}

impl Qemu {
    pub fn check(program: &Path, attach: Attach) -> Result<Self> {
        let name = program.display();
        let ask = |args: &[&str]| {
            Command::new(program)
                .args(args)
                .stdin(Stdio::null())
                .output()
                .map(|output| String::from_utf8_lossy(&output.stdout).into_owned())
                .map_err(|error| anyhow::anyhow!("cannot run {name}: {error}; {REMEDY}"))
        };
        let version = Version::parse(&ask(&["--version"])?)
            .with_context(|| format!("{name} does not answer --version as QEMU does; {REMEDY}"))?;
        let (device, oldest) = attach.qemu_device();
        ensure!(
            version >= oldest,
            "{name} is QEMU {version}, which is too old: {device} needs {oldest} or later; {REMEDY}"
        );
        ensure!(
            ask(&["-device", "help"])?.contains(&format!("\"{device}\"")),
            "{name} was built without the device {device}; {REMEDY}"
        );
        Ok(Self {
            program: program.to_owned(),
            version,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_compare_by_number_not_by_text() {
        let version = |text| Version::parse(&format!("QEMU emulator version {text}")).unwrap();
        assert!(version("7.2.15 (Debian 1:7.2+dfsg-7)") < version("10.1.1"));
        assert!(version("10.1.0") < version("10.1.1\nCopyright"));
        assert_eq!(version("11.0.50v11.0.0-12-gabc"), Version([11, 0, 50]));
    }
}
