//! Tests of what users bring to a guest: packages, directories, a network, kernels, disks and real
//! traces.

use std::fs;
use std::io::Write;
use std::net::TcpListener;
use std::path::Path;

use serde_json::Value;

use crate::sandbox::Sandbox;

/// The one set of packages that these tests share, since each set costs a root disk of its own.
const PACKAGES: &str = "blktrace,mtools,syslinux";

impl Sandbox {
    /// Makes `initrd` with this init, and two disks on which SYSLINUX boots it: `disk` has no
    /// partitions, and `mbr-disk` has an MBR.
    fn make_system(&self, init: &str) {
        self.take_kernel();
        let start = "#!/busybox sh\n/busybox mount -t proc proc /proc; mount -t devtmpfs dev /dev";
        self.write("system/init", &format!("{start}\n{init}\npoweroff -f"));
        self.write(
            "syslinux.cfg",
            "DEFAULT bzImage initrd=initrd console=ttyS0\n",
        );
        let build = "cd /work/system; mkdir dev proc; cp /bin/busybox .; chmod +x init\n\
                     find . | cpio -o -H newc >../initrd; cd ..; truncate -s 16M /disk\n\
                     mformat -i /disk -T 32768 -h 16 -s 32\n\
                     mcopy -i /disk bzImage initrd syslinux.cfg ::; syslinux /disk\n\
                     truncate -s 17M /mbr; echo 2048,,6,* | sfdisk -q /mbr\n\
                     dd if=/usr/lib/SYSLINUX/mbr.bin of=/mbr conv=notrunc\n\
                     mformat -i /mbr@@1M -T 32768 -h 16 -s 32 -H 2048\n\
                     mcopy -i /mbr@@1M bzImage initrd syslinux.cfg ::; syslinux -t 1048576 /mbr";
        let args = format!(
            "--guest current --with {PACKAGES} --share .:/work --copy-out /disk:disk \
             --copy-out /mbr:mbr-disk"
        );
        self.vm(&args, build, 0);
    }

    /// Copies the kernel of guest `lightnvm` here as `bzImage`, which has its drivers built in.
    fn take_kernel(&self) {
        let (setup, _) = self.run("$OCSSD setup --guest lightnvm", "", 0);
        let kernel = setup
            .lines()
            .find_map(|line| line.trim().strip_prefix("kernel"));
        fs::copy(Path::new(kernel.unwrap().trim()), self.path("bzImage")).unwrap();
    }
}

#[test]
#[ignore = "boots guests"]
fn both_guests_get_a_share_and_a_network_from_a_scenario() {
    let (directory, server) = (Sandbox::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let port = server.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for mut client in server.incoming().flatten() {
            client.write_all(b"served\n").unwrap();
        }
    });
    let manifest = "guest = ['lightnvm', 'current']\nnet = true\nshare = ['../data:/my data']\n\
                    copy_out = ['/tmp/got:../out/']\n[[boot]]\nscript = 'run.sh'";
    directory.write("case/scenario.toml", manifest);
    let script = format!("nc 10.0.2.2 {port} | tee /tmp/got >>'/my data/log'");
    directory.write("case/run.sh", &script);
    directory.write("data/log", "begun\n");
    directory.run("$OCSSD test case", "", 0);
    assert_eq!(directory.read("data/log"), "begun\nserved\nserved\n");
    assert_eq!(directory.read("out/got"), "served\n");
}

#[test]
#[ignore = "boots guests"]
fn files_come_out_after_a_timeout_and_through_a_share_after_a_power_cut() {
    let directory = Sandbox::new();
    let script = "[ ! -e /sys/class/net/eth0 ]; echo late >/log; sleep 9999";
    let line = "$OCSSD vm --timeout 45 --copy-out /log:log";
    assert!(
        directory
            .run(line, &format!("set -e; {script}"), 1)
            .1
            .contains("timed out")
    );
    assert_eq!(directory.read("log"), "late\n");

    let (_, said) = directory.vm("--copy-out /none:none", "true", 1);
    assert!(said.contains("/none: the guest has no such file"), "{said}");

    let script = "exec 5>/out/open; echo kept >&5; ask-host ctl power-cut";
    let args = "--guest current --exit-on-power-cut --share .:/out --copy-out /init:init";
    assert!(
        directory
            .vm(args, script, 0)
            .1
            .contains("/init: the power was cut")
    );
    assert_eq!(directory.read("open"), "kept\n");
}

