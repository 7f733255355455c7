//! A baseline: the list of tests that are known to fail, so that only a new failure fails a run.
//!
//! Each line of the file names one test, and `#` begins a comment.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Result, bail};

use super::report::{Cause, Report, Verdict};
use crate::base::input::Source;
use crate::base::output::Kind;

const MAX_BASELINE_BYTES: u64 = 4 << 20;
/// The first line of a baseline that ocssd has written.
const HEADING: &str = "# The tests that are known to fail, for `ocssd test --baseline`.";

/// The names of the tests that are known to fail.
#[derive(Debug, Default)]
pub struct Baseline {
    names: BTreeSet<String>,
}

impl Baseline {
    /// The kind of file that [`Baseline::text_for`] makes, and that a later one may replace.
    pub const FILE: Kind = Kind {
        name: "a baseline from --save-baseline",
        has_head: |head| head.starts_with(HEADING.as_bytes()),
    };

    pub fn load(path: &Path) -> Result<Self> {
        Self::parse(&Source::read(path, MAX_BASELINE_BYTES)?)
    }

    fn parse(source: &Source) -> Result<Self> {
        let mut names = BTreeSet::new();
        let mut offset = 0;
        for line in source.text().split_inclusive('\n') {
            let name = line.split('#').next().unwrap_or(line).trim();
            if name.contains(char::is_whitespace) {
                let message = "write one test's name on each line, and put `#` before a comment";
                bail!(source.error_at(Some(offset), message));
            }
            names.extend((!name.is_empty()).then(|| name.to_owned()));
            offset += line.len();
        }
        Ok(Self { names })
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.names.iter().map(String::as_str)
    }

    /// Turns the failure of a listed test into a known one, and notes if such a test has passed. A
    /// test that never got to run is not excused, or a kernel that cannot boot could pass.
    pub fn apply(&self, report: &mut Report) {
        match &report.verdict {
            _ if !self.names.contains(&report.name) => {}
            Verdict::Failed(failure) if failure.cause == Cause::Test => {
                report.verdict = Verdict::Known(failure.reason.clone());
            }
            Verdict::Passed => {
                let note = "the baseline lists this test, which has passed";
                report.notes.push(note.into());
            }
            _ => {}
        }
    }

    /// Returns the text of a baseline that lists each test that has failed in `reports`.
    pub fn text_for(reports: &[Report]) -> String {
        let mut text = format!("{HEADING}\n");
        let mut listed = BTreeSet::new();
        for report in reports {
            let reason = match &report.verdict {
                Verdict::Failed(failure) if failure.cause == Cause::Test => &failure.reason,
                Verdict::Known(reason) => reason,
                _ => continue,
            };
            if listed.insert(&report.name) {
                let reason = reason.lines().next().unwrap_or_default();
                text += &format!("{}  # {reason}\n", report.name);
            }
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::super::report::Failure;
    use super::*;

    fn failed(name: &str, cause: Cause) -> Report {
        Report {
            name: name.into(),
            repetition: None,
            duration: Default::default(),
            verdict: Verdict::Failed(Failure {
                cause,
                reason: "two words".into(),
                details: String::new(),
            }),
            notes: Vec::new(),
            logs: None,
        }
    }

    #[test]
    fn a_saved_baseline_excuses_only_its_own_tests_and_only_if_they_ran() {
        let text = Baseline::text_for(&[failed("a/1", Cause::Test), failed("a/2", Cause::Boot)]);
        let baseline = Baseline::parse(&Source::new("file", &text)).unwrap();
        for (name, cause, is_known) in [
            ("a/1", Cause::Test, true),
            ("a/1", Cause::Boot, false),
            ("a/1", Cause::Preparation, false),
            ("a/1@zoned", Cause::Test, false),
            ("a/2", Cause::Test, false),
        ] {
            let mut report = failed(name, cause);
            baseline.apply(&mut report);
            assert_eq!(
                matches!(report.verdict, Verdict::Known(_)),
                is_known,
                "{report:?}"
            );
        }
    }

    #[test]
    fn two_names_on_a_line_are_refused_by_its_number() {
        let error = Baseline::parse(&Source::new("file", "a/1 # why\n\na/2 a/3\n")).unwrap_err();
        assert!(
            error.to_string().starts_with("file:3: write one"),
            "{error}"
        );
    }
}
