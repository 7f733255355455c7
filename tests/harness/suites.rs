//! Tests of `ocssd test --suite`, on tiny stand-ins that print their results as the real suites do.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::sandbox::Sandbox;

/// The lines that make a test of blktests take a drive, and a zoned one too.
const ON_ANY_DRIVE: &str = "CAN_BE_ZONED=1\ntest_device() { :; }\n";

impl Sandbox {
    /// Makes the checkout `suite`, with this `check` script and these files under `tests`.
    fn checkout(&self, check: &str, tests: &[(&str, &str)]) {
        self.write("suite/check", check);
        fs::set_permissions(self.path("suite/check"), PermissionsExt::from_mode(0o755)).unwrap();
        for (name, script) in tests {
            self.write(&format!("suite/tests/{name}"), script);
        }
    }

    fn blktests(&self, tests: &[(&str, &str)]) {
        self.checkout(include_str!("stand_ins/blktests.sh"), tests);
    }
}

/// Returns the verdict and the name of each test in the output of `ocssd test`, and its last line.
fn verdicts(output: &str) -> Vec<String> {
    let lines = output.lines().filter(|line| !line.starts_with(' '));
    let verdict = |line: &str| {
        if line.starts_with(char::is_numeric) {
            return line.into();
        }
        Vec::from_iter(line.split_whitespace().take(2)).join(" ")
    };
    lines.map(verdict).collect()
}

#[test]
fn groups_tests_and_shards_pick_from_a_checkout() {
    let sandbox = Sandbox::new();
    sandbox.blktests(&[
        ("block/001", ON_ANY_DRIVE),
        ("block/001.out", ""),
        ("block/002", ""),
        ("block/rc", ""),
        ("loop/001", ""),
        ("zbd/001", ON_ANY_DRIVE),
    ]);
    for (args, listed) in [
        ("", "block/001 block/001@zoned block/002 zbd/001"),
        ("tests/loop/ block/002", "block/002 loop/001"),
        ("--exclude block/001@zoned,zbd", "block/001 block/002"),
        ("--shard 2/2", "block/001@zoned zbd/001"),
    ] {
        let line = format!("HOME=$PWD $OCSSD test --list --suite blktests=~/suite {args}");
        assert_eq!(
            sandbox.run(&line, "", 0).0.trim().replace('\n', " "),
            listed
        );
    }
    for (args, complaint) in [
        ("blktests=suite blck", "did you mean `block`?"),
        ("blktests=suite --exclude block,zbd", "has no test to run"),
        ("blktests=suite --filesystem xfs", "is for xfstests"),
        ("blktests=suite --guest lightnvm", "leave --guest out"),
        ("blktests=suite --set geometry.chunk=1", "chunks`?"),
        ("blktests=tmp", "tmp is no checkout of blktests"),
        ("xfstests=suite", "run `make` there first"),
        ("fstests=suite", "write blktests=DIR or xfstests=DIR"),
    ] {
        let (_, said) = sandbox.run(&format!("$OCSSD test --suite {args}"), "", 2);
        assert!(said.contains(complaint), "{args}: {said}");
    }
}

mod quick {
    use super::*;

