//! A run's results as JSON, JUnit and HTML.

use std::collections::BTreeMap;
use std::fmt;
use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use quick_junit::{NonSuccessKind, TestCase, TestCaseStatus, TestSuite};
use serde::Serialize;

use super::finding::Kind;
use super::journal::{Heading, Journal, Record, Verdict};
use crate::lab::report::{Plot, Report, Section, Texts};
use crate::media::faults::Effect;

/// The page describes this many cases in full. The JSON has them all.
const MAX_DESCRIBED: usize = 100;

/// What one kind of fault has been through. Each field but `firings` counts cases.
#[derive(Default, Serialize)]
struct Coverage {
    armed: u64,
    fired: u64,
    firings: u64,
    /// Of those in which it fired.
    expected: u64,
    failed: u64,
}

/// The field names are JSON keys.
#[derive(Serialize)]
pub struct Summary<'a> {
    #[serde(flatten)]
    heading: &'a Heading,
    passed: usize,
    expected: usize,
    pub failed: usize,
    /// For lack of time, or because they belong to another shard.
    pub not_run: usize,
    worn_out: usize,
    seconds: f64,
    blocks_checked: u64,
    coverage: BTreeMap<Effect, Coverage>,
    /// Every case that did not pass.
    cases: Vec<&'a Record>,
    #[serde(skip)]
    journal: &'a Journal,
}

/// The command that runs the case in `folder` again.
pub fn rerun_command(folder: &Path) -> String {
    let path = folder.display().to_string();
    let word = shlex::try_quote(&path).unwrap_or(path.as_str().into());
    format!("ocssd campaign rerun {word}")
}

impl<'a> Summary<'a> {
    pub fn of(journal: &'a Journal) -> Self {
        let records = || journal.records.values();
        let count = |verdict| records().filter(|it| it.verdict == verdict).count();
        let mut coverage = BTreeMap::<_, Coverage>::new();
        for record in records() {
            for (&effect, exposure) in &record.faults {
                let (all, fired) = (coverage.entry(effect).or_default(), exposure.fired > 0);
                all.armed += 1;
                all.fired += u64::from(fired);
                all.firings += exposure.fired;
                all.expected += u64::from(fired && record.verdict == Verdict::Expected);
                all.failed += u64::from(fired && record.verdict == Verdict::Failed);
            }
        }
        let mut cases = Vec::from_iter(records().filter(|it| it.verdict != Verdict::Passed));
        cases.sort_by_key(|record| record.verdict != Verdict::Failed);
        let seeds = journal.heading.seeds.iter();
        Self {
            heading: &journal.heading,
            passed: count(Verdict::Passed),
            expected: count(Verdict::Expected),
            failed: count(Verdict::Failed),
            not_run: (seeds.filter(|seed| !journal.records.contains_key(seed))).count(),
            worn_out: records().filter(|record| record.worn_out).count(),
            seconds: records().fold(0.0, |sum, it| sum + it.seconds).round(),
            blocks_checked: records().map(|record| record.blocks_checked).sum(),
            coverage,
            cases,
            journal,
        }
    }

    /// Writes report.json, junit.xml and report.html in the run's folder.
    pub fn write(&self) -> Result<()> {
        let folder = &self.journal.folder;
        for (name, text) in [("report.json", self.json()?), ("junit.xml", self.junit()?)] {
            let path = folder.join(name);
            fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
        }
        self.page().write_html(&folder.join("report.html"))
    }

    pub fn json(&self) -> Result<String> {
        Ok(serde_json::to_string_pretty(self)? + "\n")
    }

    /// The kinds of fault that were armed, but never struck.
    pub fn idle_faults(&self) -> impl Iterator<Item = &Effect> {
        let idle = self.coverage.iter().filter(|(_, it)| it.fired == 0);
        idle.map(|(effect, _)| effect)
    }

    /// A case's findings, and how to run it again.
    fn describe(&self, record: &Record) -> String {
        let lines = record
            .findings
            .iter()
            .map(|finding| match &finding.expected {
                Some(reason) => format!("{finding}\n    expected: {reason}\n"),
                None => format!("{finding}\n"),
            });
        String::from_iter(lines) + &rerun_command(&self.journal.evidence(record.seed))
    }

