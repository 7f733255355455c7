//! The tools that experiment with a drive, as opposed to the layers below, which are the drive.
//! Each serves one or more commands of `ocssd`, and none is part of the library's API.
//!
//! - `harness` boots Linux guests in QEMU on emulated drives, and `testing` runs tests in them.
//! - `parallel` divides such work among threads and machines.
//! - `launch_line` makes a drive from the command line of another emulator, such as FEMU.
//! - `campaign` looks for lost data under random faults, and `playback` repeats a recorded trace.
//! - `bench` and `papers` are the benchmarks, `simulate` runs a block trace on the built-in FTL,
//!   and `calibrate` fits a profile (the description of a kind of drive) to a real drive. They
//!   share the load generator in `load`, and print their results through `report`.
//! - `raw_disk` and `disk_file` move disks into and out of a drive, through `untimed`, which reads
//!   and writes a drive with its timing off.
//! - `control_client` talks to the control socket of a running `ocssd serve`.
//! - `apps` holds the bundled apps, which are WebAssembly programs that run inside a drive.

pub mod apps;
pub mod bench;
pub mod calibrate;
pub mod campaign;
pub mod control_client;
pub mod disk_file;
pub mod harness;
pub mod launch_line;
pub mod load;
pub mod papers;
pub mod parallel;
pub mod playback;
pub mod raw_disk;
pub mod report;
pub mod simulate;
pub mod testing;
pub mod untimed;
