//! A kernel's configuration, and the check that it has the options that a guest needs. A kernel
//! that lacks one would otherwise boot, and then fail in silence or after a long wait.

use std::fmt;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};

use crate::base::input::Source;
use crate::media::profile::units::stored_as_text;

const MAX_CONFIG_BYTES: u64 = 4 << 20;
const PREFIX: &str = "CONFIG_";

/// The options without which a guest's `init` cannot run or report. None may be a module.
const TO_BOOT: [&str; 10] = [
    "X86_64",
    "BLK_DEV_INITRD",
    "BINFMT_ELF",
    "BINFMT_SCRIPT",
    "DEVTMPFS",
    "PROC_FS",
    "SYSFS",
    "PCI",
    "SERIAL_8250",
    "SERIAL_8250_CONSOLE",
];
/// The options that limit the number of serial ports.
const SERIAL_PORT_LIMITS: [&str; 2] = ["SERIAL_8250_NR_UARTS", "SERIAL_8250_RUNTIME_UARTS"];
/// A guest has a serial port each for its console, its script's output and its requests.
const SERIAL_PORTS: u32 = 3;

/// The advice that ends each complaint about a configuration.
const REMEDY: &str = "`ocssd setup --print-config` prints a fragment to merge";

/// The name of one option of the kernel's, which a user may write with or without `CONFIG_`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KernelOption(String);

stored_as_text!(KernelOption);

impl FromStr for KernelOption {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.strip_prefix(PREFIX).unwrap_or(text);
        let is_name = name.contains(|c: char| c.is_ascii_uppercase())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        is_name.then(|| Self(name.into())).ok_or_else(|| {
            format!("`{text}` is not the name of a kernel's option, such as BLK_DEV_ZONED")
        })
    }
}

impl fmt::Display for KernelOption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl AsRef<str> for KernelOption {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

/// The text of a kernel's `.config`.
#[derive(Clone, Debug)]
pub struct Config(Arc<str>);

impl Config {
    pub fn read(path: &Path) -> Result<Self> {
        Ok(Self(Source::read(path, MAX_CONFIG_BYTES)?.text().into()))
    }

    pub fn text(&self) -> &str {
        &self.0
    }

    /// Returns the value of `option`, which is named without `CONFIG_`, or `None` if it is not set.
    fn value(&self, option: &str) -> Option<&str> {
        let start = format!("{PREFIX}{option}=");
        self.0
            .lines()
            .rev()
            .find_map(|line| line.strip_prefix(&start))
    }

    /// True if `option` is built in or a module.
    pub fn has(&self, option: &str) -> bool {
        matches!(self.value(option), Some("y" | "m"))
    }

    /// True if any option is a module.
    pub fn has_modules(&self) -> bool {
        self.0.lines().any(|line| line.ends_with("=m"))
    }

    /// Fails unless the kernel has each of `options`. `purpose` completes "which it needs ...".
    pub fn require(&self, options: &[impl AsRef<str>], purpose: &str) -> Result<()> {
        let names = options.iter().map(AsRef::as_ref);
        let missing = names.filter(|name| !self.has(name));
        refuse(missing.map(|name| format!("{PREFIX}{name}")), purpose)
    }

    /// Fails unless the kernel has all that any guest needs to start.
    pub fn check_boots(&self) -> Result<()> {
        let missing = TO_BOOT.iter().filter(|name| self.value(name) != Some("y"));
        refuse(missing.map(|name| format!("{PREFIX}{name}=y")), "to boot")?;
        for option in SERIAL_PORT_LIMITS {
            let limit = self.value(option).and_then(|value| value.parse().ok());
            ensure!(
                limit.is_none_or(|limit: u32| limit >= SERIAL_PORTS),
                "the kernel's {PREFIX}{option} is too low: a guest needs {SERIAL_PORTS} serial ports"
            );
        }
        Ok(())
    }
}

/// Fails with one message that names all the `missing` options, if there are any.
fn refuse(missing: impl Iterator<Item = String>, purpose: &str) -> Result<()> {
    let list = match &Vec::from_iter(missing)[..] {
        [] => return Ok(()),
        [one] => one.clone(),
        [others @ .., last] => format!("{} and {last}", others.join(", ")),
    };
    bail!("the kernel lacks {list}, which it needs {purpose}; {REMEDY}")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lab::harness::Guest;

    #[test]
    fn every_missing_option_is_named_and_a_module_will_do() {
        let config = Config("CONFIG_A=y\nCONFIG_B=m\n# CONFIG_C is not set\nCONFIG_DD=y\n".into());
        config.require(&["A", "B"], "for this").unwrap();
        let error = config.require(&["A", "C", "D"], "for this").unwrap_err();
        let expected = "lacks CONFIG_C and CONFIG_D, which it needs for this";
        assert!(error.to_string().contains(expected), "{error}");
    }

    #[test]
    fn what_init_needs_must_be_built_in() {
        let whole = String::from_iter(TO_BOOT.map(|name| format!("CONFIG_{name}=y\n")));
        Config(whole.as_str().into()).check_boots().unwrap();
        for (line, complaint) in [
            ("CONFIG_BINFMT_SCRIPT=m", "lacks CONFIG_BINFMT_SCRIPT=y,"),
            ("CONFIG_SERIAL_8250_NR_UARTS=2", "NR_UARTS is too low"),
        ] {
            let error = Config(format!("{whole}{line}").into()).check_boots();
            assert!(error.unwrap_err().to_string().contains(complaint), "{line}");
        }
    }

    #[test]
    fn the_debug_fragment_adds_to_the_ordinary_one() {
        let [latest, debug] = [Guest::Latest, Guest::Debug].map(Guest::config_fragment);
        assert!(debug.starts_with(&latest));
        assert!(Config(debug.into()).has("KASAN") && !Config(latest.into()).has("KASAN"));
    }
}
