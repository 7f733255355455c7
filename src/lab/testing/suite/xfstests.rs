//! What ocssd knows about xfstests, the test suite of Linux's file systems.
//!
//! A test is the script `tests/DIRECTORY/NNN`, and `make` lists each directory's tests with their
//! groups in `group.list`. A file system has the tests of `generic` and of its own directory.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use clap::ValueEnum;

use super::framework::{Framework, SuiteResult, SuiteTest};
use crate::lab::harness::{Kernel, NewImage};
use crate::media::nand::View;

/// The `geometry.chunks` of the three drives: `TEST_DEV`, `SCRATCH_DEV` and `LOGWRITES_DEV`. Each
/// 32 of them make 1 GiB of NAND.
const CHUNKS: [u32; 3] = [192, 192, 96];

/// The file systems that the guests have the tools for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum FileSystem {
    #[default]
    Ext4,
    Xfs,
    Btrfs,
    F2fs,
}

impl FileSystem {
    fn name(self) -> &'static str {
        match self {
            Self::Ext4 => "ext4",
            Self::Xfs => "xfs",
            Self::Btrfs => "btrfs",
            Self::F2fs => "f2fs",
        }
    }
}

pub struct Xfstests(pub FileSystem);

impl Framework for Xfstests {
    fn name(&self) -> &'static str {
        "xfstests"
    }

    fn list(&self, checkout: &Path) -> Result<Vec<SuiteTest>> {
        let mut tests = Vec::new();
        for directory in ["generic", self.0.name()] {
            let path = checkout.join("tests").join(directory);
            if directory != "generic" && !path.exists() {
                continue;
            }
            let list = fs::read_to_string(path.join("group.list")).with_context(|| {
                let name = checkout.display();
                format!("{name} has no tests/{directory}/group.list; run `make` there first")
            })?;
            for line in list.lines() {
                let mut words = line.split('#').next().unwrap_or(line).split_whitespace();
                let Some(number) = words.next() else {
                    continue;
                };
                // As for xfstests itself, `generic/quick` is the group `quick` of one directory.
                let mut groups = vec![directory.to_owned()];
                groups
                    .extend(words.flat_map(|group| [group.into(), format!("{directory}/{group}")]));
                tests.push(SuiteTest {
                    id: format!("{directory}/{number}"),
                    suffix: "",
                    groups,
                    drive: 0,
                });
            }
        }
        Ok(tests)
    }

    fn default_groups(&self) -> &'static [&'static str] {
        &["quick"]
    }

    fn drives(&self) -> Vec<(View, NewImage)> {
        let image = |chunks| NewImage {
            settings: vec![format!("geometry.chunks={chunks}")],
            ..NewImage::default()
        };
        CHUNKS.map(|chunks| (View::Ftl, image(chunks))).into()
    }

    fn check_kernel(&self, kernel: &Kernel, _: &[SuiteTest]) -> Result<()> {
        let option = format!("{}_FS", self.0.name().to_uppercase());
        kernel.require(&[option], "for the file system under test")
    }

    fn script(&self) -> String {
        format!(
            "filesystem={}\n{}",
            self.0.name(),
            include_str!("xfstests.sh")
        )
    }

    fn judge(&self, id: &str, output: &str) -> Option<SuiteResult> {
        let is_in_summary = |heading: &str| {
            let mut lists = output.lines().filter_map(|line| line.strip_prefix(heading));
            lists.any(|list| list.split_whitespace().any(|name| name == id))
        };
        // The test's own line has its name, and then its time or what became of it.
        let mut own_lines = output.lines().filter_map(|line| line.strip_prefix(id));
        let remark = own_lines
            .find(|rest| rest.starts_with([' ', '\t']))
            .unwrap_or("");
        if is_in_summary("Failures:") {
            // The line may give the last run's time before `...`, and names a file after `(see`.
            let remark = remark.rsplit(" ... ").next().unwrap_or(remark);
            let remark = remark.split("(see ").next().unwrap_or(remark);
            let reason = remark.trim_matches([' ', '\t', '-']);
            let reason = if reason.is_empty() {
                "it failed"
            } else {
                reason
            };
            Some(SuiteResult::Failed(reason.into()))
        } else if is_in_summary("Not run:") {
            let reason = remark.rsplit("[not run]").next().unwrap_or(remark);
            Some(SuiteResult::Skipped(reason.trim().into()))
        } else {
            let has_passed = is_in_summary("Ran:")
                && output.lines().any(|line| line.starts_with("Passed all "))
                && !output.lines().any(|line| line == "Interrupted!");
            has_passed.then_some(SuiteResult::Passed)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::SuiteResult::*;
    use super::*;

    #[test]
    fn the_summary_decides_and_the_tests_own_line_gives_the_reason() {
        let passed = "Ran: g/001\nPassed all 1 tests\n";
        for (output, result) in [
            (format!("g/001    3s\n{passed}"), Some(Passed)),
            (
                "g/001    [not run] no dax\nRan: g/001\nNot run: g/001\nPassed all 1 tests\n".into(),
                Some(Skipped("no dax".into())),
            ),
            (
                "g/001  2s ... - output mismatch (see /r/g/001.out.bad)\nRan: g/001\nFailures: g/001\n".into(),
                Some(Failed("output mismatch".into())),
            ),
            // xfstests says that all have passed even if it was stopped, or has run none.
            ("g/001 \nRan: g/001\nInterrupted!\nPassed all 1 tests\n".into(), None),
            ("Passed all 0 tests\n".into(), None),
        ] {
            let xfstests = Xfstests(FileSystem::Ext4);
            assert_eq!(xfstests.judge("g/001", &output), result, "{output}");
        }
    }
}
