//! The options of `ocssd test` that change the drives and the guest of every test.

use std::num::{NonZeroU8, NonZeroU32};
use std::path::Path;
use std::time::Duration;

use crate::lab::harness::{Boot, Memory, NewImage, Package, Platform};

/// The file among a boot's logs that gets the guest's memory.
pub const MEMORY_DUMP: &str = "vmcore";

/// What the user wants in every test, whatever the test itself says.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Changing every test")]
pub struct Overrides {
    /// Change one key of each drive's profile; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,

    /// Add this text to the kernel's command line
    #[arg(long, value_name = "TEXT")]
    append: Option<String>,

    /// The size of the guest's memory
    #[arg(long, value_name = "SIZE")]
    memory: Option<Memory>,

    /// The number of the guest's processors
    #[arg(long, value_name = "N")]
    cpus: Option<NonZeroU8>,

    /// The seconds that each boot of a scenario, or each test of a suite, may take
    #[arg(long, value_name = "SECS")]
    timeout: Option<NonZeroU32>,

    /// Add these Debian packages to the guest
    #[arg(long, value_name = "PACKAGE", value_delimiter = ',')]
    pub(super) with: Vec<Package>,

    /// Keep the guest's memory among the logs, as vmcore, after a crash, a hang or a timeout
    #[arg(long)]
    dump_memory: bool,

    /// Fail a suite's test if the kernel warns, even if the suite passes it; a scenario always
    /// fails then
    #[arg(long)]
    pub(super) fail_on_warning: bool,
}

impl Overrides {
    /// Returns `image` with the user's settings, which come last and so win.
    pub(super) fn image(&self, image: &NewImage) -> NewImage {
        let mut image = image.clone();
        image.settings.extend(self.set.iter().cloned());
        image
    }

    /// Returns `boot` as it is to run on `platform`, with its logs in the directory `logs`. What the
    /// user has asked for is exact, and only the test's own limits grow for a slow kernel.
    pub(super) fn boot(&self, boot: Boot, platform: &Platform, logs: &Path) -> Boot {
        let mut boot = boot.suited_to(platform);
        boot.append
            .extend(self.append.iter().map(|text| format!(" {text}")));
        boot.memory = self.memory.unwrap_or(boot.memory);
        boot.cpus = self.cpus.map_or(boot.cpus, u8::from);
        if let Some(seconds) = self.timeout {
            boot.timeout = Some(Duration::from_secs(seconds.get().into()));
        }
        boot.debugging.memory_dump = self.dump_memory.then(|| logs.join(MEMORY_DUMP));
        boot
    }
}
