//! Runs a suite's tests in guests, so that each has a result of its own whatever happens to it.
//!
//! A guest stays up from test to test, and asks for each in turn (guest.sh). After any failure it
//! is switched off, and the next test gets a new guest with new drives. So a crash, a hang or a
//! broken drive fails only the test that has met it.
//!
//! The guest gets the checkout as a copy on a disk. A suite writes to its directory, and starts far
//! too many programs for a shared one.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;
use std::sync::OnceLock;
use std::time::Duration;

use anyhow::{Result, ensure};
use tempfile::TempDir;

use super::Suite;
use super::framework::SuiteTest;
use super::place::Place;
use super::test_run::TestRun;
use crate::lab::harness::{
    Attach, Boot, CONSOLE_LOG, Drive, Exchange, Guest, GuestFiles, Memory, NewImage, OUTPUT_LOG,
    Platform, PlatformOptions, Share, Task, Turn, Waiting, copy_directory, run_tool, scratch_dir,
    snapshot_disk_args,
};
use crate::lab::testing::report::{Cause, Failure, Verdict};
use crate::lab::testing::{Overrides, Tests};

/// Several tests of each suite are skipped on one processor.
const CPUS: u8 = 2;
const MEMORY: Memory = Memory::from_gib(2);
const TEST_TIMEOUT: Duration = Duration::from_secs(1200);

/// The disk with the checkout: its serial number, its PCI slot, and its free space. The suites make
/// files of several GiB there.
const DISK_SERIAL: &str = "ocssd-suite";
const DISK_SLOT: u8 = 0x1d;
const DISK_FREE_BYTES: u64 = 16 << 30;

/// The guest's directory for the files that guest.sh reads.
const GUEST_DIRECTORY: &str = "/ocssd/suite";

/// A suite whose tests are ready to run.
pub struct SuiteRunner {
    suite: Suite,
    platform: Platform,
    overrides: Overrides,
    /// The directory with the image of the checkout's disk.
    disk: TempDir,
    /// Whether the first guest has become ready. If it has not, no other is tried.
    first_guest_works: OnceLock<bool>,
}

impl SuiteRunner {
    /// Checks the drives and the kernel, sets up the guest, and copies the checkout to a disk.
    pub fn prepare(suite: Suite, options: &PlatformOptions, overrides: &Overrides) -> Result<Self> {
        ensure!(
            options.guest != Some(Guest::Lightnvm),
            "guest lightnvm lacks the programs that a suite needs; leave --guest out, and name an \
             old kernel with --kernel"
        );
        create_drives(&suite, overrides, scratch_dir()?.path())?;
        let platform = Platform::prepare(options, Guest::Current, Attach::Nvme, &overrides.with)?;
        exchange(Path::new("")).check_kernel(&platform.kernel)?;
        suite
            .framework
            .check_kernel(&platform.kernel, &suite.tests)?;
        let disk = scratch_dir()?;
        copy_to_disk(&suite.directory, &disk.path().join(DISK_SERIAL))?;
        Ok(Self {
            suite,
            platform,
            overrides: overrides.clone(),
            disk,
            first_guest_works: OnceLock::new(),
        })
    }

    /// Describes the boot of a guest whose drives, logs and results are in `place`.
    fn boot(&self, place: &Place) -> Result<Boot> {
        let mut files = GuestFiles::default();
        let in_guest = Path::new(GUEST_DIRECTORY);
        files.add(
            &in_guest.join("functions.sh"),
            0o644,
            self.suite.framework.script(),
        );
        files.add(&in_guest.join("config"), 0o644, self.suite.config.as_str());
        let disk = self.disk.path().join(DISK_SERIAL);
        let boot = Boot {
            drives: create_drives(&self.suite, &self.overrides, place.directory.path())?,
            files,
            exchange: exchange(&place.outbox()),
            cpus: CPUS,
            memory: MEMORY,
            hot_plug: true,
            qemu_args: snapshot_disk_args(&disk, DISK_SERIAL, DISK_SLOT)?
                .map(Into::into)
                .into(),
            timeout: Some(TEST_TIMEOUT),
            must_start_soon: true,
            ..Boot::new(Task::Script(include_str!("guest.sh").into()))
        };
        Ok(self.overrides.boot(boot, &self.platform, &place.logs()))
    }

    /// Boots a guest, and waits until it asks for its first test. If it never does, its logs are
    /// copied to `logs`.
    fn start(&self, logs: &Path) -> Result<Result<SuiteGuest, Failure>> {
        let mut place = Place::new()?;
        Ok(
            match self.boot(&place)?.start(&self.platform, &place.logs())? {
                Turn::Waiting(waiting) => {
                    // The kernel's messages so far stay, and go to the first test with its warnings.
                    place.output.take();
                    Ok(SuiteGuest { waiting, place })
                }
                Turn::Over(outcome) => {
                    copy_directory(&place.logs(), logs)?;
                    let reason = format!(
                        "the guest did not become ready: {}",
                        outcome.describe_ending()
                    );
                    Err(Failure::of_boot(&outcome, Cause::Preparation, reason))
                }
            },
        )
    }

