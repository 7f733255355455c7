//! What ocssd knows about blktests, the test suite of Linux's block layer and NVMe drivers.
//!
//! A test is the script `tests/GROUP/NNN`. Some tests make their own devices, and the others take a
//! drive. Each guest has an ordinary drive and a zoned one. The group `zbd` gets the zoned drive,
//! and any other test that accepts zones runs a second time on it, as `GROUP/NNN@zoned`.

use std::fs;
use std::path::Path;

use anyhow::Result;

use super::framework::{Framework, SuiteResult, SuiteTest};
use crate::lab::harness::{Kernel, NewImage};
use crate::media::nand::View;

const ORDINARY_DRIVE: usize = 0;
const ZONED_DRIVE: usize = 1;
/// The group whose tests take only zoned drives.
const ZONED_GROUP: &str = "zbd";

pub struct Blktests;

impl Framework for Blktests {
    fn name(&self) -> &'static str {
        "blktests"
    }

    fn list(&self, checkout: &Path) -> Result<Vec<SuiteTest>> {
        if checkout.join("src/zbdioctl.c").exists() && !checkout.join("src/zbdioctl").exists() {
            let name = checkout.display();
            log::warn!(
                "{name} is not built, so tests that need its programs fail or are skipped; run `make` there"
            );
        }
        let directory = checkout.join("tests");
        let mut tests = Vec::new();
        for entry in walkdir::WalkDir::new(&directory)
            .min_depth(2)
            .max_depth(2)
            .sort_by_file_name()
        {
            let path = entry?.into_path();
            let id = path.strip_prefix(&directory)?.display().to_string();
            let Some((group, number)) = id.split_once('/') else {
                continue;
            };
            if number.len() != 3 || !number.bytes().all(|digit| digit.is_ascii_digit()) {
                continue;
            }
            let script = String::from_utf8_lossy(&fs::read(&path)?).into_owned();
            let has = |start: &str| script.lines().any(|line| line.starts_with(start));
            let run = |suffix, drive| SuiteTest {
                id: id.clone(),
                suffix,
                groups: vec![group.into()],
                drive,
            };
            if group == ZONED_GROUP {
                tests.push(run("", ZONED_DRIVE));
                continue;
            }
            tests.push(run("", ORDINARY_DRIVE));
            if has("test_device()") && has("CAN_BE_ZONED=1") {
                tests.push(run("@zoned", ZONED_DRIVE));
            }
        }
        Ok(tests)
    }

    fn default_groups(&self) -> &'static [&'static str] {
        &["block", "nvme", ZONED_GROUP]
    }

    fn drives(&self) -> Vec<(View, NewImage)> {
        [View::Ftl, View::Zoned]
            .map(|view| (view, NewImage::default()))
            .into()
    }

    fn check_kernel(&self, kernel: &Kernel, tests: &[SuiteTest]) -> Result<()> {
        if tests.iter().any(|test| test.drive == ZONED_DRIVE) {
            kernel.require(&["BLK_DEV_ZONED"], "for the tests on a zoned drive")?;
        }
        Ok(())
    }

    fn script(&self) -> String {
        include_str!("blktests.sh").into()
    }

    /// A test has several results if it runs under several conditions, such as transports. It has
    /// failed if any has, and is skipped only if all are.
    fn judge(&self, id: &str, output: &str) -> Option<SuiteResult> {
        let results = results_in(id, output);
        let with_status = |status| results.iter().filter(move |result| result.status == status);
        if let Some(failed) = with_status("failed").next() {
            let remark = failed.remarks.first().copied().unwrap_or("it failed");
            let is_diff = remark.starts_with("--- ");
            let reason = if is_diff {
                "its output differs"
            } else {
                remark
            };
            return Some(SuiteResult::Failed(reason.trim_end_matches(':').into()));
        }
        if with_status("passed").next().is_some() {
            return Some(SuiteResult::Passed);
        }
        with_status("not run").next()?;
        let mut reasons = Vec::new();
        for remark in with_status("not run").flat_map(|result| &result.remarks) {
            if !reasons.contains(remark) {
                reasons.push(*remark);
            }
        }
        Some(SuiteResult::Skipped(reasons.join("; ")))
    }
}

/// One line of blktests' such as `nvme/006 (tr=loop) (create a target)  [passed]`, and the indented
/// lines below it.
struct Printed<'a> {
    status: &'a str,
    remarks: Vec<&'a str>,
}

/// Returns what `output` says about the test `id`, or about its whole group.
fn results_in<'a>(id: &str, output: &'a str) -> Vec<Printed<'a>> {
    let whole_group = format!("{}/***", id.split('/').next().unwrap_or(id));
    let mut results: Vec<Printed> = Vec::new();
    let mut is_below_result = false;
    for line in output.lines() {
        if let Some(remark) = line.strip_prefix("    ") {
            // A measurement is printed as `runtime  1.0s  ...  1.1s`.
            let is_measurement = remark.contains("  ...");
            if let Some(result) = results
                .last_mut()
                .filter(|_| is_below_result && !is_measurement)
            {
                result.remarks.push(remark.trim());
            }
            continue;
        }
        let subject = line.split(' ').next().unwrap_or(line);
        let status = line
            .trim_end()
            .strip_suffix(']')
            .and_then(|line| line.rsplit_once(" ["));
        let status = status.filter(|_| subject == id || subject == whole_group);
        is_below_result = status.is_some();
        results.extend(status.map(|(_, status)| Printed {
            status,
            remarks: Vec::new(),
        }));
    }
    results
}

#[cfg(test)]
mod tests {
    use super::SuiteResult::*;
    use super::*;

    #[test]
    fn the_gravest_result_counts_and_comes_with_its_reason() {
        let passed =
            "a/001 (x=1) (does a)\na/001 (x=1) (does a)   [passed]\n    runtime    ...  1s\n";
        let skipped = "a/001 => nvme0n1 (does a)  [not run]\n    no fio\n    no [null_blk]\n";
        let failed = "a/001 (x=2) (does a)   [failed]\n    runtime    ...  1s\n";
        for (output, result) in [
            (format!("{skipped}{passed}"), Some(Passed)),
            (
                skipped.repeat(2),
                Some(Skipped("no fio; no [null_blk]".into())),
            ),
            (
                "a/***   [not run]\n    no root\n".into(),
                Some(Skipped("no root".into())),
            ),
            (
                format!("{passed}{failed}    --- tests/a/001.out\n    +++ results/a/001.out.bad\n"),
                Some(Failed("its output differs".into())),
            ),
            (
                format!("{failed}    something found in dmesg:\n    [ 1.0] BUG: x\n"),
                Some(Failed("something found in dmesg".into())),
            ),
            // A test that has only begun has no result, and nor has another test's line.
            ("a/001 (does a)\n".into(), None),
            (passed.replace("a/001", "a/0011"), None),
        ] {
            assert_eq!(Blktests.judge("a/001", &output), result, "{output}");
        }
    }
}
