//! Describes the boots of a crash-testing campaign's QEMU guests: the drive, the options of the
//! *daemon* (`ocssd serve`) that serves it, and the files that tell the guest what to do. Among
//! those files is the *agent*, a copy of this program, which makes the requests and reports on
//! them.
//!
//! On a disk, a *script* in the guest sets the disk up and calls `/bin/workload`, which runs the
//! agent. On a file system the agent does it all, with the campaign's commands.

use std::ffi::OsString;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::case::{Case, Target};
use super::filesystem::MOUNT_POINT;
use super::power_cycle::{IMAGE_FILE, PLAN_FILE, PowerCycle, TRACE_FILE};
use super::protocol::{AgentConfig, GUEST_DIRECTORY, KERNEL_REPORT, Subject};
use crate::lab::harness::{
    Boot, Drive, Exchange, GuestFiles, OUTPUT_LOG, Platform, PlatformOptions, Task, this_program,
};

/// The script that sets up pblk, Linux's FTL for Open-Channel drives, and runs the workload on it.
const PBLK_SCRIPT: &str = include_str!("../../../guest-tests/campaigns/pblk.sh");
/// The script for a zoned drive, which needs no setting up.
const ZONED_SCRIPT: &str = "workload \"$DRIVE\"";
const DEFAULT_TIMEOUT_SECS: u32 = 600;

/// What all the guests of a campaign have in common.
pub struct GuestRunner {
    /// QEMU and the guest's kernel.
    platform: Platform,
    /// This executable and its libraries, which serve as the agent.
    agent_files: GuestFiles,
}

impl GuestRunner {
    /// Finds or builds all that cases like this one need.
    pub fn prepare(case: &Case, options: &PlatformOptions) -> Result<Self> {
        ensure!(
            cfg!(target_arch = "x86_64"),
            "a campaign in a guest needs an x86-64 machine, as this program runs in the guest too"
        );
        let mut agent_files = GuestFiles::default();
        this_program::add_to(&mut agent_files)?;
        let vm = case.vm();
        let platform = Platform::prepare(
            options,
            vm.guest.unwrap_or_default(),
            vm.attach.unwrap_or_default(),
            &vm.with.unwrap_or_default(),
        )?;
        Ok(Self {
            platform,
            agent_files,
        })
    }

    pub fn platform(&self) -> &Platform {
        &self.platform
    }

    /// Describes one boot of a case on the drive in `image`, whose logs go to the directory `logs`.
    pub fn boot(
        &self,
        case: &Case,
        cycle: &PowerCycle,
        config: &AgentConfig,
        image: &Path,
        logs: &Path,
    ) -> Result<Boot> {
        let vm = case.vm();
        let timeout_secs = vm.timeout.map_or(DEFAULT_TIMEOUT_SECS, u32::from);
        let exchange = Exchange {
            share: vm.share.unwrap_or_default(),
            copy_out: vm.copy_out.unwrap_or_default(),
            net: vm.net.unwrap_or_default(),
        };
        let boot = Boot {
            drives: vec![Drive {
                image: image.into(),
                attach: vm.attach.unwrap_or_default(),
                serve_args: serve_args(case, config, logs)?,
            }],
            files: self.files(case, cycle, config)?,
            exchange: exchange.anchored(logs)?,
            cpus: vm.cpus.map_or(1, u8::from),
            append: vm.append.unwrap_or_default(),
            timeout: Some(Duration::from_secs(timeout_secs.into())),
            ..Boot::new(Task::Script(first_command(case, config)))
        };
        Ok(boot.suited_to(&self.platform))
    }

    /// Gives a boot the lines that the user's application has printed in the boots before.
    pub fn add_acknowledged(boot: &mut Boot, printed: &str) {
        let path = Path::new(GUEST_DIRECTORY).join("acknowledged");
        boot.files.add(&path, 0o644, printed);
    }