    fn junit(&self) -> Result<String> {
        let mut suite = TestSuite::new(self.heading.campaign.as_str());
        for record in self.journal.records.values() {
            let mut status = TestCaseStatus::success();
            if let Some(finding) = record.headline() {
                status = match (record.verdict, finding.kind) {
                    (Verdict::Expected, _) => TestCaseStatus::skipped(),
                    (_, Kind::Harness) => TestCaseStatus::non_success(NonSuccessKind::Error),
                    _ => TestCaseStatus::non_success(NonSuccessKind::Failure),
                };
                status.set_type(finding.kind.to_string());
                status.set_message(finding.to_string());
                status.set_description(format!("{}\n{}", self.describe(record), record.logs));
            }
            let mut case = TestCase::new(format!("seed {}", record.seed), status);
            case.set_classname(self.heading.campaign.as_str());
            case.set_time(Duration::try_from_secs_f64(record.seconds).unwrap_or_default());
            suite.add_test_case(case);
        }
        let mut document = quick_junit::Report::new("ocssd");
        document.add_test_suite(suite);
        Ok(document.to_string()?)
    }

    fn page(&self) -> Report {
        let section = |title, note, columns, rows: Vec<_>| {
            (!rows.is_empty()).then(|| Section {
                plots: vec![Plot::Texts(Texts { columns, rows })],
                ..Section::new(title, note)
            })
        };
        let described = || self.cases.iter().take(MAX_DESCRIBED);
        let cases = described().map(|record| {
            let verdict = format!("{:?}", record.verdict).to_lowercase();
            let fired = record.faults.iter().filter(|(_, it)| it.fired > 0);
            let fired = fired.map(|(effect, it)| format!("{effect}\u{a0}x{}\n", it.fired));
            let fired = String::from_iter(fired).replace('-', "\u{2011}");
            let seed = record.seed.to_string();
            vec![seed, verdict, fired, self.describe(record)]
        });
        let logs = described().filter(|it| it.verdict == Verdict::Failed && !it.logs.is_empty());
        let logs = logs.map(|record| vec![record.seed.to_string(), record.logs.clone()]);
        let sections = [
            section(
                "Coverage by fault kind",
                "The cases in which each kind was armed and in which it fired, how often it fired \
                 in all, and how those cases ended.",
                &["fault", "armed", "fired", "firings", "expected", "failed"],
                self.coverage_rows(),
            ),
            section(
                "Findings",
                "Each kind of finding, with the number of cases that had it.",
                &["kind", "cases", "known as"],
                self.finding_rows(),
            ),
            section(
                "Cases",
                "The first hundred that did not pass, with failures first.",
                &["seed", "verdict", "faults", "findings"],
                cases.collect(),
            ),
            section(
                "Guest output",
                "The end of each boot that brought a finding, for the cases that failed.",
                &["seed", "output"],
                logs.collect(),
            ),
        ];
        Report {
            title: format!("Campaign {}", self.heading.campaign),
            facts: vec![
                ("about", self.heading.description.as_str().into()),
                ("result", self.to_string().into()),
                ("target", self.heading.target.to_string().into()),
                ("seeds", self.heading.seeds.to_string().into()),
                ("blocks checked", self.blocks_checked.into()),
                ("drives worn out", self.worn_out.into()),
                ("time in cases", format!("{} s", self.seconds).into()),
            ],
            sections: sections.into_iter().flatten().collect(),
        }
    }

    fn coverage_rows(&self) -> Vec<Vec<String>> {
        let row = |(effect, it): (&Effect, &Coverage)| {
            let counts = [it.armed, it.fired, it.firings, it.expected, it.failed];
            let counts = counts.iter().map(u64::to_string);
            [effect.to_string()].into_iter().chain(counts).collect()
        };
        self.coverage.iter().map(row).collect()
    }

    fn finding_rows(&self) -> Vec<Vec<String>> {
        let mut seeds = BTreeMap::<_, std::collections::BTreeSet<_>>::new();
        for record in &self.cases {
            for finding in &record.findings {
                let group = seeds.entry((finding.expected.as_deref(), finding.kind));
                group.or_default().insert(record.seed);
            }
        }
        let rows = seeds.into_iter().map(|((reason, kind), seeds)| {
            let reason = reason.unwrap_or("not known").into();
            vec![kind.to_string(), seeds.len().to_string(), reason]
        });
        rows.collect()
    }
}

impl fmt::Display for Summary<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (passed, expected, failed) = (self.passed, self.expected, self.failed);
        write!(f, "{passed} passed, {expected} expected, {failed} failed")?;
        match self.not_run {
            0 => Ok(()),
            count => write!(f, ", {count} not run"),
        }
    }
}
