//! Runs the tests of `ocssd test` in the harness's guests, and reports on them.
//!
//! There are two kinds of test. A *scenario* (scenario/) is a directory with some drives and a
//! script for each boot. A *suite* (suite/) is a user's own checkout of blktests or xfstests. Both
//! are [`Tests`], which a [`Schedule`] runs on several threads. Each test gives a [`Report`], and a
//! [`Baseline`] says which failures are known.

mod baseline;
mod junit;
mod overrides;
mod report;
mod scenario;
mod schedule;
mod suite;

pub use baseline::Baseline;
pub use junit::write_junit;
pub use overrides::Overrides;
pub use report::{Cause, Report, Tally, Verdict};
pub use scenario::{Catalog, Scenario, ScenarioRunner, Unmet};
pub use schedule::{Schedule, Tests};
pub use suite::{Checkout, Suite, SuiteOptions, SuiteRunner};