#[test]
#[ignore = "boots guests"]
fn guest_lightnvm_takes_packages_and_keeps_pblk() {
    let directory = Sandbox::new();
    let script = ". /lib/ocssd.sh; pblk_create $DRIVE disk; mkfs.ext4 -q /dev/disk 16M\n\
                  mount /dev/disk /mnt; sqlite3 /mnt/db 'select 6 * 7'; cat /etc/debian_version";
    let (out, _) = directory.vm("--with sqlite3", script, 0);
    assert!(out.contains("42\n11."), "{out}");
    let (_, said) = directory.vm("--with no-such-package", "true", 2);
    assert!(said.contains("no package `no-such-package`"), "{said}");
}

#[test]
#[ignore = "boots guests"]
fn a_users_kernel_gets_debian_if_it_can_mount_it_and_the_files_of_an_initrd() {
    let directory = Sandbox::new();
    directory.take_kernel();
    directory.write("extra/lib/mine", "from the initrd\n");
    directory.run(
        "cd extra && find . | cpio -o -H newc | gzip >../extra.gz",
        "",
        0,
    );
    let args = "--guest current --kernel bzImage --initrd extra.gz";
    let script = "cat /lib/mine; cat /etc/debian_version || fio --version";
    assert!(
        directory
            .vm(args, script, 0)
            .0
            .starts_with("from the initrd\n13.")
    );

    let args = format!("{args} --append initcall_blacklist=ext4_init_fs");
    let (out, said) = directory.vm(&args, script, 0);
    assert!(
        out.starts_with("from the initrd\n") && out.ends_with("fio-3.25\n"),
        "{out}"
    );
    assert!(said.contains("only BusyBox"), "{said}");
}

#[test]
#[ignore = "boots guests"]
fn a_system_of_the_users_own_boots_from_an_initrd_and_from_a_disk_that_stays_as_it_was() {
    let directory = Sandbox::new();
    directory.make_system(
        "until [ -b /dev/nvme0n1 ]; do sleep 1; done\n\
         echo own system sees $(blockdev --getsize64 /dev/nvme0n1)\n\
         [ ! -b /dev/vda ] || echo mark | dd of=/dev/vda bs=512 seek=30000 conv=fsync",
    );
    directory.run(
        "$OCSSD create a.img --from-device femu,devsz_mb=1024",
        "",
        0,
    );

    let before = fs::read(directory.path("disk")).unwrap();
    for (args, is_changed) in [
        ("--initrd initrd", false),
        ("--boot-disk disk", false),
        ("--boot-disk disk --write-boot-disk", true),
    ] {
        let (console, _) = directory.run(
            &format!("$OCSSD vm a.img --view ftl --timeout 600 {args}"),
            "",
            0,
        );
        assert!(console.contains("own system sees 10"), "{console}");
        assert_eq!(console.contains("SYSLINUX"), args.contains("disk"));
        assert_eq!(
            fs::read(directory.path("disk")).unwrap() != before,
            is_changed
        );
    }
    let (_, said) = directory.run("$OCSSD vm --boot-disk disk --script input", "", 2);
    assert!(said.contains("leave --script out"), "{said}");
}

#[test]
#[ignore = "boots a guest"]
fn the_traces_of_real_fio_and_blktrace_are_simulated_request_for_request() {
    let directory = Sandbox::new();
    let script = "mkdir /out; cd /out; blktrace -d $DRIVE -o disk & sleep 3\n\
        fio --name=job --filename=$DRIVE --direct=1 --rw=randrw --bs=8k --size=64M --number_ios=300 \
            --write_iolog=job.iolog --output-format=json --output=fio.json\n\
        sleep 1; kill $!; wait; blkparse -i disk >disk.txt; gzip disk.txt";
    let args = format!("--guest current --view ftl --with {PACKAGES} --copy-out /out:.");
    directory.vm(&args, script, 0);
    let fio: Value = serde_json::from_str(&directory.read("fio.json")).unwrap();
    for trace in ["job.iolog", "disk.txt.gz"] {
        let (report, _) =
            directory.run(&format!("$OCSSD simulate --workload {trace} --json"), "", 0);
        let report: Value = serde_json::from_str(&report).unwrap();
        for (name, kind, key) in [
            ("reads", "read", "total_ios"),
            ("writes", "write", "total_ios"),
            ("written_bytes", "write", "io_bytes"),
        ] {
            let mut rows = report["results"].as_array().unwrap().iter();
            let value = &rows.find(|row| row["name"] == name).unwrap()["value"];
            assert_eq!(
                value.as_f64(),
                fio["jobs"][0][kind][key].as_f64(),
                "{trace}: {name}"
            );
        }
    }
}

