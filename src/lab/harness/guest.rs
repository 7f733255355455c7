//! Names the Linux guests that come with ocssd, as `--guest` and the `guest` key of a test's
//! scenario.toml do.
//!
//! No one kernel has everything. Linux dropped lightnvm and pblk in 5.15, while key-value
//! namespaces, Flexible Data Placement and zoned file systems need a recent kernel and recent
//! tools. So `lightnvm` has old tools, and the other guests all have those of Debian 13 and differ
//! only in their kernels.

use std::fmt;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::recipe::{IMAGES, Recipe};

/// One of the bundled guests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Guest {
    /// Linux 5.10 with lightnvm and pblk, and tools from Debian 11
    #[default]
    Lightnvm,
    /// Debian 13, with its own kernel
    Current,
    /// Debian 13, with the newest kernel that Debian packages
    Latest,
    /// Debian 13, with that kernel compiled with KASAN, lockdep, fault injection and gcov
    Debug,
}

impl Guest {
    /// The guests that `ocssd setup` sets up without being asked for them by name.
    pub const USUAL: [Self; 2] = [Self::Lightnvm, Self::Current];

    /// Returns the recipe (a shell script) that builds or fetches this guest's kernel.
    pub(super) fn kernel_recipe(self) -> Recipe {
        match self {
            Self::Lightnvm => Recipe::LINUX_LIGHTNVM,
            Self::Current => Recipe::LINUX_DEBIAN,
            Self::Latest => Recipe::LINUX_DEBIAN.with("BACKPORTS", "1"),
            Self::Debug => Recipe::LINUX_DEBUG,
        }
    }

    /// Returns the options that a kernel needs in order to serve as this guest's, as a fragment for
    /// the kernel's `merge_config.sh`.
    pub fn config_fragment(self) -> String {
        let files: &[&str] = match self {
            Self::Lightnvm => &["linux-5.10/config"],
            Self::Current | Self::Latest => &["linux-debug/base.config"],
            Self::Debug => &["linux-debug/base.config", "linux-debug/debug.config"],
        };
        let files = files.iter().filter_map(|name| IMAGES.get_file(name));
        files.filter_map(|file| file.contents_utf8()).collect()
    }
}

impl fmt::Display for Guest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