    /// Describes the boot of a guest that stays up and does jobs on the file system of a case. The
    /// image of its drive is in `logs`. If the guest `is_recording`, the user's commands see it as
    /// the case's first boot and the daemon keeps a write log. Otherwise they see it as the last.
    pub fn standby_boot(&self, case: &Case, logs: &Path, is_recording: bool) -> Result<Boot> {
        let mut cycles = case.power_cycles();
        let cycle = if is_recording {
            cycles.next()
        } else {
            cycles.last()
        };
        let cycle = cycle.context("the case has no boots")?;
        let config = AgentConfig::new(Subject::Jobs, case, &cycle);
        let mut boot = self.boot(case, &cycle, &config, &logs.join(IMAGE_FILE), logs)?;
        // The guest's own timer for copying files out would not know that each job has its time.
        boot.exchange.copy_out.clear();
        let serve_args = &mut boot.drives[0].serve_args;
        *serve_args = plain_serve_args(case);
        if is_recording {
            serve_args.extend(write_log_args(logs)?);
        }
        Ok(boot)
    }

    /// Returns the files that one boot's guest gets.
    fn files(&self, case: &Case, cycle: &PowerCycle, config: &AgentConfig) -> Result<GuestFiles> {
        let mut files = self.agent_files.clone();
        let directory = Path::new(GUEST_DIRECTORY);
        files.add(
            &directory.join("agent.json"),
            0o644,
            serde_json::to_string(config)?,
        );
        let end = cycle.end_command();
        if let Some(commands) = &case.filesystem {
            commands.install(directory, &cycle.plan, &mut files)?;
            files.add(&directory.join("end"), 0o644, end);
        } else {
            let script = case.vm().script.unwrap_or_else(|| match case.target {
                Target::Zoned => ZONED_SCRIPT.into(),
                _ => PBLK_SCRIPT.into(),
            });
            files.add(&directory.join("script"), 0o755, script);
            let workload = format!("#!/bin/sh -e\n{} \"$@\"\n{end}\n", agent_command());
            files.add(Path::new("/bin/workload"), 0o755, workload);
        }
        Ok(files)
    }
}

/// Returns the command that runs the agent, without the path of what it is to work on.
fn agent_command() -> String {
    let program = this_program::IN_GUEST;
    format!("{program} campaign agent {GUEST_DIRECTORY}/agent.json")
}

/// Returns the shell text with which a guest begins.
fn first_command(case: &Case, config: &AgentConfig) -> String {
    let is_filesystem = case.filesystem.is_some();
    // `FRESH` tells the script to create its disk or file system instead of recovering it. A file
    // system is fresh only in the first boot. A disk may have to be created again, if a power cut
    // came too early, so it is fresh until the agent has reported the `span` that it uses of it.
    let is_fresh = config.span.is_none() && (config.boot == 1 || !is_filesystem);
    let program = if is_filesystem {
        format!("{} {MOUNT_POINT}", agent_command())
    } else {
        format!("sh -e {GUEST_DIRECTORY}/script")
    };
    format!(
        "read -r release </proc/sys/kernel/osrelease; echo \"{KERNEL_REPORT}$release\"\n\
         BOOT={} SEED={} FRESH={} IS_LAST={} {program}",
        config.boot,
        case.seed,
        u8::from(is_fresh),
        u8::from(config.is_last),
    )
}

/// Returns the options that every daemon of a case has.
fn plain_serve_args(case: &Case) -> Vec<OsString> {
    let mut args = vec!["--exit-on-power-cut".into()];
    args.push(format!("--timing={}", case.timing).into());
    args.extend(case.vm().view.map(|view| format!("--view={view}").into()));
    args
}

/// Returns the options with which a daemon keeps a write log in `logs`.
fn write_log_args(logs: &Path) -> Result<[OsString; 2]> {
    let output = std::path::absolute(logs.join(OUTPUT_LOG))?;
    Ok(["--write-log-beside".into(), output.into()])
}

/// Returns the options of the daemon of one boot.
fn serve_args(case: &Case, config: &AgentConfig, logs: &Path) -> Result<Vec<OsString>> {
    let in_logs = |name| std::path::absolute(logs.join(name));
    let mut args = plain_serve_args(case);
    args.extend(["--trace".into(), in_logs(TRACE_FILE)?.into()]);
    args.extend(write_log_args(logs)?);
    // In a file system's first boot, the agent puts the rules in force once it has run `mkfs`.
    if case.filesystem.is_none() || config.boot > 1 {
        args.extend(["--faults".into(), in_logs(PLAN_FILE)?.into()]);
    }
    Ok(args)
}
