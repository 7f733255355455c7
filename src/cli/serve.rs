//! `ocssd serve`

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

use super::drive_options::DriveOptions;
use crate::Time;
use crate::daemon;
use crate::disk::Disk;
use crate::ftl::Ftl;
use crate::nand::{Nand, View};
use crate::nvme::{self, Controller};
use crate::transport::vfio_user;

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
    let view = args.drive.view.unwrap_or(View::OpenChannel);
    let nand = args.drive.open(&args.image, view)?;
    let namespace = match view {
        View::OpenChannel => nvme::open_channel(nand),
        View::Ftl => Box::new(nvme::Block::new(start_ftl(nand)?)),
    };
    // Linux ignores a second drive with the same serial number, and clones differ only in name.
    let serial = crc32fast::hash(args.image.canonicalize()?.as_os_str().as_bytes());
    let controller = Controller::new(namespace, serial);
    let options = daemon::Options {
        socket: &args.nvme,
        what: "NVMe over vfio-user",
        exit_on_power_cut: args.drive.exit_on_power_cut,
    };
    daemon::serve(&options, |listener, clock| {
        Ok(vfio_user::Server::new(listener, controller, clock))
    })
}

fn start_ftl(nand: Nand) -> anyhow::Result<Box<dyn Disk>> {
    Ok(Box::new(
        Ftl::open(nand, Time::ZERO).map_err(|refusal| refusal.error)?,
    ))
}
