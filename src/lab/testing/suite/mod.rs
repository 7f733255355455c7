//! Runs a user's own checkout of an outside test *suite*, blktests or xfstests. ocssd has none of a
//! suite's code. It knows how the suite lists its tests, which drives and configuration it needs,
//! and how it prints a result.
//!
//! All that differs between the suites is behind the trait `Framework`, of which blktests.rs and
//! xfstests.rs each have one. checkout.rs finds the tests that a user names, and runner.rs runs
//! them in guests.

mod blktests;
mod checkout;
mod framework;
mod place;
mod runner;
mod test_run;
mod xfstests;

pub use checkout::{Checkout, Suite, SuiteOptions};
pub use runner::SuiteRunner;
