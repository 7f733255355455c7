//! `ocssd check`

use std::path::PathBuf;
use std::process::ExitCode;

use crate::media::image::{Access, Image, Problem};

/// Verify an image's checksums and structure, without changing it
#[derive(clap::Args)]
#[command(
    after_help = "Exits with 0 for a clean image, 1 for a damaged or truncated one, and 2 if it \
cannot be checked.\n\nExample:\n  ocssd check drive.img"
)]
pub struct Args {
    /// The image to check; it must not be in use
    image: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let error = match Image::open(&args.image, Access::Read) {
        Ok(image) => {
            let chunks = image.chunks().len();
            println!("{}: clean, {chunks} chunks", args.image.display());
            return Ok(ExitCode::SUCCESS);
        }
        Err(error) => error,
    };
    match &error.problem {
        Problem::Damaged(findings) if findings.len() > 1 => {
            findings.iter().for_each(|finding| println!("{finding}"));
        }
        Problem::Damaged(_) | Problem::Truncated { .. } => {}
        _ => return Err(error.into()),
    }
    log::error!("{error}");
    Ok(ExitCode::FAILURE)
}
