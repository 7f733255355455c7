//! Runs scenarios. Each gets new drives in a temporary directory. Its boots run in order, the
//! images are checked after each, and the first failure ends it.
//!
//! Everything that can be checked without a guest is checked before the first one is built or
//! booted.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail};

use super::variant::{Pick, Scenario, ScenarioBoot, ScenarioDrive};
use crate::lab::harness::{Attach, Boot, Drive, Guest, Platform, PlatformOptions, scratch_dir};
use crate::lab::testing::report::{Cause, Failure, Verdict};
use crate::lab::testing::{Overrides, Tests};
use crate::media::nand::View;

/// What becomes of a scenario whose kernel lacks an option that it needs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unmet {
    /// The run is refused, since the user has asked for the scenario. One variant of several is
    /// still only skipped.
    Refuse,
    Skip,
}

/// Scenarios that are ready to run.
pub struct ScenarioRunner {
    cases: Vec<Case>,
    overrides: Overrides,
    /// True if a first boot is given up when its script has not started in the usual time.
    pub must_start_soon: bool,
}

/// A scenario, with the platform that it runs on: a QEMU, a kernel and the guest's programs.
struct Case {
    scenario: Scenario,
    platform: Platform,
    /// Why the scenario cannot run on that platform.
    obstacle: Option<String>,
}

impl ScenarioRunner {
    /// Checks the scenarios, and then sets up their guests. The check creates each drive on trial,
    /// and tests the scenario's *plans* (its files of faults to inject) against that drive.
    pub fn prepare(
        mut scenarios: Vec<Scenario>,
        options: &PlatformOptions,
        overrides: &Overrides,
        unmet: Unmet,
    ) -> Result<Self> {
        for scenario in &mut scenarios {
            scenario.with.extend(overrides.with.iter().cloned());
            for entry in &mut scenario.drives {
                entry.new_image = overrides.image(&entry.new_image);
            }
            // The real run creates the drives again, and reports their warnings then.
            let mut ignored_notes = Vec::new();
            create_drives(scenario, scratch_dir()?.path(), &mut ignored_notes)
                .and_then(|drives| scenario.plans.check(&drives))
                .with_context(|| format!("scenario {}", scenario.name()))?;
        }
        // Scenarios share a platform, which is prepared only once, if they need the same guest, the
        // same kind of device (`attach`) and the same packages (`with`).
        let mut cases: Vec<Case> = Vec::new();
        for scenario in scenarios {
            let needs =
                |scenario: &Scenario| (scenario.guest, scenario.attach, scenario.with.clone());
            let is_alike = |case: &&Case| needs(&case.scenario) == needs(&scenario);
            let platform = match cases.iter().find(is_alike) {
                Some(alike) => alike.platform.clone(),
                None => {
                    Platform::prepare(options, scenario.guest, scenario.attach, &scenario.with)?
                }
            };
            let obstacle = match check_can_run(&scenario, &platform) {
                Ok(()) => None,
                Err(error) if unmet == Unmet::Refuse && scenario.picks.is_empty() => {
                    return Err(error.context(format!("scenario {}", scenario.name())));
                }
                Err(error) => Some(error.to_string()),
            };
            cases.push(Case {
                scenario,
                platform,
                obstacle,
            });
        }
        Ok(Self {
            cases,
            overrides: overrides.clone(),
            must_start_soon: false,
        })
    }
}

/// Fails if the kernel lacks an option that the scenario needs, or if the scenario's lists have put
/// a view together with a guest or a kind of attachment that cannot show it.
fn check_can_run(scenario: &Scenario, platform: &Platform) -> Result<()> {
    let kernel = &platform.kernel;
    kernel.require(&scenario.needs, "for this scenario")?;
    for ScenarioBoot { boot, .. } in &scenario.boots {
        boot.exchange.check_kernel(kernel)?;
    }
    for pick in &scenario.picks {
        if let Pick::View { drive, .. } = pick
            && let Some(view) = scenario.drives[*drive].drive.requested_view()
        {
            if let Some(reason) = scenario.attach.why_not(view) {
                bail!(reason);
            }
            if view == View::Zoned {
                kernel.require(&["BLK_DEV_ZONED"], "for zones")?;
            }
        }
    }
    Ok(())
}

impl Tests for ScenarioRunner {
    type Worker = ();

    fn names(&self) -> Vec<String> {
        self.cases.iter().map(|case| case.scenario.name()).collect()
    }

    fn run(
        &self,
        index: usize,
        _: &mut (),
        logs: &Path,
        notes: &mut Vec<String>,
    ) -> Result<Verdict> {
        let Case {
            scenario,
            platform,
            obstacle,
        } = &self.cases[index];
        if let Some(reason) = obstacle {
            return Ok(Verdict::Skipped(reason.clone()));
        }
        let images = scratch_dir()?;
        let drives = create_drives(scenario, images.path(), notes)?;
        for (number, ScenarioBoot { script, boot }) in (1..).zip(&scenario.boots) {
            let logs = logs.join(format!("boot-{number}"));
            fs::create_dir(&logs)?;
            let boot = Boot {
                drives: scenario.plans.applied(number - 1, &drives),
                must_start_soon: self.must_start_soon,
                ..self.overrides.boot(boot.clone(), platform, &logs)
            };
            let outcome = boot.run(platform, &logs)?;
            // Planned faults that never fired, and files that were not copied out, fail nothing.
            let remarks = outcome.unfired.iter().chain(&outcome.not_copied);
            notes.extend(remarks.map(|line| format!("{script}: {line}")));
            let mut reason = outcome.failure();
            match outcome.early_cut() {
                // A simulated power cut may come before the script starts. That is only noted,
                // except in the last boot: if the last script never ran, the scenario would pass
                // without checking anything.
                Some(cut) if number == scenario.boots.len() => reason = reason.or(Some(cut.into())),
                cut => notes.extend(cut.map(|cut| format!("{script}: {cut}"))),
            }
            if let Some(reason) = reason {
                let mut failure =
                    Failure::of_boot(&outcome, Cause::Test, format!("{script}: {reason}"));
                // A kernel that has booted before can be tested, and has now failed to recover.
                if number > 1 && failure.cause == Cause::Boot {
                    failure.cause = Cause::Test;
                }
                return Ok(Verdict::Failed(failure));
            }
            let checked = drives.iter().try_for_each(Drive::check);
            checked.with_context(|| format!("{script} left a damaged image"))?;
        }
        Ok(Verdict::Passed)
    }
}

/// Creates a scenario's images in `directory`, and adds the warnings of `ocssd create` to `notes`.
/// Warnings about pblk, Linux's FTL for Open-Channel drives, are kept only if pblk could run on the
/// drive.
fn create_drives(
    scenario: &Scenario,
    directory: &Path,
    notes: &mut Vec<String>,
) -> Result<Vec<Drive>> {
    let mut drives = Vec::new();
    for ScenarioDrive { new_image, drive } in &scenario.drives {
        let image = directory.join(&drive.image);
        let can_run_pblk = scenario.guest == Guest::Lightnvm
            && scenario.attach == Attach::Nvme
            && drive.requested_view() != Some(View::Ftl);
        let mut warnings = new_image.create(&image)?;
        warnings.retain(|line| can_run_pblk || !line.starts_with("pblk "));
        let name = drive.image.display();
        notes.extend(warnings.iter().map(|line| format!("{name}: {line}")));
        drives.push(Drive {
            image,
            ..drive.clone()
        });
    }
    Ok(drives)
}
