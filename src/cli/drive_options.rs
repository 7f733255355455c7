//! The options of every subcommand that runs a drive.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use clap::ValueEnum;

use super::disk_choice;
use crate::base::time::{Time, Timing};
use crate::base::units::Nsid;
use crate::drive::{Drive, Startup};
use crate::lab::harness::Attach;
use crate::media::Media;
use crate::media::faults::{Faults, Plan, qemu_nvme};
use crate::media::image::{Access, Preset};
use crate::media::nand::{Namespace, Nand, View};

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Drive options")]
pub struct DriveOptions {
    /// What the guest sees, unless the drive was made with namespaces [default: open-channel over
    /// NVMe, ftl over vhost-user-blk]
    #[arg(long)]
    pub view: Option<View>,
    /// The namespace that the virtio disk is, if the drive has several
    #[arg(long, value_name = "N")]
    pub namespace: Option<Nsid>,
    /// How long the NAND takes: real, off, or a slowdown such as 10x [default: real]
    #[arg(long, value_name = "real|off|<N>x")]
    pub timing: Option<Timing>,
    /// Change a timing or wear key of the profile for this run; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    pub set: Vec<String>,
    /// Inject the faults of this plan
    #[arg(long, value_name = "PLAN")]
    pub faults: Option<PathBuf>,
    /// Set chunk states from a file of qemu-nvme's; they are saved in the image
    #[arg(long, value_name = "FILE")]
    pub chunk_state: Option<PathBuf>,
    /// Fail writes as a file of qemu-nvme's says
    #[arg(long, value_name = "FILE")]
    pub write_fail: Option<PathBuf>,
    /// Fail resets as a file of qemu-nvme's says
    #[arg(long, value_name = "FILE")]
    pub reset_fail: Option<PathBuf>,
    /// When the drive loses power, end the daemon with status 3, and a guest of `vm` with it
    #[arg(long)]
    pub exit_on_power_cut: bool,
    /// Record every command in this file, for `ocssd trace`
    #[arg(long, value_name = "FILE")]
    pub trace: Option<PathBuf>,
    /// Complete a write or a reset only once it is on this machine's disk
    #[arg(long)]
    pub sync: bool,
    /// Use the view even if the image was written through another, which may destroy its data
    #[arg(long)]
    pub force: bool,
    /// Refuse the guest's writes, and change no byte of the image; for the virtio disk only
    #[arg(long)]
    pub read_only: bool,
    /// Keep what the guest writes in memory, and change no byte of the image
    #[arg(long, conflicts_with = "sync")]
    pub in_memory: bool,
    /// Like --in-memory, but written blocks read as zeros; for timing studies of large drives
    #[arg(long, conflicts_with = "sync")]
    pub no_data: bool,
}

impl DriveOptions {
    /// The options that were given, as arguments for `ocssd serve`.
    pub fn to_args(&self) -> Vec<OsString> {
        let mut args = Vec::new();
        if let Some(view) = self.view.and_then(|view| view.to_possible_value()) {
            args.push(format!("--view={}", view.get_name()).into());
        }
        args.extend(
            self.namespace
                .map(|nsid| format!("--namespace={nsid}").into()),
        );
        if let Some(timing) = self.timing {
            args.push(format!("--timing={timing}").into());
        }
        args.extend(self.set.iter().map(|pair| format!("--set={pair}").into()));
        for (option, path) in self.inputs() {
            args.extend([option.into(), path.into()]);
        }
        if let Some(trace) = &self.trace {
            args.extend(["--trace".into(), trace.into()]);
        }
        for (flag, is_given) in [
            ("--exit-on-power-cut", self.exit_on_power_cut),
            ("--sync", self.sync),
            ("--force", self.force),
            ("--read-only", self.read_only),
            ("--in-memory", self.in_memory),
            ("--no-data", self.no_data),
        ] {
            args.extend(is_given.then(|| flag.into()));
        }
        args
    }

    /// Opens and locks an image, and starts its drive as these options say.
    pub fn start(&self, image: &Path, attach: Attach) -> anyhow::Result<Drive> {
        let mut nand = match self.read_only || self.in_memory || self.no_data {
            true => Nand::open_overlaid(image)?,
            false => Nand::open(image, Access::Write)?,
        };
        let startup = self
            .startup(&mut nand, attach)
            .with_context(|| image.display().to_string())?;
        let (plans, presets) = self.read_inputs(&nand)?;
        nand.set_timing(self.timing.unwrap_or_default());
        nand.set_sync(self.sync);
        let mut media = Media::new(nand);
        for plan in &plans {
            media.add_faults(plan);
        }
        if let Some(trace) = &self.trace {
            media.trace_to(trace, startup.view, startup.only)?;
        }
        for remark in media.tune(Time::ZERO, &self.set)? {
            log::warn!("{remark}");
        }
        for preset in presets {
            (media.preset(preset))
                .with_context(|| format!("cannot store the chunk states in {}", image.display()))?;
        }
        Ok(Drive::start(media, startup)?)
    }