    /// Has `guest` run `test`, and writes the test's part of the guest's logs to `logs`. The guest
    /// comes back if it is fit for another test.
    fn run_in(
        &self,
        guest: SuiteGuest,
        test: &SuiteTest,
        logs: &Path,
        notes: &mut Vec<String>,
    ) -> Result<(Verdict, Option<SuiteGuest>)> {
        let SuiteGuest { waiting, mut place } = guest;
        let turn = waiting.resume(&format!("{} {}", test.id, test.drive + 1))?;
        let output = place.output.take();
        let mut console = place.console.take();
        let (waiting, warnings, ending) = match turn {
            Turn::Waiting(mut waiting) => {
                let mut warnings = waiting.take_warnings();
                if !warnings.is_empty() {
                    console = self.platform.kernel.locate_frames(&console);
                    warnings
                        .iter_mut()
                        .for_each(|warning| warning.locate_in(&console));
                }
                (Some(waiting), warnings, None)
            }
            Turn::Over(outcome) => (None, outcome.warnings, Some(outcome.ending)),
        };
        fs::write(logs.join(OUTPUT_LOG), &output)?;
        fs::write(logs.join(CONSOLE_LOG), &console)?;
        place.hand_over(logs)?;

        let run = TestRun {
            result: self.suite.framework.judge(&test.id, &output),
            output,
            console,
            warnings,
            ending,
        };
        let verdict = run.verdict(self.overrides.fail_on_warning, notes);
        let waiting = waiting.filter(|_| !matches!(verdict, Verdict::Failed(_)));
        Ok((
            verdict,
            waiting.map(|waiting| SuiteGuest { waiting, place }),
        ))
    }
}

impl Tests for SuiteRunner {
    type Worker = Option<SuiteGuest>;

    fn names(&self) -> Vec<String> {
        self.suite.tests.iter().map(SuiteTest::name).collect()
    }

    fn run(
        &self,
        index: usize,
        worker: &mut Option<SuiteGuest>,
        logs: &Path,
        notes: &mut Vec<String>,
    ) -> Result<Verdict> {
        let guest = match worker.take() {
            Some(guest) => guest,
            None if self.first_guest_works.get() == Some(&false) => return Ok(Verdict::NotRun),
            None => {
                let started = self.start(logs);
                self.first_guest_works
                    .get_or_init(|| matches!(started, Ok(Ok(_))));
                match started? {
                    Ok(guest) => guest,
                    Err(failure) => return Ok(Verdict::Failed(failure)),
                }
            }
        };
        let (verdict, guest) = self.run_in(guest, &self.suite.tests[index], logs, notes)?;
        *worker = guest;
        Ok(verdict)
    }
}

/// A guest that waits for its next test. It is switched off before its place is deleted.
pub struct SuiteGuest {
    waiting: Waiting,
    place: Place,
}

/// Returns the share through which a guest hands over the suite's results.
fn exchange(outbox: &Path) -> Exchange {
    Exchange {
        share: vec![Share::writable(
            outbox,
            &Path::new(GUEST_DIRECTORY).join("out"),
        )],
        ..Exchange::default()
    }
}

/// Creates the suite's drives in `directory`. Their timing is off, since a suite tests what the
/// kernel does and not how fast.
fn create_drives(suite: &Suite, overrides: &Overrides, directory: &Path) -> Result<Vec<Drive>> {
    let mut drives = Vec::new();
    for (index, (view, new_image)) in (0..).zip(suite.framework.drives()) {
        let image = directory.join(format!("drive-{index}.img"));
        let seeded = NewImage {
            seed: Some(index),
            ..overrides.image(&new_image)
        };
        seeded.create(&image)?;
        drives.push(Drive {
            image,
            attach: Attach::Nvme,
            serve_args: vec![format!("--view={view}").into(), "--timing=off".into()],
        });
    }
    Ok(drives)
}

/// Makes the sparse file `image`, with an ext4 file system that holds a copy of `directory`.
fn copy_to_disk(directory: &Path, image: &Path) -> Result<()> {
    let mut bytes = DISK_FREE_BYTES;
    for entry in walkdir::WalkDir::new(directory) {
        bytes += entry?.metadata()?.len();
    }
    File::create(image)?.set_len(bytes)?;
    let mut mke2fs = Command::new("/sbin/mke2fs");
    // Without a journal, checksums and reserved blocks, there is next to nothing to write.
    let features = "^has_journal,^metadata_csum,^resize_inode,uninit_bg";
    mke2fs.args(["-q", "-t", "ext4", "-m", "0", "-O", features, "-d"]);
    run_tool(mke2fs.arg(directory).arg(image), "e2fsprogs").map(drop)
}
