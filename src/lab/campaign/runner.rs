//! Running many seeds, several at a time.

use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, mpsc};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::journal::{Heading, Journal, Record, Verdict, evidence_in};
use super::{Campaign, Case, Rig, Seeds, Trial};

/// Later failures keep only their case, which makes the rest again, so that no disk fills up. As
/// many expected cases are kept besides.
const MAX_FULL_FOLDERS: usize = 50;

#[derive(Default)]
struct FullFolders {
    failed: AtomicUsize,
    expected: AtomicUsize,
}

impl FullFolders {
    /// Whether a case with this verdict keeps all its evidence.
    fn take_one(&self, verdict: Verdict) -> bool {
        let count = match verdict {
            Verdict::Passed => return false,
            Verdict::Expected => &self.expected,
            Verdict::Failed => &self.failed,
        };
        count.fetch_add(1, Ordering::Relaxed) < MAX_FULL_FOLDERS
    }
}

pub struct Runner<'a> {
    pub campaign: &'a Campaign,
    pub rig: &'a Rig,
    pub jobs: NonZeroUsize,
    /// No case begins after it.
    pub budget: Option<Duration>,
}

impl Campaign {
    pub fn heading(&self, seeds: Seeds) -> Result<Heading> {
        Ok(Heading {
            campaign: self.name.clone(),
            description: self.ranges.description.clone(),
            target: self.ranges.target,
            fingerprint: self.fingerprint()?,
            seeds,
        })
    }
}

impl Runner<'_> {
    /// Runs `seeds`, and shows each record to `progress` once it is in the journal.
    pub fn run(
        &self,
        seeds: &[u64],
        journal: &mut Journal,
        mut progress: impl FnMut(&Record),
    ) -> Result<()> {
        let (start, folder) = (Instant::now(), journal.folder.clone());
        let waiting = Mutex::new(seeds.iter().copied());
        let next = || {
            let has_time = self.budget.is_none_or(|budget| start.elapsed() < budget);
            waiting.lock().ok()?.next().filter(|_| has_time)
        };
        let (folder, full_folders) = (&folder, &FullFolders::default());
        std::thread::scope(|scope| {
            let (sender, receiver) = mpsc::channel();
            for sender in vec![sender; self.jobs.get().min(seeds.len())] {
                // A worker ends when nobody listens any more.
                scope.spawn(move || {
                    while let Some(seed) = next()
                        && sender
                            .send(self.run_seed(seed, folder, full_folders))
                            .is_ok()
                    {}
                });
            }
            receiver.into_iter().try_for_each(|record| {
                let record = record?;
                journal.add(record.clone())?;
                progress(&record);
                Ok(())
            })
        })
    }

    fn run_seed(&self, seed: u64, run: &Path, full_folders: &FullFolders) -> Result<Record> {
        let (start, folder) = (Instant::now(), evidence_in(run, seed));
        if folder.exists() {
            // A run was killed in the middle of this seed.
            std::fs::remove_dir_all(&folder)?;
        }
        let case = self.campaign.draw(seed)?;
        let mut verdict = Verdict::Passed;
        let trial = self.rig.run_and_review(&case, Some(&folder), |trial| {
            verdict = self.verdict_on(&case, trial);
            full_folders.take_one(verdict)
        })?;
        if verdict != Verdict::Passed {
            case.save(&folder)?;
        }
        Ok(Record {
            seed,
            verdict,
            seconds: (start.elapsed().as_secs_f64() * 1e3).round() / 1e3,
            blocks_checked: trial.blocks_checked,
            worn_out: trial.is_worn_out,
            faults: case.exposure(&trial.fired),
            findings: trial.findings,
            logs: trial.logs,
        })
    }

    /// Marks the findings that the campaign expects.
    fn verdict_on(&self, case: &Case, trial: &mut Trial) -> Verdict {
        for index in 0..trial.findings.len() {
            let faults = case.exposure(&trial.fired_by(trial.findings[index].boot));
            let finding = &mut trial.findings[index];
            finding.expected = self.campaign.excuse(finding, case, &faults);
        }
        match &trial.findings[..] {
            [] => Verdict::Passed,
            all if all.iter().all(|it| it.expected.is_some()) => Verdict::Expected,
            _ => Verdict::Failed,
        }
    }
}
