//! `ocssd import`

use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use indicatif::DecimalBytes;

use super::{disk_choice, progress};
use crate::base::time::Time;
use crate::base::units::Nsid;
use crate::drive::{Drive, Startup};
use crate::lab::harness::interrupt;
use crate::lab::raw_disk;
use crate::lab::untimed::Untimed;
use crate::media::image::{self, Access};
use crate::media::nand::{Nand, View};
use crate::store::ftl;

/// Copy a raw disk to the start of a drive's FTL view; blocks of zeros take up no room
#[derive(clap::Args)]
#[command(after_help = "Example:\n  ocssd import drive.img disk.raw")]
pub struct Args {
    /// The drive; it must not be in use
    image: PathBuf,
    /// A raw disk image, or a block device
    raw: PathBuf,
    /// The namespace to fill, if the drive has several disks
    #[arg(long, value_name = "N")]
    namespace: Option<Nsid>,
    /// Go ahead even if the drive was written in another view, which destroys that data
    #[arg(long)]
    force: bool,
}

/// The file and its length.
fn open_raw(path: &Path) -> Result<(File, u64)> {
    let kind = path.metadata()?.file_type();
    ensure!(
        kind.is_file() || kind.is_block_device(),
        "its size must be known beforehand, so name a file or a block device"
    );
    let (mut file, mut head) = (File::open(path)?, [0; 8]);
    file.read_at(&mut head, 0)?;
    match head {
        image::MAGIC => bail!("it is a drive, not a raw disk; `ocssd export` makes one of it"),
        [b'Q', b'F', b'I', 0xfb, ..] => bail!("it is qcow2; use `qemu-img convert -O raw` first"),
        _ => {}
    }
    let bytes = file.seek(SeekFrom::End(0))?;
    Ok((file, bytes))
}

pub fn run(args: Args) -> Result<ExitCode> {
    let (image, name) = (args.image.display(), args.raw.display());
    let nand = Nand::open(&args.image, Access::Write)?;
    let (raw, bytes) = open_raw(&args.raw).with_context(|| format!("cannot import {name}"))?;
    let disk = disk_choice::choose(&nand, args.namespace, Some(View::Ftl))?;
    if let Some(writer) = disk_choice::other_writer(&nand).filter(|_| !args.force) {
        bail!("{writer} has written {image}; pass --force to destroy that");
    }
    let capacity =
        ftl::bytes_of(&nand, &disk).with_context(|| format!("the FTL cannot use {image}"))?;
    ensure!(
        bytes <= capacity,
        "{name} has {bytes} bytes and does not fit into the {capacity} of {image}; make a drive \
         with `ocssd create --size {}M`",
        bytes.div_ceil(1 << 20)
    );

    let mut drive = Drive::start(nand, Startup::disk(disk.nsid))?;
    let stored = interrupt::deferring(|| {
        let (bar, mut disk) = (
            progress::of_bytes(bytes)?,
            Untimed::new(&mut drive, Time::ZERO),
        );
        let stored = raw_disk::import(&raw, bytes, &mut disk, |done| bar.set_position(done));
        let stopped = disk.drive.stop(Time::ZERO);
        (stored.and_then(|stored| Ok(stopped.map(|()| stored)?)))
            .with_context(|| format!("{image} has only a part of {name}"))
    })?;
    let (bytes, stored) = (DecimalBytes(bytes), DecimalBytes(stored));
    println!("{image}: imported {bytes}, of which {stored} are not zeros");
    Ok(ExitCode::SUCCESS)
}
