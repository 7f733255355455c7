//! Writes the results of `ocssd test --junit` in the JUnit XML format, which CI systems display.

use std::io::Write;

use anyhow::Result;
use quick_junit::{NonSuccessKind, TestCase, TestCaseStatus, TestSuite};

use super::{Report, Verdict};

/// Writes one test suite called `name`, with a test case for each of `reports`. A known failure
/// counts as skipped, as in a campaign's report.
pub fn write_junit(name: &str, reports: &[Report], out: impl Write) -> Result<()> {
    let skipped = |reason: &str| {
        let mut status = TestCaseStatus::skipped();
        status.set_message(reason);
        status
    };
    let mut suite = TestSuite::new(name);
    for report in reports {
        let status = match &report.verdict {
            Verdict::Passed => TestCaseStatus::success(),
            Verdict::Failed(failure) => {
                let mut status = TestCaseStatus::non_success(NonSuccessKind::Failure);
                status.set_message(failure.reason.as_str());
                status.set_description(report.details());
                status
            }
            Verdict::Known(reason) => skipped(&format!("a known failure: {reason}")),
            Verdict::Skipped(reason) => skipped(reason),
            Verdict::NotRun => skipped("the run ended before this test"),
        };
        let mut case = TestCase::new(report.title(), status);
        case.set_classname("ocssd").set_time(report.duration);
        suite.add_test_case(case);
    }
    let mut document = quick_junit::Report::new("ocssd");
    document.add_test_suite(suite);
    Ok(document.serialize(out)?)
}

#[cfg(test)]
mod tests {
    use super::super::report::{Cause, Failure};
    use super::*;

    #[test]
    fn whatever_a_guest_prints_stays_text() {
        let report = Report {
            name: "a".into(),
            repetition: None,
            duration: std::time::Duration::ZERO,
            // These have XML's own markup, and control characters that XML does not allow.
            verdict: Verdict::Failed(Failure {
                cause: Cause::Test,
                reason: "\"<&".into(),
                details: "\x1b[1m</failure>\0]]>".into(),
            }),
            notes: Vec::new(),
            logs: None,
        };
        let mut xml = Vec::new();
        write_junit("scenarios", &[report], &mut xml).unwrap();
        let xml = String::from_utf8(xml).unwrap();
        assert!(xml.contains(r#"message="&quot;&lt;&amp;""#), "{xml}");
        assert_eq!(xml.matches("</failure>").count(), 1, "{xml}");
        assert!(!xml.contains(['\0', '\x1b']), "{xml}");
    }
}
