//! The four micro-benchmarks of "uFLIP-OC: Understanding Flash I/O Patterns on Open-Channel
//! Solid-State Drives" (Picoli et al., APSys 2017). The paper calls a PU a LUN, and a group a
//! channel.

pub(super) mod parallelism;
pub(super) mod single_lun;
pub(super) mod wear;

use super::Subject;
use crate::lab::report::Report;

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
