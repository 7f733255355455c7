//! The options of every subcommand that runs a drive.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::ValueEnum;

use crate::Timing;
use crate::faults::Plan;
use crate::image::Access;
use crate::nand::{Nand, View};

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Drive options")]
pub struct DriveOptions {
    /// What the guest sees [default: open-channel over NVMe, ftl over vhost-user-blk]
    #[arg(long)]
    pub view: Option<View>,
    /// How long the NAND takes: real, off, or a slowdown such as 10x [default: real]
    #[arg(long, value_name = "real|off|<N>x")]
    pub timing: Option<Timing>,
    /// Inject the faults of this plan
    #[arg(long, value_name = "PLAN")]
    pub faults: Option<PathBuf>,
    /// When the drive loses power, end the daemon with status 3, and a guest of `vm` with it
    #[arg(long)]
    pub exit_on_power_cut: bool,
    /// Record every command in this file, for `ocssd trace`
    #[arg(long, value_name = "FILE")]
    pub trace: Option<PathBuf>,
    /// Complete a write or a reset only once it is on the host's disk
    #[arg(long)]
    pub sync: bool,
    /// Use the view even if the image was written through the other, which may destroy its data
    #[arg(long)]
    pub force: bool,
    /// Refuse the guest's writes; for the virtio disk only
    #[arg(long)]
    pub read_only: bool,
}

impl DriveOptions {
    /// The options that were given, as arguments for `ocssd serve`.
    pub fn to_args(&self) -> Vec<OsString> {
        let mut args = Vec::new();
        if let Some(view) = self.view.and_then(|view| view.to_possible_value()) {
            args.push(format!("--view={}", view.get_name()).into());
        }
        if let Some(timing) = self.timing {
            args.push(format!("--timing={timing}").into());
        }
        if let Some(plan) = &self.faults {
            args.extend(["--faults".into(), plan.into()]);
        }
        if self.exit_on_power_cut {
            args.push("--exit-on-power-cut".into());
        }
        if let Some(trace) = &self.trace {
            args.extend(["--trace".into(), trace.into()]);
        }
        if self.sync {
            args.push("--sync".into());
        }
        if self.force {
            args.push("--force".into());
        }
        if self.read_only {
            args.push("--read-only".into());
        }
        args
    }

    /// Opens and locks an image, set up as these options say.
    pub fn open(&self, image: &Path, view: View) -> anyhow::Result<Nand> {
        let mut nand = Nand::open(image, Access::Write)?;
        if !self.force {
            nand.check_view(view)
                .with_context(|| image.display().to_string())?;
        }
        if let Some(plan) = &self.faults {
            nand.add_faults(&Plan::load(plan, nand.geometry())?);
        }
        nand.set_timing(self.timing.unwrap_or_default());
        nand.set_sync(self.sync);
        if let Some(trace) = &self.trace {
            nand.trace_to(trace, view)?;
        }
        Ok(nand)
    }
}