#[test]
#[ignore = "boots guests"]
fn seabios_boots_from_the_drive_and_over_nvme_also_through_an_mbr() {
    let directory = Sandbox::new();
    directory.make_system(
        "until [ -b /dev/vda ] || [ -b /dev/nvme0n1 ]; do sleep 1; done\n\
         echo booted from the drive: $(cat /dev/vda /dev/nvme0n1 2>/dev/null | head -c 4194304 | md5sum)",
    );
    for (socket, disk, qemu_args) in [
        ("blk", "disk", ""),
        ("nvme", "mbr-disk", ""),
        (
            "nvme",
            "mbr-disk",
            "| sed s/-memfd/-ram/ | sed s/,share=on//",
        ),
    ] {
        let line = format!(
            "$OCSSD create --force a.img --set ftl.block_size=512 && $OCSSD import a.img {disk}\n\
             $OCSSD serve a.img --view ftl --timing off --{socket} socket & trap 'kill $!; wait' EXIT\n\
             while [ ! -S socket ] && kill -0 $!; do sleep 0.1; done\n\
             timeout 600 \"$($OCSSD setup --print-qemu)\" -machine q35 -nographic -nic none \
             $($OCSSD qemu-args --{socket} socket --memory 256M --bootindex 0 {qemu_args})"
        );
        let (console, _) = directory.run(&line, "", 0);
        let (sum, _) = directory.run(&format!("head -c 4M {disk} | md5sum"), "", 0);
        let expected = format!("booted from the drive: {}", &sum[..32]);
        assert!(console.contains(&expected), "{console}");
    }
}

#[test]
#[ignore = "boots guests"]
fn a_guest_without_kvm_runs_the_code_that_it_has_read() {
    const CACHED: &str = "stale in the page cache: 0\n";
    const DIRECT: &str = "stale after a direct read: 0\n";
    let directory = Sandbox::new();
    directory.write("stale.c", include_str!("stale_code.c"));
    directory.run("cc -static -o stale stale.c", "", 0);
    let run = |args: &str| {
        let args = format!("--accel tcg --view ftl --timing off --copy stale:/stale {args}");
        directory.vm(&args, "/stale $DRIVE", 0).0
    };
    for socket in ["nvme", "blk"] {
        let counts = run(&format!("--attach {socket}"));
        assert!(counts.starts_with(CACHED), "{socket}: {counts}");
    }

    // This kernel passes for one that is too old to zero its pages.
    directory.take_kernel();
    let mut kernel = fs::read(directory.path("bzImage")).unwrap();
    let version = 0x200 + usize::from(u16::from_le_bytes([kernel[0x20e], kernel[0x20f]]));
    kernel[version] = b'4';
    fs::write(directory.path("bzImage"), kernel).unwrap();
    let counts = run("--kernel bzImage --append init_on_alloc=0");
    assert_eq!(counts, [CACHED, DIRECT].concat());
}

#[test]
#[ignore = "boots a guest"]
fn a_guest_that_fills_tmpdir_is_ended_with_the_reason() {
    let directory = Sandbox::new();
    let line = "unshare --map-root-user --mount sh -c 'mount -t tmpfs -o size=64M tmp tmp && \
                TMPDIR=$PWD/tmp $OCSSD vm --guest current --timeout 600'";
    let script = "dd if=/dev/zero of=/big bs=1M count=100 conv=fsync; sleep 9999";
    // The set-up needs more room than that.
    directory.run("$OCSSD setup --guest current", "", 0);
    let (_, said) = directory.run(line, script, 2);
    assert!(
        said.contains("tmp is full") && said.contains("set TMPDIR"),
        "{said}"
    );
}
