//! The size of a guest's memory, as `--memory` and the `memory` key of a test's scenario.toml give
//! it.
//!
//! The size is parsed here, and not just passed to QEMU's `-m`, because QEMU also gets a shared
//! memory object of that size. The processes that emulate the drives map that object for DMA.

use std::fmt;
use std::str::FromStr;

/// The size of a guest's memory, in whole MiB. The default is 1 GiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Memory {
    mib: u32,
}

impl Memory {
    pub const fn from_gib(gib: u32) -> Self {
        Self { mib: gib * 1024 }
    }

    pub(super) fn doubled(self) -> Self {
        let mib = self.mib.saturating_mul(2);
        Self { mib }
    }

    pub(super) fn bytes(self) -> u64 {
        u64::from(self.mib) << 20
    }
}

impl Default for Memory {
    fn default() -> Self {
        Self::from_gib(1)
    }
}

impl fmt::Display for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}M", self.mib)
    }
}

impl FromStr for Memory {
    type Err = String;

    /// Parses a size as QEMU does: units are binary, and a bare number is in MiB.
    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.trim_end_matches(char::is_alphabetic);
        let unit_mib = match text[number.len()..].to_lowercase().as_str() {
            "" | "m" | "mb" | "mib" => Some(1),
            "g" | "gb" | "gib" => Some(1024),
            _ => None,
        };
        unit_mib
            .and_then(|unit| number.trim().parse::<u32>().ok()?.checked_mul(unit))
            .filter(|&mib| mib > 0)
            .map(|mib| Self { mib })
            .ok_or_else(|| format!("`{text}` is not a memory size: write one such as 512M or 2G"))
    }
}

impl TryFrom<String> for Memory {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_sizes_read_as_in_qemu() {
        for text in ["2048", "2048M", "2G", "2 GiB", "2gb"] {
            assert_eq!(text.parse(), Ok(Memory { mib: 2048 }), "{text}");
        }
        // The last of these overflows 32 bits when it is converted to MiB.
        for text in ["", "0", "G", "-1G", "2X", "4294967295G"] {
            assert!(text.parse::<Memory>().is_err(), "{text}");
        }
    }
}
