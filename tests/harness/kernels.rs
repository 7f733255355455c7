//! Tests of what a kernel's developer brings and asks for: build trees, packages, newer guests,
//! bisection and debugging.

use std::fs;
use std::io::{BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::sandbox::Sandbox;

const PROVOKE: &str = "/sys/kernel/debug/provoke-crash/DIRECT";
/// The modules of the made-up builds, apart from those that they depend on.
const MODULES: [&str; 7] = [
    "virtio_blk",
    "ext4",
    "crc32c_generic",
    "nvme",
    "9p",
    "9pnet_virtio",
    "brd",
];

impl Sandbox {
    /// Returns the directory in the cache that has the kernel of `guest`.
    fn kernel_directory(&self, guest: &str) -> PathBuf {
        let (setup, _) = self.run(&format!("$OCSSD setup --guest {guest}"), "", 0);
        let mut lines = setup.lines();
        let kernel = lines.find_map(|line| line.trim().strip_prefix("kernel"));
        Path::new(kernel.unwrap().trim()).parent().unwrap().into()
    }

    /// Lays the kernel of guest `current` and a few of its modules out in `linux` as `make` would,
    /// which saves compiling one. Returns its release.
    fn make_tree(&self) -> String {
        let kernel = self.kernel_directory("current");
        let mut releases = kernel.join("modules").read_dir().unwrap();
        let modules = releases.next().unwrap().unwrap().path();
        let release = modules.file_name().unwrap().display().to_string();
        let script = format!(
            "mkdir -p linux/arch/x86/boot lib/modules; ln -s '{modules}' lib/modules; cd linux\n\
             cp '{kernel}/vmlinuz' arch/x86/boot/bzImage; cp '{kernel}/config' .config\n\
             /sbin/modprobe -C /dev/null -d .. -S {release} --show-depends -a {names} |\n\
             sed -n 's,^insmod .*/kernel/\\(.*\\)\\.ko.*,\\1.o,p' | sort -u >modules.order\n\
             while read -r object; do\n\
                 mkdir -p ${{object%/*}}\n\
                 xz -dcf '{modules}'/kernel/${{object%.o}}.ko* >${{object%.o}}.ko\n\
             done <modules.order",
            modules = modules.display(),
            kernel = kernel.display(),
            names = MODULES.join(" "),
        );
        self.run("sh -e", &script, 0);
        release
    }
}

#[test]
fn a_kernel_that_cannot_be_tested_is_refused_with_the_reason_and_skipped_by_a_bisection() {
    let sandbox = Sandbox::new();
    let (fragment, _) = sandbox.run("$OCSSD setup --print-config", "", 0);
    // Kconfig sets these by itself.
    let config = format!("{fragment}CONFIG_X86_64=y\nCONFIG_PROC_FS=y\nCONFIG_SYSFS=y\n");
    let mut image = vec![b' '; 0x400];
    image[0x202..0x206].copy_from_slice(b"HdrS");
    image[0x20e..0x213].copy_from_slice(b"\x10\x007.0");
    let image = String::from_utf8(image).unwrap();
    let built_in = config.replace("=m", "=y");
    for (tree, config, complaint) in [
        (
            "a",
            built_in.replace("CONFIG_DEVTMPFS=y", ""),
            "lacks CONFIG_DEVTMPFS=y",
        ),
        (
            "b",
            built_in.replace("CONFIG_BLK_DEV_NVME=y", ""),
            "lacks CONFIG_BLK_DEV_NVME",
        ),
        (
            "c",
            built_in.replace("CONFIG_EXT4_FS=y", ""),
            "lacks CONFIG_EXT4_FS",
        ),
        ("d", config, "the modules in d are not built"),
    ] {
        sandbox.write(&format!("{tree}/.config"), &config);
        sandbox.write(&format!("{tree}/arch/x86/boot/bzImage"), &image);
        for (command, status) in [("vm", 2), ("vm --bisect", 125), ("test keys --bisect", 125)] {
            let line = format!("XDG_CACHE_HOME=$PWD/cache $OCSSD {command} --kernel {tree}");
            let (_, said) = sandbox.run(&line, "", status);
            assert!(said.contains(complaint), "{line}: {said}");
        }
    }
    assert!(!sandbox.path("cache").exists());

    sandbox.run("$OCSSD vm --bisect --kernel missing", "", 125);
    sandbox.write(
        "d/Makefile",
        "olddefconfig:\nall:\n\t@echo nvme.c: error; false",
    );
    // A `make` that runs this test must not hand its options down to the kernel's.
    let line = "env -u MAKEFLAGS -u MAKELEVEL $OCSSD vm --bisect --kernel d";
    let (_, said) = sandbox.run(line, "", 125);
    assert!(said.contains("does not build:\nnvme.c: error"), "{said}");
    // A mistake in the command must end the bisection, and not call the commit bad.
    sandbox.run("$OCSSD test no-such-scenario --bisect", "", 128);
}

#[test]
fn neither_gdbs_socket_nor_a_dump_replaces_another_file() {
    let sandbox = Sandbox::new();
    sandbox.write("notes", "mine");
    for option in ["--gdb", "--dump-memory"] {
        sandbox.run(&format!("$OCSSD vm {option} notes"), "", 2);
    }
    assert_eq!(sandbox.read("notes"), "mine");
}

#[test]
#[ignore = "boots guests"]
fn a_build_tree_boots_with_its_own_modules_as_they_are_now() {
    let sandbox = Sandbox::new();
    let release = sandbox.make_tree();
    let args = "--kernel linux --view ftl";
    let script = format!(
        "[ -b $DRIVE ]; cmp /boot/config-{release} /lib/modules/{release}/build/.config\n\
         modprobe brd; [ -b /dev/ram0 ]; if modprobe -q xfs; then exit 3; fi"
    );
    sandbox.vm(args, &script, 0);

    let order = sandbox.read("linux/modules.order");
    sandbox.write(
        "linux/modules.order",
        &order.replace("drivers/block/brd.o\n", ""),
    );
    sandbox.vm(
        &format!("{args} --guest lightnvm"),
        "[ -b $DRIVE ]; ! modprobe brd",
        0,
    );

    let (_, said) = sandbox.run("$OCSSD test one-pu --kernel linux", "", 2);
    assert!(said.contains("lacks CONFIG_NVM_PBLK"), "{said}");
}

#[test]
#[ignore = "boots a guest"]
fn a_kernel_in_two_debian_packages_boots_with_its_modules() {
    let sandbox = Sandbox::new();
    let release = sandbox.make_tree();
    let pack = format!(
        "mkdir -p image/boot modules/lib/modules/{release}\n\
         mv linux/.config image/boot/config-{release}\n\
         mv linux/arch/x86/boot/bzImage image/boot/vmlinuz-{release}\n\
         mv linux modules/lib/modules/{release}/kernel\n\
         for part in image modules; do\n\
             mkdir -m 755 $part/DEBIAN\n\
             printf '%s\\n' \"Package: $part\" 'Version: 1' 'Architecture: amd64' >$part/DEBIAN/control\n\
             dpkg-deb -Znone -b $part linux-$part-{release}_1_amd64.deb\n\
         done; mkdir aside; mv linux-modules-* aside"
    );
    sandbox.run("sh -e", &pack, 0);
    let args = format!("--kernel linux-image-{release}_1_amd64.deb --view ftl");
    assert!(sandbox.vm(&args, "true", 2).1.contains("has no modules"));
    sandbox.run("mv aside/* .", "", 0);
    sandbox.vm(&args, "[ -b $DRIVE ]; modprobe brd; ! modprobe -q xfs", 0);
}

#[test]
#[ignore = "boots guests"]
fn a_matrix_runs_on_the_latest_kernel_with_the_changes_of_the_command_line() {
    let sandbox = Sandbox::new();
    let manifest =
        "attach = ['nvme', 'blk']\n[[drive]]\nview = ['ftl', 'zoned']\n[[boot]]\nscript = 'a.sh'";
    sandbox.write("case/scenario.toml", manifest);
    let script = "cd /sys/block/${DRIVE##*/}/queue; modprobe xfs; grep -q marker /proc/cmdline\n\
                  echo $(uname -r | cut -d. -f1) $(cat zoned logical_block_size) $(nproc)";
    sandbox.write("case/a.sh", script);
    let line = "$OCSSD test case --guest latest --set ftl.block_size=512 --append marker --cpus 2 \
                --keep-logs --jobs 2";
    let (output, _) = sandbox.run(line, "", 0);
    assert!(output.contains("cannot tell a guest of zones"), "{output}");
    assert!(
        output.ends_with("3 passed, 0 failed, 1 skipped\n"),
        "{output}"
    );
    for (name, queue) in [
        ("blk@ftl", "none 512 2\n"),
        ("nvme@zoned", "host-managed 4096 2\n"),
    ] {
        let printed = sandbox.read(&format!("ocssd-logs/case@{name}.1/boot-1/output.log"));
        let (major, rest) = printed.split_once(' ').unwrap();
        assert!(
            major.parse::<u32>().unwrap() >= 7 && rest == queue,
            "{printed}"
        );
    }
}

#[test]
#[ignore = "boots guests"]
fn a_bisection_tells_a_bad_kernel_from_one_that_does_not_boot() {
    let sandbox = Sandbox::new();
    let warn = format!("--run 'echo WARNING >{PROVOKE}'");
    for (args, status) in [
        (warn.clone(), 0),
        (format!("{warn} --fail-on-warning"), 1),
        (format!("--run 'echo PANIC >{PROVOKE}' --bisect"), 1),
        ("--run true --append rdinit=/none".into(), 1),
        ("--run true --append rdinit=/none --bisect".into(), 125),
    ] {
        sandbox.run(&format!("$OCSSD vm --timeout 600 {args}"), "", status);
    }
}

#[test]
#[ignore = "boots a guest"]
fn a_guest_that_has_crashed_waits_for_gdb_and_its_memory_is_saved() {
    let sandbox = Sandbox::new();
    let script = format!("echo $((6 * 7))-in-memory >/file; echo PANIC >{PROVOKE}");
    let args = "--gdb gdb.sock --dump-memory core --memory 256M --logs logs";
    std::thread::scope(|scope| {
        let guest = scope.spawn(|| sandbox.vm(args, &script, 1));
        let console = || fs::read_to_string(sandbox.path("logs/console.log")).unwrap_or_default();
        while !console().contains("end Kernel panic") {
            assert!(!guest.is_finished());
            std::thread::sleep(Duration::from_millis(100));
        }
        // These are gdb's packets that ask why the guest has stopped, and that end it.
        let mut gdb = UnixStream::connect(sandbox.path("gdb.sock")).unwrap();
        gdb.write_all(b"$?#3f").unwrap();
        let mut answers = BufReader::new(&gdb).bytes().map(Result::unwrap);
        assert!(answers.any(|byte| byte == b'T'));
        gdb.write_all(b"+$k#6b").unwrap();
        assert!(guest.join().unwrap().1.contains("left for gdb"));
    });

    sandbox.vm("--dump-memory core --memory 256M", &script, 1);
    sandbox.run(
        "head -c 4 core | grep -q ELF && grep -q 42-in-memory core",
        "",
        0,
    );
}

/// `make test-debug-guest` runs this, and nothing else does, since it compiles a kernel.
#[test]
#[ignore = "compiles guest debug"]
fn guest_debug_names_the_line_of_a_use_after_free_and_counts_coverage() {
    let sandbox = Sandbox::new();
    let manifest =
        "guest = 'debug'\nshare = ['..:/work']\n[[drive]]\nview = 'ftl'\n[[boot]]\nscript = 'a.sh'";
    sandbox.write("case/scenario.toml", manifest);
    let script = format!(
        ". /lib/ocssd.sh; save_coverage /work/coverage\n\
         modprobe lkdtm; echo READ_AFTER_FREE >{PROVOKE}"
    );
    sandbox.write("case/a.sh", &script);
    sandbox.run("$OCSSD test case --junit out.xml", "", 1);
    let report = sandbox.read("out.xml");
    let (_, headline) = report
        .split_once("BUG: KASAN: slab-use-after-free")
        .unwrap();
    let headline = headline.split('"').next().unwrap();
    assert!(
        headline.contains(" at drivers/misc/lkdtm/heap.c:"),
        "{report}"
    );

    let notes = sandbox.kernel_directory("debug").join("coverage");
    let gcov = format!(
        "cp -R '{}' . && cd coverage && gcov -n drivers/nvme/host/pci.c",
        notes.display()
    );
    let (summary, _) = sandbox.run(&gcov, "", 0);
    let (_, share) = summary.split_once("host/pci.c'\nLines executed:").unwrap();
    let percent: f64 = share.split('%').next().unwrap().parse().unwrap();
    assert!(percent > 10.0, "{summary}");
}
