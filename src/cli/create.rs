//! `ocssd create`

use std::path::PathBuf;
use std::process::ExitCode;

use indicatif::DecimalBytes;

use crate::image::Existing;
use crate::nand::{ChunkState, Nand};
use crate::profile::{self, Profile, SECTOR_BYTES, Spec, pblk};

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
    /// The Open-Channel specification, instead of the profile's
    #[arg(long, value_name = "1.2|2.0")]
    spec: Option<Spec>,
    /// Change one key of the profile; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Decides which blocks are bad and which cells are weak
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
}

pub fn run(mut args: Args) -> anyhow::Result<ExitCode> {
    args.set
        .extend(args.spec.map(|spec| format!("spec={spec}")));
    let profile = Profile::load(&args.profile, &args.set)?;
    let nand = Nand::create(
        &args.image,
        Existing::replace_if(args.force),
        &profile,
        args.seed,
    )?;

    let geometry = profile.geometry;
    let good_chunks = |line: u32| {
        let chunks = nand.chunks()[line as usize..]
            .iter()
            .step_by(geometry.chunks as usize);
        chunks
            .filter(|chunk| chunk.state != ChunkState::Offline)
            .count()
    };
    for reason in pblk::objections(&profile, good_chunks) {
        log::warn!("pblk cannot use this drive: {reason}");
    }
    println!(
        "{}: OCSSD {}, {} ({} groups x {} PUs x {} chunks x {} sectors), {} factory bad chunks",
        args.image.display(),
        profile.spec,
        DecimalBytes(geometry.total_sectors() * SECTOR_BYTES as u64),
        geometry.groups,
        geometry.pus,
        geometry.chunks,
        geometry.sectors,
        nand.chunks()
            .iter()
            .filter(|chunk| chunk.is_factory_bad())
            .count(),
    );
    Ok(ExitCode::SUCCESS)
}
