//! `ocssd campaign explain`, which turns the directory of a failed case into an [`Explanation`]
//! that someone can act on. `campaign run` and `campaign explore` call it by themselves.
//!
//! It answers four questions about the case's first *finding*, the thing that went wrong:
//!
//! | Question | Where |
//! |---|---|
//! | What was lost, and which lines of output show it? | [`symptoms`] |
//! | Did the drive keep its promises, and which unflushed writes did the cut take? | [`cut`], with [`ledger`], or [`open_channel`] |
//! | Does the same state fail without ocssd, and which files had those writes? | [`cut`] |
//! | Which few operations bring it about? | [`reduce`] and [`script`], or else [`smaller_case`] |
//! | What had a user's application left unsynced? | [`application`] |
//!
//! Each answer is found by itself. One that cannot be found leaves a note, and spoils no other.

mod application;
mod cut;
mod explanation;
mod ledger;
mod open_channel;
mod presentation;
mod reduce;
mod script;
mod sector_promises;
mod smaller_case;
mod symptoms;
mod timeline;

use std::collections::HashSet;
use std::fs;
use std::num::NonZeroUsize;
use std::path::Path;

use anyhow::{Context, Result};

pub use self::explanation::Explanation;
use self::explanation::{Blame, CUT_IMAGE_FILE, OUTPUT_FILES, SCRIPT_FILE};
use self::symptoms::Failure;
use super::case::{Case, Target};
use super::case_runner::CaseRunner;
use super::draw::is_survivable;
use super::evidence::Evidence;
use super::finding::FindingKind;
use super::journal::{Journal, Verdict, evidence_directory};
use super::power_cycle::{START_IMAGE_FILE, boot_directory};
use crate::lab::harness::interrupt;
use crate::lab::parallel;
use crate::media::image::{Access, Existing, Image, View};

/// The most cases of one run that are explained without being asked for.
const MAX_EXPLAINED: usize = 10;

/// Explains the findings of cases that all have the same target.
pub struct Explainer<'a> {
    runner: &'a CaseRunner,
    /// True if a known bug is worth the minutes that it takes to shrink a whole case in guests.
    shrinks_known_cases: bool,
}

impl<'a> Explainer<'a> {
    /// Returns the explainer for a user who has asked for an explanation.
    pub fn thorough(runner: &'a CaseRunner) -> Self {
        Self {
            runner,
            shrinks_known_cases: true,
        }
    }

    /// Returns the explainer that a campaign uses by itself.
    pub fn automatic(runner: &'a CaseRunner) -> Self {
        Self {
            runner,
            shrinks_known_cases: runner.is_deterministic(),
        }
    }

    /// Explains the first seed of a run that has each cause, unless it has been explained already.
    /// Seeds that have failed come before those with known bugs. `show` is given each new
    /// explanation, with its directory.
    pub fn explain_run(
        &self,
        journal: &Journal,
        jobs: NonZeroUsize,
        show: impl Fn(&Path, &Explanation) + Sync,
    ) -> Result<()> {
        let mut records = Vec::from_iter(journal.records.values());
        records.sort_by_key(|record| record.verdict != Verdict::Failed);
        let mut causes = HashSet::new();
        let mut due = Vec::new();
        for record in records {
            let directory = evidence_directory(&journal.directory, record.seed);
            if let Some(finding) = record.headline()
                && Evidence::exists(&directory)
                && causes.len() < MAX_EXPLAINED
                && causes.insert((finding.cause(), &finding.expected))
                && Explanation::load(&directory).is_none()
            {
                due.push(directory);
            }
        }
        parallel::for_each(jobs, due.into_iter(), |directory| {
            if let Some(explanation) = self.explain_or_warn(&directory)? {
                show(&directory, &explanation);
            }
            Ok(())
        })
    }

    /// Explains a case as [`explain`](Self::explain) does. A campaign's verdict must not depend on
    /// that, so this fails only if the process was interrupted.
    pub fn explain_or_warn(&self, directory: &Path) -> Result<Option<Explanation>> {
        let explained = self.explain(directory);
        interrupt::check()?;
        if let Err(error) = &explained {
            log::error!("cannot explain {}: {error:#}", directory.display());
        }
        Ok(explained.ok())
    }

