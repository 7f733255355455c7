//! An Open-Channel SSD emulator.

#[doc(hidden)]
pub mod cli;

mod buffers;
mod harness;
mod image;
mod input;
mod nand;
mod profile;
mod throttle;
mod time;

pub use time::{Time, Timing};
