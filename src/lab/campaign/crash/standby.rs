//! A *standby* guest: a QEMU guest that stays up and does one [`Job`] after another, such as
//! mounting and checking a disk. That saves the seconds of a boot for each. If a job takes the
//! kernel down, the next job gets a new guest.
//!
//! The program in the guest is filesystem/standby_agent.rs. It reads each job from a small virtio
//! disk, the *mailbox*, because a serial line is too slow for all that an application has printed.

use std::ffi::OsString;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use tempfile::TempDir;

use super::raw_disks::RawDisks;
use crate::lab::campaign::case::Case;
use crate::lab::campaign::case_result::CaseResult;
use crate::lab::campaign::filesystem::{self, Job, MAILBOX_SERIAL, raw_disk_serial};
use crate::lab::campaign::finding::FindingKind;
use crate::lab::campaign::guest::GuestRunner;
use crate::lab::campaign::guest_logs::{judge_ending, judge_warnings, read_log_from, script_lines};
use crate::lab::harness::{Boot, OUTPUT_LOG, Turn, Waiting, option_value, scratch_dir};

const MAILBOX_FILE: &str = "mailbox";
const MAILBOX_BYTES: u64 = 256 << 20;
/// The directory that has the logs and the drive of the present guest.
const BOOT_DIRECTORY: &str = "boot";

/// What a standby guest is for.
enum Purpose {
    /// It examines raw files, which these arguments give to QEMU. It has a drive only if a disk is
    /// zoned.
    Examining {
        qemu_args: Vec<OsString>,
        has_zones: bool,
    },
    /// It performs operations on a drive whose daemon keeps a write log.
    Recording,
}

/// A standby guest, which is booted when a job needs it.
pub struct Standby<'a> {
    /// The guest, while it is up. It comes first, so that it is dropped before its files.
    guest: Option<Waiting>,
    runner: &'a GuestRunner,
    case: Case,
    purpose: Purpose,
    directory: TempDir,
    mailbox: File,
    /// The part of the guest's output that the last job has printed.
    pub last_output: Range<usize>,
}

/// Returns QEMU's arguments for a virtio disk on a raw file that this process rewrites between two
/// jobs. QEMU reads the file through the same page cache, and keeps nothing of it.
fn virtio_disk(path: &Path, serial: &str, block_bytes: usize) -> Result<[OsString; 4]> {
    let file = option_value(path)?;
    let drive = format!(
        "if=none,id={serial},format=raw,cache=unsafe,discard=unmap,werror=report,file.filename={file}"
    );
    let device = format!(
        "virtio-blk-pci,drive={serial},serial={serial},logical_block_size={block_bytes},\
         physical_block_size=4096"
    );
    Ok([
        "-drive".into(),
        drive.into(),
        "-device".into(),
        device.into(),
    ])
}

impl<'a> Standby<'a> {
    /// Returns a guest that examines whatever `disks` hold when it is given a job.
    pub fn examining(runner: &'a GuestRunner, case: &Case, disks: &RawDisks) -> Result<Self> {
        let mut qemu_args = Vec::new();
        for (index, disk) in disks.disks.iter().enumerate() {
            let block_bytes = disk.shape.block_size.bytes();
            qemu_args.extend(virtio_disk(
                &disk.path,
                &raw_disk_serial(index),
                block_bytes,
            )?);
        }
        let purpose = Purpose::Examining {
            qemu_args,
            has_zones: disks.has_zones(),
        };
        Self::new(runner, case, purpose)
    }

    /// Returns a guest that performs operations on the case's drive, under the rules of the case's
    /// first boot. The write log is in [`logs`](Self::logs).
    pub fn recording(runner: &'a GuestRunner, case: &Case) -> Result<Self> {
        Self::new(runner, case, Purpose::Recording)
    }

