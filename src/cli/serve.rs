//! `ocssd serve`

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

use super::drive_options::{DriveOptions, View};
use crate::daemon;
use crate::nvme::{self, Controller};

/// Serve a drive to QEMU, until SIGINT or SIGTERM
#[derive(clap::Args)]
#[command(after_help = "Example:\n  ocssd serve drive.img --nvme drive.sock")]
pub struct Args {
    /// The drive's image
    image: PathBuf,
    /// Be an NVMe controller on this vfio-user socket
    #[arg(long, value_name = "SOCKET")]
    nvme: PathBuf,
    #[command(flatten)]
    drive: DriveOptions,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let nand = args.drive.open(&args.image)?;
    let namespace = match args.drive.view.unwrap_or(View::OpenChannel) {
        View::OpenChannel => nvme::open_channel(nand),
    };
    // Linux ignores a second drive with the same serial number, and clones differ only in name.
    let serial = crc32fast::hash(args.image.canonicalize()?.as_os_str().as_bytes());
    daemon::serve_nvme(Controller::new(namespace, serial), &args.nvme)?;
    Ok(ExitCode::SUCCESS)
}
