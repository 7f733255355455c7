//! `ocssd qemu-args`

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};

use crate::harness::{Attach, Memory, attach_args};

/// Print the arguments that plug a served drive into your own QEMU
///
/// They include the guest's memory, which the daemon must be able to map, so give QEMU no -m of
/// your own.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("sockets").required(true).multiple(true))]
#[command(after_help = "Examples:
  qemu-system-x86_64 -machine q35 $(ocssd qemu-args --nvme drive.sock) -drive file=system.qcow2
  ocssd qemu-args --blk a.sock --blk b.sock --memory 2G --quoted")]
pub struct Args {
    /// The socket of `serve --nvme`; repeat it for more drives
    #[arg(long, value_name = "SOCKET", group = "sockets")]
    nvme: Vec<PathBuf>,

    /// The socket of `serve --blk`; repeat it for more drives
    #[arg(long, value_name = "SOCKET", group = "sockets")]
    blk: Vec<PathBuf>,

    /// The guest's memory
    #[arg(long, value_name = "SIZE", default_value_t)]
    memory: Memory,

    /// Quote them, for pasting into a shell or a script
    #[arg(long)]
    quoted: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let nvme = args.nvme.iter().map(|path| (Attach::Nvme, path.as_path()));
    let blk = args.blk.iter().map(|path| (Attach::Blk, path.as_path()));
    let words = attach_args(args.memory, nvme.chain(blk))?;
    if args.quoted {
        println!("{}", shlex::try_join(words.iter().map(String::as_str))?);
    } else {
        let is_special = |c: char| c.is_whitespace() || "*?[".contains(c);
        ensure!(
            !words.iter().any(|word| word.contains(is_special)),
            "a shell would split or expand the socket's path: choose one without spaces and \
             wildcards, or add --quoted and pass the result to eval"
        );
        println!("{}", words.join(" "));
    }
    Ok(ExitCode::SUCCESS)
}