    /// That of a drive without a namespace table.
    fn view_on(&self, attach: Attach) -> View {
        self.view.unwrap_or(match attach {
            Attach::Nvme => View::OpenChannel,
            Attach::Blk => View::Ftl,
        })
    }

    fn startup(&self, nand: &mut Nand, attach: Attach) -> anyhow::Result<Startup> {
        let mut startup = Startup {
            drops_data: self.no_data,
            ..Startup::new(self.view_on(attach))
        };
        // A guest's format gives a drive a table, which must not take this way out from it.
        if let (true, Some(view), &[only]) = (self.force, self.view, &nand.namespaces()[..])
            && nand.has_table()
            && only.view != view
        {
            nand.store_namespaces(&[Namespace::new(only.nsid, view, only.pus, nand.profile())])?;
        }
        if if nand.has_table() {
            self.view.is_some()
        } else {
            !self.force
        } {
            nand.check_view(startup.view)?;
        }
        nand.set_view(startup.view);
        match attach {
            Attach::Nvme => ensure!(
                self.namespace.is_none(),
                "an NVMe controller has all the namespaces; use --blk, or leave out --namespace"
            ),
            Attach::Blk => {
                let disk = disk_choice::choose(nand, self.namespace, self.view)?;
                ensure!(
                    disk.view != View::Zoned,
                    "QEMU's vhost-user disk cannot tell a guest of zones; attach the drive over NVMe"
                );
                ensure!(
                    disk.view != View::Kv,
                    "a virtio disk has no keys; attach the drive over NVMe"
                );
                startup.only = nand.has_table().then_some(disk.nsid);
            }
        }
        Ok(startup)
    }

    /// Finds any mistake in the files that the options name, ahead of a daemon that reads them again.
    pub fn check_inputs(&self, image: &Path, attach: Attach) -> anyhow::Result<()> {
        for (option, path) in self.inputs() {
            ensure!(
                path.is_file() || !path.exists(),
                "{} cannot be read twice: give {option} a regular file",
                path.display()
            );
        }
        if self.inputs().next().is_some() || !self.set.is_empty() {
            let mut nand = Nand::open(image, Access::Read)?;
            nand.set_view(self.view_on(attach));
            self.read_inputs(&nand)?;
        }
        Ok(())
    }

    fn inputs(&self) -> impl Iterator<Item = (&str, &PathBuf)> {
        let options = [
            ("--faults", &self.faults),
            ("--chunk-state", &self.chunk_state),
            ("--write-fail", &self.write_fail),
            ("--reset-fail", &self.reset_fail),
        ];
        (options.into_iter()).filter_map(|(option, path)| Some((option, path.as_ref()?)))
    }

    fn read_inputs(&self, nand: &Nand) -> anyhow::Result<(Vec<Plan>, Vec<Preset>)> {
        let (geometry, mut plans, mut presets) = (nand.geometry(), Vec::new(), Vec::new());
        let (profile, _) = nand.profile().tuned(&self.set)?;
        if let Some(path) = &self.faults {
            plans.push(Plan::load(path, geometry)?);
        }
        if let Some(path) = &self.write_fail {
            let source = qemu_nvme::read(path)?;
            plans.push(qemu_nvme::write_failures(&source, geometry)?);
        }
        if let Some(path) = &self.reset_fail {
            let source = qemu_nvme::read(path)?;
            plans.push(qemu_nvme::reset_failures(&source, geometry)?);
        }
        let rules = plans.iter().map(|plan| plan.rules.len()).sum();
        (Faults::default().check_room_for(rules))
            .context("--faults, --write-fail and --reset-fail make too many rules together")?;
        if let Some(path) = &self.chunk_state {
            let source = qemu_nvme::read(path)?;
            // With any FTL on the drive, a file must suit that.
            let view = nand.view().unwrap_or(View::Ftl);
            presets = qemu_nvme::chunk_states(&source, &profile, nand.chunks(), view)?;
        }
        Ok((plans, presets))
    }
}
