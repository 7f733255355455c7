//! `ocssd qemu-args`

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use crate::harness::{Attach, Memory, attach_args};

/// Print the arguments that plug a served drive into your own QEMU
///
/// Use them as in `qemu-system-x86_64 $(ocssd qemu-args --nvme SOCKET) ...`. They include the
/// guest's memory, which the daemon must be able to map, so give QEMU no -m of your own.
#[derive(clap::Args)]
pub struct Args {
    /// The socket of `serve --nvme`; repeat it for more drives
    #[arg(long, value_name = "SOCKET", required = true)]
    nvme: Vec<PathBuf>,

    /// The guest's memory
    #[arg(long, value_name = "SIZE", default_value_t)]
    memory: Memory,

    /// Quote them, for pasting into a shell or a script
    #[arg(long)]
    quoted: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let sockets = args.nvme.iter().map(|path| (Attach::Nvme, path.as_path()));
    let words = attach_args(args.memory, sockets)?;
    if args.quoted {
        println!("{}", shlex::try_join(words.iter().map(String::as_str))?);
    } else {
        println!("{}", words.join(" "));
    }
    Ok(ExitCode::SUCCESS)
}
