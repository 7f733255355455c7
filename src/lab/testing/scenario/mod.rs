//! Scenarios, which docs/guides/scenarios.md describes. A *scenario* is a test that creates some
//! drives, and boots a guest on them one or more times, each time with a script.
//!
//! A scenario is a directory with a *manifest*, scenario.toml. catalog.rs finds the directories,
//! and manifest.rs reads one. If the manifest has lists of values, matrix.rs makes a *variant* of
//! the scenario for each combination. runner.rs runs them.

mod catalog;
mod choices;
mod manifest;
mod matrix;
mod plans;
mod runner;
mod variant;

pub use catalog::Catalog;
pub use runner::{ScenarioRunner, Unmet};
pub use variant::Scenario;
