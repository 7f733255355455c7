//! What ocssd must know about a test suite in order to run it.

use std::path::Path;

use anyhow::Result;

use crate::lab::harness::{Kernel, NewImage};
use crate::media::nand::View;

/// One run of one of a suite's tests.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SuiteTest {
    /// The suite's own name for the test, such as `block/004`.
    pub id: String,
    /// What follows `id` in our name for this run, if the test has another run too.
    pub suffix: &'static str,
    /// The groups that the test is in, by which a user can name it.
    pub groups: Vec<String>,
    /// The index of the drive that the test is given.
    pub drive: usize,
}

impl SuiteTest {
    pub fn name(&self) -> String {
        format!("{}{}", self.id, self.suffix)
    }
}

/// What a suite has said about one test.
#[derive(Debug, PartialEq, Eq)]
pub enum SuiteResult {
    Passed,
    Failed(String),
    Skipped(String),
}

/// One kind of suite.
pub trait Framework: Sync {
    /// Returns the suite's name, as `--suite` takes it.
    fn name(&self) -> &'static str;

    /// Returns every test in `checkout`, or fails if that is no built checkout of this suite.
    fn list(&self, checkout: &Path) -> Result<Vec<SuiteTest>>;

    /// Returns the groups that run if the user names none.
    fn default_groups(&self) -> &'static [&'static str];

    /// Returns the drives that each guest gets.
    fn drives(&self) -> Vec<(View, NewImage)>;

    /// Fails if `kernel` lacks an option without which `tests` could only be skipped, or would not
    /// reach their drives.
    fn check_kernel(&self, kernel: &Kernel, tests: &[SuiteTest]) -> Result<()>;

    /// Returns the shell text that defines the functions `prepare` and `run_test` for guest.sh.
    fn script(&self) -> String;

    /// Returns the result in the `output` of the test `id`, or `None` if there is none.
    fn judge(&self, id: &str, output: &str) -> Option<SuiteResult>;
}
