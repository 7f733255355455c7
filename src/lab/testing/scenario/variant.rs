//! A scenario as it is run: with one guest, and with one value for each key of its drives.

use std::fmt;

use super::plans::Plans;
use crate::lab::harness::{Attach, Boot, Drive, Guest, KernelOption, NewImage, Package};

/// A series of boots of one guest on the same drives, which are created anew for each run.
#[derive(Clone, Debug)]
pub struct Scenario {
    /// The name of the scenario's directory.
    pub(super) directory_name: String,
    /// The values that this variant has picked from the manifest's lists.
    pub(super) picks: Vec<Pick>,
    pub description: String,
    pub(super) guest: Guest,
    pub(super) attach: Attach,
    /// The Debian packages that the guest needs.
    pub(super) with: Vec<Package>,
    /// The options that the guest's kernel needs.
    pub(super) needs: Vec<KernelOption>,
    pub(super) drives: Vec<ScenarioDrive>,
    pub(super) boots: Vec<ScenarioBoot>,
    /// The files of faults that the drives get in each boot.
    pub(super) plans: Plans,
}

/// One drive of a scenario, whose image is yet to be created.
#[derive(Clone, Debug)]
pub(super) struct ScenarioDrive {
    pub new_image: NewImage,
    /// How the drive is served. Its `image` is a bare file name until the image has been created.
    pub drive: Drive,
}

/// One boot of a scenario.
#[derive(Clone, Debug)]
pub(super) struct ScenarioBoot {
    /// The name of the script's file, by which messages refer to the boot.
    pub script: String,
    /// The boot, which gets its drives once they have been created.
    pub boot: Boot,
}

/// One value of a key that may have a list of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Pick {
    Guest(Guest),
    Attach(Attach),
    View {
        drive: usize,
        view: String,
    },
    /// A change to a drive's profile, of the form `KEY=VALUE`.
    Setting {
        drive: usize,
        setting: String,
    },
}

impl fmt::Display for Pick {
    /// Writes what a variant's name has after an `@`. Drives other than the first are numbered.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Guest(guest) => guest.fmt(f),
            Self::Attach(attach) => attach.fmt(f),
            Self::View { drive, view: text }
            | Self::Setting {
                drive,
                setting: text,
            } => {
                if *drive > 0 {
                    write!(f, "{drive}:")?;
                }
                // A name is one word, so that it can be typed and listed in a baseline.
                f.write_str(&text.replace(' ', ""))
            }
        }
    }
}

impl Scenario {
    /// Returns the directory's name, followed by `@` and a value for each list in the manifest.
    pub fn name(&self) -> String {
        let suffixes = self.picks.iter().map(|pick| format!("@{pick}"));
        self.directory_name.clone() + &String::from_iter(suffixes)
    }

    /// True if this variant runs with `value`, as a name has it after an `@`.
    pub(super) fn runs_with(&self, value: &str) -> bool {
        let fixed = [Pick::Guest(self.guest), Pick::Attach(self.attach)];
        let mut picks = self.picks.iter().chain(&fixed);
        picks.any(|pick| pick.to_string() == value)
    }

    /// Gives the key of `pick` that value, without a change to the name.
    pub(super) fn apply(&mut self, pick: &Pick) {
        match pick {
            Pick::Guest(guest) => self.guest = *guest,
            Pick::Attach(attach) => {
                self.attach = *attach;
                for entry in &mut self.drives {
                    entry.drive.attach = *attach;
                }
            }
            Pick::View { drive, view } => {
                let serve_args = &mut self.drives[*drive].drive.serve_args;
                serve_args.push(format!("--view={view}").into());
            }
            Pick::Setting { drive, setting } => {
                self.drives[*drive].new_image.settings.push(setting.clone());
            }
        }
    }
}
