//! One boot of a case, and the files that it leaves as evidence.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::workload::Workload;
use crate::media::faults::Plan;

pub const IMAGE: &str = "drive.img";
pub const PLAN: &str = "plan.toml";
pub const TRACE: &str = "trace.jsonl";

pub struct Stage {
    /// From 1.
    pub number: usize,
    pub workload: Workload,
    pub plan: Plan,
}

impl Stage {
    /// Makes the boot's own folder, with its plan in it.
    pub fn make_folder(&self, parent: &Path) -> Result<PathBuf> {
        let folder = parent.join(format!("boot-{}", self.number));
        fs::create_dir(&folder)
            .and_then(|()| fs::write(folder.join(PLAN), self.plan.to_toml()))
            .with_context(|| format!("cannot write to {}", folder.display()))?;
        Ok(folder)
    }
}
