//! `ocssd create`

use std::path::PathBuf;
use std::process::ExitCode;

use super::profile_changes::ProfileChanges;
use super::sizes::Sizes;
use crate::media::image::Existing;
use crate::media::nand::{ChunkState, Nand};
use crate::media::profile::{self, pblk};

/// Make a new drive
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ocssd create drive.img
  ocssd create drive.img --profile strict --set geometry.chunks=128 --seed 7")]
pub struct Args {
    /// The image file to make
    image: PathBuf,
    /// A built-in profile (see `ocssd profiles`) or a TOML file
    #[arg(long, value_name = "NAME|FILE", default_value = profile::DEFAULT)]
    profile: String,
    #[command(flatten)]
    changes: ProfileChanges,
    /// Decides which blocks are bad and which cells are weak
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let profile = args.changes.apply_to(&args.profile)?;
    let existing = Existing::replace_if(args.force);
    let nand = Nand::create(&args.image, existing, &profile, args.seed)?;

    let geometry = profile.geometry;
    let good_chunks = |line: u32| {
        let onwards = nand.chunks()[line as usize..].iter();
        let in_line = onwards.step_by(geometry.chunks as usize);
        in_line.filter(|it| it.state != ChunkState::Offline).count()
    };
    for reason in pblk::objections(&profile, good_chunks) {
        log::warn!("pblk cannot use this drive: {reason}");
    }
    if let Some(warning) = pblk::window_loss(&profile) {
        log::warn!("{warning}");
    }
    let factory_bad = nand.chunks().iter().filter(|chunk| chunk.is_factory_bad());
    println!(
        "{}: OCSSD {}, {} ({} groups x {} PUs x {} chunks x {} sectors, {} planes), \
         {} factory bad chunks",
        args.image.display(),
        profile.spec,
        Sizes::of(&nand),
        geometry.groups,
        geometry.pus,
        geometry.chunks,
        geometry.sectors,
        geometry.planes,
        factory_bad.count(),
    );
    Ok(ExitCode::SUCCESS)
}
