//! The fio experiments of "RAIL: Predictable, Low Tail Latency for NVMe Flash" (Litz et al., ACM
//! TOS 2022, section 5.1), on the policies of the built-in FTL.

pub(super) mod no_gc;
pub(super) mod with_gc;

use anyhow::Result;

use super::Subject;
use super::fio::{Job, Pattern};
use crate::lab::report::{Measurement, Report};
use crate::media::profile::{PolicyName, Profile};

/// The profile of the paper's drive.
pub const PROFILE: &str = "westlake-rail";

const READ_IOPS: f64 = 350e3;

/// In the order of the paper's write rates, each with its name in results.
const POLICIES: [(PolicyName, &str); 4] = [
    (PolicyName::Pblk, "pblk"),
    (PolicyName::RailHc, "rail_hc"),
    (PolicyName::Tinytail, "tinytail"),
    (PolicyName::Rail, "rail"),
];

pub struct Bench<'a> {
    pub subject: &'a Subject,
    /// Larger drives and longer runs.
    pub full: bool,
}

pub fn run(subject: &Subject, full: bool) -> Result<Report> {
    let bench = Bench { subject, full };
    let mut sections = vec![no_gc::tails(&bench)?];
    sections.extend(with_gc::rates(&bench)?);
    sections.extend([no_gc::strides(&bench)?, with_gc::over_provisioning(&bench)?]);
    Ok(subject.report("RAIL", sections))
}

impl Bench<'_> {
    /// The paper measures throttled write rates without reads, so the throttle is always on.
    fn profile(&self, policy: PolicyName) -> Profile {
        let mut profile = self.subject.profile.clone();
        (profile.ftl.policy, profile.ftl.throttle_iops) = (policy, 0);
        profile
    }

    /// The paper's rates are for 128 PUs.
    fn scaled(&self, iops: f64) -> f64 {
        iops * (self.subject.profile.geometry.total_pus() as f64 / 128.0).min(1.0)
    }

    fn readers(&self, blocks: u64, theta: f64) -> Job {
        Job::read(Pattern::Zipf(theta), 0..blocks)
            .threads(40, 2)
            .at_most(self.scaled(READ_IOPS))
    }

    fn row(&self, name: String, value: f64, unit: &'static str, paper: Option<f64>) -> Measurement {
        let is_papers = self.subject.is(PROFILE) && self.subject.profile.ftl.stride == 4;
        Measurement::new(name, value, unit).against(paper.filter(|_| is_papers))
    }
}

fn writer(blocks: u64, theta: f64) -> Job {
    Job::write(Pattern::Zipf(theta), 0..blocks).threads(1, 2)
}
