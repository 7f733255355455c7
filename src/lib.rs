//! An Open-Channel SSD emulator.

#[doc(hidden)]
pub mod cli;
pub mod host;

mod bench;
mod buffers;
mod campaign;
mod chance;
mod control;
mod daemon;
mod disk;
mod faults;
mod ftl;
mod harness;
mod image;
mod input;
mod memory;
mod nand;
mod nvme;
mod playback;
mod profile;
mod report;
mod throttle;
mod time;
mod trace;
mod transport;

pub use input::InputError;
pub use nand::ChunkState;
pub use profile::{ChunkAddr, Profile, SECTOR_BYTES, SectorAddr};
pub use time::{Time, Timing};
