//! Judges one test of a suite by what the suite has said and by what has become of the guest.

use super::framework::SuiteResult;
use crate::lab::harness::{Ending, Warning, kernel_report};
use crate::lab::testing::report::{Cause, Failure, Verdict, quoted};

/// The number of lines from the end of a failed test's output that are shown.
const OUTPUT_LINES: usize = 30;

/// All that was seen while one test ran.
pub struct TestRun {
    pub result: Option<SuiteResult>,
    pub output: String,
    pub console: String,
    pub warnings: Vec<Warning>,
    /// Why the guest has ended, if it has.
    pub ending: Option<Ending>,
}

impl TestRun {
    /// Judges the test. The suite decides which warnings matter, since some tests provoke them, so
    /// the others only become `notes` unless the user wants to `fail_on_warning`.
    pub fn verdict(self, fail_on_warning: bool, notes: &mut Vec<String>) -> Verdict {
        let warning = self.warnings.first().map(Warning::to_string);
        let mut reasons = Vec::new();
        match (&self.ending, &self.result) {
            // guest.sh exits only after it has printed why.
            (Some(Ending::Exited(_)), _) => {
                reasons.extend(self.output.lines().last().map(String::from))
            }
            (Some(ending), _) => reasons.push(ending.to_string()),
            (None, None) => reasons.push("the suite printed no result".into()),
            (None, Some(SuiteResult::Failed(reason))) => reasons.push(reason.clone()),
            (None, Some(_)) if fail_on_warning && warning.is_some() => {}
            (None, Some(result)) => {
                notes.extend(warning);
                return match result {
                    SuiteResult::Skipped(reason) => Verdict::Skipped(reason.clone()),
                    _ => Verdict::Passed,
                };
            }
        }
        reasons.extend(warning);
        let is_harness = matches!(self.ending, Some(Ending::HarnessFailed(_)));
        Verdict::Failed(Failure {
            cause: if is_harness {
                Cause::Harness
            } else {
                Cause::Test
            },
            reason: reasons.join("; "),
            details: self.details(),
        })
    }

    /// Returns the end of the test's output, and the kernel's report if it has complained.
    fn details(&self) -> String {
        let lines = Vec::from_iter(self.output.trim_end().lines());
        let end = &lines[lines.len().saturating_sub(OUTPUT_LINES)..];
        let mut details = quoted("output", &end.join("\n"));
        let mut complaints =
            Vec::from_iter(self.warnings.iter().map(|warning| warning.line.as_str()));
        if let Some(Ending::Crashed(line) | Ending::Hung(line)) = &self.ending {
            complaints.push(line);
        }
        let is_unexplained = !matches!(self.ending, None | Some(Ending::Exited(_)));
        if !complaints.is_empty() || is_unexplained {
            details += &quoted("kernel", &kernel_report(&self.console, &complaints));
        }
        details
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(result: Option<SuiteResult>, ending: Option<Ending>) -> TestRun {
        let line = "WARNING: at a.c:1".to_owned();
        TestRun {
            result,
            output: String::new(),
            console: format!("before\n{line}\n"),
            warnings: vec![Warning { line, count: 1 }],
            ending,
        }
    }

    #[test]
    fn a_warning_that_the_suite_accepts_fails_a_test_only_on_request() {
        let mut notes = Vec::new();
        let verdict = run(Some(SuiteResult::Passed), None).verdict(false, &mut notes);
        assert_eq!((verdict, notes.len()), (Verdict::Passed, 1));
        let verdict = run(Some(SuiteResult::Passed), None).verdict(true, &mut notes);
        let Verdict::Failed(failure) = verdict else {
            panic!("{verdict:?}");
        };
        assert_eq!(failure.reason, "the kernel warned: WARNING: at a.c:1");
        assert_eq!(failure.details, "kernel| WARNING: at a.c:1\n");
    }

    #[test]
    fn a_test_without_a_result_or_with_a_crash_after_its_result_has_failed() {
        let crash = Ending::Crashed("Oops".into());
        for (result, ending) in [(None, None), (Some(SuiteResult::Passed), Some(crash))] {
            let verdict = run(result, ending).verdict(false, &mut Vec::new());
            assert!(matches!(verdict, Verdict::Failed(_)), "{verdict:?}");
        }
    }
}
