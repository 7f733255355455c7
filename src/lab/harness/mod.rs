//! The harness, which runs real Linux guests in QEMU on emulated drives. It builds QEMU and the
//! guests, boots them, and judges the outcome. `ocssd setup`, `vm` and `test` are built on it, and
//! so are the campaigns and benchmarks that need a guest.
//!
//! There are two main ideas. A [`Platform`] is what a guest runs on: a QEMU, a [`Kernel`] and the
//! guest's programs. A [`Boot`] describes one run of a guest, and running it gives an [`Outcome`].
//!
//! Each drive is served by a child process that runs `ocssd serve`, so a test can kill it. The
//! guest's part of the harness is the shell code under images/guest.

mod attach;
mod boot;
mod cache;
mod channel;
mod clock;
mod console;
mod debugging;
mod directories;
mod drive;
mod exchange;
mod fingerprint;
mod free_space;
mod guest;
mod initramfs;
pub mod interrupt;
mod kernel;
mod log_file;
mod memory;
mod outcome;
mod own_system;
mod platform;
mod prepare;
mod process;
mod qemu;
mod qemu_args;
mod qemu_version;
mod recipe;
mod root_disk;
mod run;
mod share;
mod stale_code;
pub mod this_program;

pub use attach::Attach;
pub use boot::{Boot, CONSOLE_LOG, OUTPUT_LOG, Task};
pub use console::without_time;
pub use debugging::Debugging;
pub use directories::{copy_directory, numbered_directory, scratch_dir, scratch_dir_in};
pub use drive::{Drive, NewImage, serial_number};
pub use exchange::{CopyOut, Exchange};
pub use guest::Guest;
pub use initramfs::GuestFiles;
pub use kernel::{Kernel, KernelOption, UnusableKernel, build_tree};
pub use log_file::read_log;
pub use memory::Memory;
pub use outcome::{Ending, Outcome, Warning, and_more, kernel_report};
pub use own_system::{BootDisk, Initrd, OwnSystem};
pub use platform::{Platform, PlatformOptions, forget_kernel, oldest_qemu};
pub use process::{Process, run_tool};
pub use qemu_args::{Plug, Reconnect, attach_args, option_value, snapshot_disk_args};
pub use root_disk::{Package, RootDisk};
pub use run::{Turn, Waiting};
pub use share::Share;
pub use stale_code::VIRTIO_DISK_WARNING;
