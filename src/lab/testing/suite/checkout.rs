//! The value of `--suite`, and the tests in that checkout which the user's words stand for.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Result, bail, ensure};

use super::blktests::Blktests;
use super::framework::{Framework, SuiteTest};
use super::xfstests::{FileSystem, Xfstests};
use crate::base::input;
use crate::lab::harness::Task;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum SuiteKind {
    Blktests,
    Xfstests,
}

/// A suite's name, and the directory of the user's checkout of it.
#[derive(Clone, Debug)]
pub struct Checkout {
    kind: SuiteKind,
    directory: PathBuf,
}

impl FromStr for Checkout {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (kind, directory) = match text.split_once('=') {
            Some(("blktests", directory)) if !directory.is_empty() => {
                (SuiteKind::Blktests, directory)
            }
            Some(("xfstests", directory)) if !directory.is_empty() => {
                (SuiteKind::Xfstests, directory)
            }
            _ => return Err("write blktests=DIR or xfstests=DIR, with your checkout's directory"),
        };
        // Most shells leave a tilde alone if it does not begin a word.
        let directory = match (Path::new(directory).strip_prefix("~"), std::env::home_dir()) {
            (Ok(rest), Some(home)) => home.join(rest),
            _ => directory.into(),
        };
        Ok(Self { kind, directory })
    }
}

/// The options of `ocssd test` that only a suite takes.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct SuiteOptions {
    /// The file system that xfstests runs on [default: ext4]
    #[arg(long, value_enum, requires = "suite")]
    filesystem: Option<FileSystem>,

    /// Leave out this group or test of the suite; may be repeated
    #[arg(long, value_name = "NAME", value_delimiter = ',', requires = "suite")]
    exclude: Vec<String>,

    /// Add the lines of this file to the configuration that the suite is given
    #[arg(long, value_name = "FILE", requires = "suite")]
    suite_config: Option<PathBuf>,
}

/// A checkout of a suite, with the tests that are to run.
pub struct Suite {
    pub(super) framework: Box<dyn Framework>,
    pub(super) directory: PathBuf,
    pub tests: Vec<SuiteTest>,
    /// The names of all the checkout's tests, whether or not they are to run.
    pub all_names: Vec<String>,
    /// The user's lines for the suite's configuration.
    pub(super) config: String,
}

impl Suite {
    /// Opens the `checkout`, and picks the tests that `names` stand for. A name is that of a test or
    /// of a group, and no name at all stands for the suite's usual groups.
    pub fn open(checkout: &Checkout, names: &[String], options: &SuiteOptions) -> Result<Self> {
        let framework: Box<dyn Framework> = match (checkout.kind, options.filesystem) {
            (SuiteKind::Blktests, None) => Box::new(Blktests),
            (SuiteKind::Blktests, Some(_)) => bail!("--filesystem is for xfstests; leave it out"),
            (SuiteKind::Xfstests, chosen) => Box::new(Xfstests(chosen.unwrap_or_default())),
        };
        let directory = checkout.directory.clone();
        ensure!(
            directory.join("check").is_file() && directory.join("tests").is_dir(),
            "{} is no checkout of {}, which has the script `check` and the directory `tests`",
            directory.display(),
            framework.name()
        );
        let all = framework.list(&directory)?;
        let mut names = Vec::from_iter(names.iter().map(|name| plain_name(name)));
        let excluded = Vec::from_iter(options.exclude.iter().map(|name| plain_name(name)));
        for name in names.iter().chain(&excluded) {
            check_known(name, &all, framework.name())?;
        }
        if names.is_empty() {
            names.extend(framework.default_groups());
        }
        let is_among = |test, names: &[&str]| names.iter().any(|name| is_called(test, name));
        let tests = all
            .iter()
            .filter(|test| is_among(test, &names) && !is_among(test, &excluded));
        let tests = Vec::from_iter(tests.cloned());
        ensure!(
            !tests.is_empty(),
            "{} has no test to run in {}; name other groups or tests",
            directory.display(),
            names.join(", ")
        );
        let config = options.suite_config.as_deref().map(Task::read_text);
        Ok(Self {
            config: config.transpose()?.unwrap_or_default(),
            all_names: all.iter().map(SuiteTest::name).collect(),
            framework,
            directory,
            tests,
        })
    }

    pub fn name(&self) -> &'static str {
        self.framework.name()
    }
}

/// Returns a name without what a shell's completion adds to it in a checkout.
fn plain_name(name: &str) -> &str {
    name.trim_start_matches("tests/").trim_end_matches('/')
}

/// True if `name` stands for `test`, or for a group that it is in.
fn is_called(test: &SuiteTest, name: &str) -> bool {
    test.id == name || test.name() == name || test.groups.iter().any(|group| group == name)
}

/// Fails unless `name` stands for one of `all` the tests of the `suite`.
fn check_known(name: &str, all: &[SuiteTest], suite: &str) -> Result<()> {
    if all.iter().any(|test| is_called(test, name)) {
        return Ok(());
    }
    let groups = all.iter().flat_map(|test| &test.groups).map(String::as_str);
    let hint = match input::nearest(name, groups) {
        Some(group) => format!("did you mean `{group}`?"),
        None => "name a group, and --list shows its tests".into(),
    };
    bail!("{suite} has no group or test `{name}` to run here; {hint}")
}
