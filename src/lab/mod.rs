//! The laboratory: guests, campaigns, benchmarks and the tools for traces.

pub mod bench;
pub mod campaign;
pub mod harness;
pub mod playback;
pub mod report;