    /// Explains the case whose evidence is in `directory`, and writes the explanation's files
    /// there.
    pub fn explain(&self, directory: &Path) -> Result<Explanation> {
        let case = Case::load(directory)?;
        let evidence = Evidence::load(directory)?.context("the case's findings are missing")?;
        remove_earlier_outputs(directory)?;
        let failure = Failure {
            directory,
            case: &case,
            evidence: &evidence,
        };
        let mut explanation = failure.describe();
        let finding = evidence.headline();
        let image = boot_directory(directory, finding.boot).join(START_IMAGE_FILE);
        if image.exists() {
            // The user gets a copy, which they may recover without spoiling the evidence.
            let copy = directory.join(CUT_IMAGE_FILE);
            Image::open(&image, Access::Read)?.copy_to(&copy, Existing::Keep)?;
            explanation.image = Some(CUT_IMAGE_FILE.into());
        }
        if finding.kind != FindingKind::Harness {
            if let Some(guest) = self.runner.guest() {
                let examined = cut::examine(guest, &failure, &mut explanation);
                note_failure(
                    "the power cut could not be examined",
                    examined,
                    &mut explanation,
                )?;
                let examined = open_channel::examine(&failure, &mut explanation);
                note_failure("the NAND could not be examined", examined, &mut explanation)?;
            }
            let shrunk = self.shrink(&failure, &mut explanation);
            note_failure("the workload could not be shrunk", shrunk, &mut explanation)?;
        }
        explanation.blame = blame(&failure, &explanation);
        explanation.save(directory)?;
        Ok(explanation)
    }

    /// Finds the little that is needed to bring a failure about, and writes a script that does it.
    fn shrink(&self, failure: &Failure, explanation: &mut Explanation) -> Result<()> {
        let case = failure.case;
        let is_known = failure.evidence.headline().expected.is_some();
        let script = match self.runner.guest() {
            Some(guest) if case.has_application() => {
                application::explain(guest, failure, explanation)?
            }
            Some(guest) if case.target == Target::Filesystem => {
                reduce::reduce(guest, failure, explanation)?
            }
            _ if is_known && !self.shrinks_known_cases => {
                let note = "the bug is known, so its case was not shrunk; `ocssd campaign \
                            explain` on this directory does that";
                explanation.notes.push(note.into());
                return Ok(());
            }
            _ => smaller_case::shrink_case(self.runner, failure, explanation)?,
        };
        script::write(&failure.directory.join(SCRIPT_FILE), &script)?;
        explanation.script = Some(SCRIPT_FILE.into());
        Ok(())
    }
}

/// Removes the files of an earlier explanation, so that none of them is taken for a part of the
/// next.
fn remove_earlier_outputs(directory: &Path) -> Result<()> {
    for path in OUTPUT_FILES.map(|name| directory.join(name)) {
        if path.exists() {
            fs::remove_file(&path).with_context(|| format!("cannot replace {}", path.display()))?;
        }
    }
    Ok(())
}

/// Turns the failure of one part of an explanation into a note, unless the process was interrupted.
fn note_failure(what: &str, outcome: Result<()>, explanation: &mut Explanation) -> Result<()> {
    interrupt::check()?;
    if let Err(error) = outcome {
        explanation.notes.push(format!("{what}: {error:#}"));
    }
    Ok(())
}

/// Decides who is to blame, from what the other parts of the `explanation` have shown.
fn blame(failure: &Failure, explanation: &Explanation) -> Blame {
    let has_guest = failure.case.view_in_process().is_none();
    let is_kept = explanation.promises.as_ref().map(|tally| tally.broken == 0);
    match (explanation.finding.kind, is_kept) {
        (FindingKind::Harness, _) => Blame::SetUp,
        (FindingKind::BrokenInvariant, _) | (_, Some(false)) => Blame::Drive,
        _ if !has_guest => Blame::Drive,
        // With the same bytes on both disks, only the way in which the drive answers can differ.
        _ if explanation.fails_on_plain_disk == Some(false) => Blame::Unknown,
        _ if explanation.may_come_from_drive() => Blame::Unknown,
        _ if explanation.fails_on_plain_disk.is_none()
            && has_harmful_fault_on_disk(failure.case) =>
        {
            Blame::Unknown
        }
        (_, Some(true)) => Blame::Guest,
        (_, None) => Blame::Unknown,
    }
}

/// Returns true if a fault of the case may lose a command or spoil an answer of an ordinary or a
/// zoned disk. The image does not show that, and the write log of such a disk has no reads.
fn has_harmful_fault_on_disk(case: &Case) -> bool {
    let vm = case.vm();
    let mut views = vm
        .view
        .into_iter()
        .chain(vm.namespaces.into_iter().flatten());
    let mut rules = case.boots.iter().flat_map(|boot| &boot.rules);
    views.any(|view| view != View::OpenChannel)
        && rules.any(|rule| !is_survivable(rule, case.target))
}