    fn new(runner: &'a GuestRunner, case: &Case, purpose: Purpose) -> Result<Self> {
        let directory = scratch_dir()?;
        let mailbox = File::create_new(directory.path().join(MAILBOX_FILE))?;
        mailbox.set_len(MAILBOX_BYTES)?;
        Ok(Self {
            guest: None,
            runner,
            case: Case {
                timing: "off".into(),
                ..case.clone()
            },
            purpose,
            directory,
            mailbox,
            last_output: 0..0,
        })
    }

    /// Returns the directory that has the logs of the guest which did the last job.
    pub fn logs(&self) -> PathBuf {
        self.directory.path().join(BOOT_DIRECTORY)
    }

    /// Returns true if the next job will be done by the same guest as the last.
    pub fn is_up(&self) -> bool {
        self.guest.is_some()
    }

    /// Has the guest do a job, and returns what it has printed. Notes in `result` what the kernel
    /// has complained of meanwhile, and whether the file system is damaged.
    pub fn ask(&mut self, job: &Job, result: &mut CaseResult) -> Result<String> {
        let line = serde_json::to_string(job)? + "\n";
        ensure!(
            line.len() as u64 <= MAILBOX_BYTES,
            "the application has printed more than the {} MiB that `$ACKED` can hold",
            MAILBOX_BYTES >> 20
        );
        self.mailbox.write_all_at(line.as_bytes(), 0)?;
        let guest = match self.guest.take() {
            Some(guest) => guest,
            None => self.boot()?,
        };
        let turn = guest.resume("")?;
        let output = self.take_output()?;
        filesystem::judge_output(&output, result);
        match turn {
            Turn::Waiting(mut guest) => {
                judge_warnings(&guest.take_warnings(), result);
                self.guest = Some(guest);
            }
            Turn::Over(outcome) => judge_ending(&outcome, &output, result),
        }
        let mut findings = result.findings.iter();
        if let Some(failure) = findings.find(|finding| finding.kind == FindingKind::Harness) {
            bail!("{}", failure.message);
        }
        Ok(output)
    }

    /// Returns what the guest has printed since the last call.
    fn take_output(&mut self) -> Result<String> {
        let start = self.last_output.end;
        let output = read_log_from(&self.logs().join(OUTPUT_LOG), start)?;
        self.last_output = start..start + output.len();
        Ok(output)
    }

    /// Boots a new guest, and waits until it asks for its first job.
    fn boot(&mut self) -> Result<Waiting> {
        let logs = self.logs();
        if logs.exists() {
            fs::remove_dir_all(&logs)?;
        }
        fs::create_dir(&logs)?;
        self.last_output = 0..0;
        let turn = self.describe(&logs)?.start(self.runner.platform(), &logs)?;
        let output = self.take_output()?;
        match turn {
            Turn::Waiting(mut guest) => {
                // What the kernel says as it starts is no fault of the first job's.
                guest.take_warnings();
                Ok(guest)
            }
            Turn::Over(outcome) => bail!(
                "the guest that checks crash states does not start: {}; {}",
                outcome.describe_ending(),
                script_lines(&output)
                    .next_back()
                    .unwrap_or("it printed nothing")
            ),
        }
    }

    fn describe(&self, logs: &Path) -> Result<Boot> {
        const MAILBOX_BLOCK_BYTES: usize = 512;
        let is_recording = matches!(self.purpose, Purpose::Recording);
        let mut boot = self.runner.standby_boot(&self.case, logs, is_recording)?;
        let needs_drive = match &self.purpose {
            Purpose::Recording => true,
            Purpose::Examining {
                qemu_args,
                has_zones,
            } => {
                boot.qemu_args.extend(qemu_args.iter().cloned());
                *has_zones
            }
        };
        if needs_drive {
            self.case.nand_in_directory(&self.case.profile()?, logs)?;
        } else {
            boot.drives.clear();
        }
        let mailbox = self.directory.path().join(MAILBOX_FILE);
        let mailbox = virtio_disk(&mailbox, MAILBOX_SERIAL, MAILBOX_BLOCK_BYTES)?;
        boot.qemu_args.extend(mailbox);
        Ok(boot)
    }
}
