//! `ocssd setup`, which fetches and builds QEMU and the guests ahead of their first use. It lets a
//! user or a CI job pay that cost, which is minutes, at a time of their choosing.

use std::process::ExitCode;

use anyhow::Result;

use crate::lab::harness::{
    Attach, Guest, Package, Platform, PlatformOptions, forget_kernel, interrupt, oldest_qemu,
};

/// Fetch and build QEMU and the guests, which is needed only once
///
/// Without --guest, this sets up the guests lightnvm and current. `vm` and `test` set up whatever
/// they lack by themselves. The results are kept in $XDG_CACHE_HOME/ocssd. Set OCSSD_MIRROR to
/// choose a Debian mirror.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ocssd setup
  ocssd setup --guest current --attach blk
  ocssd setup --print-qemu
  ocssd setup --print-config > ocssd.config")]
#[command(mut_arg("guest", |guest| guest.help("Set up only this guest")))]
pub struct Args {
    /// The kind of drive that QEMU must support; for blk, an older QEMU will do
    #[arg(long, value_enum, default_value_t)]
    attach: Attach,

    /// Also build a root disk for the guest with these Debian packages
    #[arg(
        long,
        value_name = "PACKAGE",
        value_delimiter = ',',
        requires = "guest"
    )]
    with: Vec<Package>,

    /// Fetch or build the guest's kernel again, to get the newest that Debian has
    #[arg(long, requires = "guest", conflicts_with = "kernel")]
    refresh: bool,

    /// Set up nothing, and print the options that a current kernel needs, or those of the kernel of
    /// --guest
    #[arg(long, conflicts_with_all = ["print_qemu", "print_oldest_qemu", "refresh"])]
    print_config: bool,

    /// Set up only QEMU, and print the path of the one that will be used
    #[arg(long)]
    print_qemu: bool,

    /// Fetch only Debian 12's QEMU 7.2, the oldest that runs the virtio disk, and print its path
    #[arg(long, conflicts_with_all = ["guest", "attach", "print_qemu"])]
    print_oldest_qemu: bool,

    #[command(flatten)]
    platform: PlatformOptions,
}

pub fn run(args: Args) -> Result<ExitCode> {
    // Ctrl-C makes this closure fail, and ends the process only once the closure has cleaned up.
    interrupt::deferring(|| {
        if args.print_config {
            print!(
                "{}",
                args.platform
                    .guest
                    .unwrap_or(Guest::Latest)
                    .config_fragment()
            );
            return Ok(ExitCode::SUCCESS);
        }
        if args.print_oldest_qemu {
            println!("{}", oldest_qemu()?.program.display());
            return Ok(ExitCode::SUCCESS);
        }
        if args.print_qemu {
            let qemu = args.platform.provide_qemu(args.attach)?;
            println!("{}", qemu.program.display());
            return Ok(ExitCode::SUCCESS);
        }
        let guests = match &args.platform.guest {
            Some(guest) => std::slice::from_ref(guest),
            None => &Guest::USUAL,
        };
        for &guest in guests {
            if args.refresh {
                forget_kernel(guest)?;
            }
            // A platform is a QEMU with a guest to boot. What is missing is fetched or built.
            let platform = Platform::prepare(&args.platform, guest, args.attach, &args.with)?;
            let (program, version) = (platform.qemu.program.display(), platform.qemu.version);
            let accel = if platform.kvm { "KVM" } else { "TCG" };
            println!("guest {guest} is ready");
            println!("  kernel  {}", platform.kernel.image.display());
            println!("  QEMU    {program} ({version}, {accel})");
        }
        Ok(ExitCode::SUCCESS)
    })
}
