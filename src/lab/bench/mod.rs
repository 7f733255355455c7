//! Benchmarks. Those of the model run in virtual time, so they are exact and repeatable; [`speed`]
//! measures the daemon by the wall clock.

mod closed_loop;
mod drive;
pub mod fdp;
pub(super) mod fio;
mod io;
pub mod kaml;
pub mod lightnvm;
mod oltp;
mod pblk;
pub mod pebble;
pub mod rail;
mod samples;
pub mod speed;
mod tenants;
#[cfg(test)]
mod tests;
pub mod uflip;
pub mod willow;
pub mod zns;

use crate::lab::report::{Report, Section};
use crate::media::profile::Profile;

/// The built-in profile of the LightNVM paper's drive.
pub const WESTLAKE: &str = "westlake";
/// The same drive in the RAIL paper.
pub const WESTLAKE_RAIL: &str = "westlake-rail";
/// The uFLIP-OC paper's drive.
pub const DFC: &str = "dfc";
pub const ZN540: &str = "zn540";
pub const WILLOW: &str = "willow";

/// The drive to measure.
pub struct Subject {
    /// What the user called the profile.
    pub name: String,
    pub profile: Profile,
    pub seed: u64,
}

impl Subject {
    /// Whether this is the drive of a built-in profile, in all that a benchmark can see.
    fn is(&self, built_in: &str) -> bool {
        let mut other = Profile::load(built_in, &[""; 0]).expect("built-in profiles are valid");
        let own = &self.profile;
        other.geometry.chunks = own.geometry.chunks;
        (own.geometry, own.rules.ws_min, own.rules.ws_opt)
            == (other.geometry, other.rules.ws_min, other.rules.ws_opt)
            && (&own.media, &own.timing) == (&other.media, &other.timing)
            && (&own.controller, &own.wear) == (&other.controller, &other.wear)
    }

    fn report(&self, title: &str, sections: Vec<Section>) -> Report {
        Report {
            title: title.into(),
            facts: vec![
                ("profile", self.name.as_str().into()),
                ("spec", self.profile.spec.to_string().into()),
                ("seed", self.seed.into()),
            ],
            sections,
        }
    }
}

/// The errors of the figures that a profile's values are fitted to, and of those that only check
/// them. A drive without published figures has neither.
fn fit_and_check(fitted: &Section, checked: &[Section]) -> Option<Section> {
    let note = format!(
        "The profile's values are fitted to \"{}\". The other published timings check them.",
        fitted.title
    );
    let mut section = Section::new("Fit and check", note);
    section.add_errors("fit", &fitted.results);
    section.add_errors("check", checked.iter().flat_map(|it| &it.results));
    (!section.results.is_empty()).then_some(section)
}

/// 1, 2, 4 and so on, ending with `most`.
fn doubling(most: usize) -> impl Iterator<Item = usize> {
    let next = move |&count: &usize| (count < most).then(|| most.min(2 * count));
    std::iter::successors(Some(1), next)
}

/// A count with its noun: "1 LUN", "2 LUNs".
fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
