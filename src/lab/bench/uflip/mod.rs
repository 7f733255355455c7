//! The four micro-benchmarks of "uFLIP-OC: Understanding Flash I/O Patterns on Open-Channel
//! Solid-State Drives" (Picoli et al., APSys 2017). The paper calls a PU a LUN, and a group a
//! channel.

pub(super) mod parallelism;
pub(super) mod single_lun;
pub(super) mod wear;

use super::Subject;
use crate::lab::report::Report;

/// The profile of the paper's drive.
pub const PROFILE: &str = "dfc";

pub fn run(subject: &Subject) -> anyhow::Result<Report> {
    let sections = vec![
        single_lun::mixes(subject)?,
        single_lun::every_lun(subject)?,
        wear::section(subject)?,
        parallelism::within_a_channel(subject)?,
        parallelism::across_channels(subject)?,
    ];
    Ok(subject.report("uFLIP-OC", sections))
}

/// An even number of pages for each of `luns`, few enough that a wide drive is quick to measure.
fn pages_each(luns: usize) -> u32 {
    (4096 / luns as u32).clamp(2, 256) * 2
}