    #[test]
    #[ignore = "boots guests"]
    fn each_test_of_a_suite_has_its_own_result_and_a_crash_fails_alone() {
        let sandbox = Sandbox::new();
        let shows_its_drive = format!("{ON_ANY_DRIVE}cat /sys/block/${{TEST_DEV##*/}}/queue/zoned");
        sandbox.blktests(&[
            ("block/001", &shows_its_drive),
            ("block/002", "echo no hot-plug slot; exit 77"),
            ("block/003", "echo c >/proc/sysrq-trigger"),
            // These two share a new guest, so the second finds what the first has left.
            ("nvme/001", "su user -c 'sudo mkdir /left'"),
            ("nvme/002", "[ ! -d /left ] || exit 3"),
        ]);
        sandbox.write("known", "nvme/002  # It is meant to.\n");
        let line =
            "$OCSSD test --suite blktests=suite --baseline known --junit out.xml --keep-logs";
        let (output, _) = sandbox.run(line, "", 1);
        assert_eq!(
            verdicts(&output),
            [
                "PASS block/001",
                "PASS block/001@zoned",
                "SKIP block/002",
                "FAIL block/003",
                "PASS nvme/001",
                "KNOWN nvme/002",
                "3 passed, 1 failed, 1 known, 1 skipped"
            ]
        );
        let kept = |name| sandbox.read(&format!("ocssd-logs/{name}.1/results/block/001.full"));
        assert_eq!(
            [kept("block-001"), kept("block-001@zoned")],
            ["none\n", "host-managed\n"]
        );
        let report = sandbox.read("out.xml");
        assert_eq!(report.matches("<testcase ").count(), 6, "{report}");
        for text in [
            "no hot-plug slot",
            "sysrq triggered crash",
            "exited with status 3",
        ] {
            assert!(report.contains(text), "{text}: {report}");
        }
    }
}

#[test]
#[ignore = "boots guests"]
fn a_test_that_hangs_or_loses_a_drive_fails_alone_and_a_saved_baseline_excuses_it() {
    let sandbox = Sandbox::new();
    sandbox.blktests(&[
        ("nvme/001", "sleep 9999"),
        (
            "nvme/002",
            "echo 1 >/sys/block/${TEST_DEV##*/}/device/device/remove",
        ),
        ("nvme/003", "[ -b $TEST_DEV ]"),
        ("nvme/004", "echo no reason; exit 77"),
    ]);
    let test = "$OCSSD test --suite blktests=suite --timeout 75 --jobs 2";
    let (output, _) = sandbox.run(&format!("{test} --save-baseline known"), "", 1);
    assert!(
        output.ends_with("\n1 passed, 2 failed, 1 skipped\n"),
        "{output}"
    );
    let known = sandbox.read("known");
    let expected = "nvme/001  # timed out after 75s\nnvme/002  # a drive is gone after the test\n";
    assert!(known.ends_with(expected), "{known}");

    sandbox.write("suite/tests/nvme/002", "exit 1");
    sandbox.run(&format!("{test} --baseline known nvme/002"), "", 0);
    // Neither a kernel that cannot boot nor a run of nothing but skips passes.
    let unbootable = format!("{test} --baseline known --append rdinit=/none --bisect");
    sandbox.run(&unbootable, "", 125);
    let (_, said) = sandbox.run(&format!("{test} nvme/004"), "", 1);
    assert!(said.contains("no test has run"), "{said}");
}

#[test]
#[ignore = "boots guests"]
fn xfstests_gets_its_file_system_its_users_and_the_lines_of_its_user() {
    let sandbox = Sandbox::new();
    let mounts = "mount -t $FSTYP $TEST_DEV $TEST_DIR; xfs_info $TEST_DIR | grep -q reflink=0\n\
                  [ -b $SCRATCH_DEV ]; su fsgqa -c true\n\
                  dmsetup create flakey --table \"0 8192 flakey $SCRATCH_DEV 0 9 0\"\n\
                  udevadm wait --timeout 60 /dev/mapper/flakey";
    sandbox.checkout(
        include_str!("stand_ins/xfstests.sh"),
        &[
            (
                "generic/group.list",
                "# Made by make.\n001 auto quick\n002 auto\n",
            ),
            ("generic/001", mounts),
            ("xfs/group.list", "001 quick\n002 quick\n"),
            ("xfs/001", "echo no realtime device; exit 77"),
            ("xfs/002", "false"),
        ],
    );
    sandbox.write("mine", "export MKFS_OPTIONS='-m reflink=0'\r\n");
    let line = "$OCSSD test --suite xfstests=suite --filesystem xfs --suite-config mine";
    let (output, _) = sandbox.run(line, "", 1);
    let expected = ["PASS generic/001", "SKIP xfs/001", "FAIL xfs/002"];
    assert_eq!(verdicts(&output)[..3], expected, "{output}");
    assert!(output.contains("no realtime device"), "{output}");
}
