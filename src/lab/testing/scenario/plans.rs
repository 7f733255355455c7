//! Decides which *plan*, a file of faults to inject, each drive gets in each boot of a *scenario*,
//! which is a test that boots a guest one or more times on the same drives.
//!
//! In scenario.toml, a `[[drive]]` may name a plan for all its boots. A `[[boot]]` may name one
//! too, which then takes the place of every drive's own for that boot.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use crate::base::input::Source;
use crate::lab::harness::Drive;

/// The fault plans that one scenario names.
#[derive(Clone, Debug)]
pub struct Plans {
    /// The plan of each `[[drive]]`, if it has one.
    of_drives: Vec<Option<PathBuf>>,
    /// The plan of each `[[boot]]`, if it has one.
    of_boots: Vec<Option<PathBuf>>,
}

impl Plans {
    /// Finds the files in `directory` that the `faults` keys of the drives and the boots name.
    /// `of_drives` and `of_boots` have the value of that key for each table, or `None` where a
    /// table lacks it. `source` is the scenario.toml, so that an error can give its line.
    pub fn find<'a>(
        directory: &Path,
        source: &Source,
        of_drives: impl Iterator<Item = Option<&'a str>>,
        of_boots: impl Iterator<Item = Option<&'a str>>,
    ) -> Result<Self> {
        let find = |table: &str, (index, name): (usize, Option<&str>)| match name {
            Some(name) if !directory.join(name).is_file() => {
                let message = format!("there is no plan `{name}` in the scenario's directory");
                bail!(source.error_at_key(&format!("{table}.{index}.faults"), message))
            }
            _ => Ok(name.map(|name| directory.join(name))),
        };
        let of_drives = of_drives.enumerate().map(|entry| find("drive", entry));
        let of_boots = of_boots.enumerate().map(|entry| find("boot", entry));
        Ok(Self {
            of_drives: of_drives.collect::<Result<_>>()?,
            of_boots: of_boots.collect::<Result<_>>()?,
        })
    }

    /// Checks each plan against the geometry of every drive that will get it.
    pub fn check(&self, drives: &[Drive]) -> Result<()> {
        for (drive, own) in drives.iter().zip(&self.of_drives) {
            let mut plans = own.iter().chain(self.of_boots.iter().flatten());
            plans.try_for_each(|plan| drive.check_plan(plan))?;
        }
        Ok(())
    }

    /// Returns `drives` with the `--faults` option that each has in boot number `boot`, counted
    /// from 0.
    pub fn applied(&self, boot: usize, drives: &[Drive]) -> Vec<Drive> {
        let mut drives = drives.to_vec();
        for (drive, own) in drives.iter_mut().zip(&self.of_drives) {
            if let Some(plan) = self.of_boots[boot].as_ref().or(own.as_ref()) {
                drive.serve_args.extend(["--faults".into(), plan.into()]);
            }
        }
        drives
    }
}
