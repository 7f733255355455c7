//! Builds the QEMU arguments that plug emulated drives into a virtual machine.
//!
//! Each drive lives in a *daemon*, a process of `ocssd serve`. QEMU connects to its Unix socket, by
//! vfio-user for an NVMe drive and by vhost-user for a virtio disk. The arguments include the
//! guest's memory, which must be shared so that the daemons can map it.
//!
//! ocssd uses them for the guests that it boots, and `ocssd qemu-args` prints them for a user's
//! QEMU.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use std::fmt;
use std::num::NonZeroU16;
use std::path::Path;

use super::qemu_version::Version;
use super::{Attach, Memory};

/// The longest path that a Unix socket can have: the room in `sockaddr_un`, less the closing zero.
pub const MAX_SOCKET_PATH_BYTES: usize = 107;

/// How long QEMU waits for the daemon to answer a register access. With its default of 5 s, an
/// access would fail whenever the daemon is stopped, or waits for a slow disk.
const REPLY_TIMEOUT_MS: u32 = 600_000;

/// The arguments that keep QEMU from saving or migrating a machine that has an NVMe drive.
///
/// QEMU would save the machine without the state of its vfio-user devices, and the restored guest
/// would hang. QEMU has no option that forbids saving, so these arguments switch on multifd
/// (migration over several connections) for its side effect: QEMU then refuses `savevm`, `loadvm`
/// and migration to a file or a pipe. The guest sees no difference.
const NO_SNAPSHOTS: [&str; 2] = ["-global", "migration.x-multifd=on"];

/// The option of `-drive` that makes a guest's write fail if the disk under QEMU's file is full. By
/// default QEMU pauses the guest, and says so only in its monitor.
pub(super) const REPORT_ERRORS: &str = "werror=report";

/// The socket of one served drive, with the options of the QEMU device that connects to it.
#[derive(Clone, Copy, Debug)]
pub struct Plug<'a> {
    pub attach: Attach,
    pub socket: &'a Path,
    /// The device's name in QEMU's monitor.
    pub id: Option<&'a str>,
    /// The PCI bus or root port that the device is plugged into.
    pub bus: Option<&'a str>,
    /// The device's place in the firmware's boot order.
    pub bootindex: Option<u16>,
    /// How QEMU reconnects to a daemon that has ended. Only a virtio disk heeds this.
    pub reconnect: Option<Reconnect>,
}

/// How often QEMU tries to connect again to a socket whose daemon has gone.
#[derive(Clone, Copy, Debug)]
pub struct Reconnect {
    pub secs: NonZeroU16,
    /// The release of QEMU that will read the option, which QEMU 9.2 renamed. `None` stands for a
    /// current release.
    pub qemu: Option<Version>,
}

impl fmt::Display for Reconnect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.qemu {
            Some(version) if version < Version([9, 2, 0]) => write!(f, "reconnect={}", self.secs),
            _ => write!(f, "reconnect-ms={}000", self.secs),
        }
    }
}

impl<'a> Plug<'a> {
    /// Returns a plug that leaves every option to QEMU.
    pub fn new(attach: Attach, socket: &'a Path) -> Self {
        Self {
            attach,
            socket,
            id: None,
            bus: None,
            bootindex: None,
            reconnect: None,
        }
    }

    /// Returns QEMU's arguments for this drive. `index` tells it from the machine's other drives.
    fn args(&self, index: usize) -> Result<Vec<String>> {
        let path = utf8(self.socket)?;
        ensure!(
            path.len() <= MAX_SOCKET_PATH_BYTES,
            "{path} is too long for a socket: use a path of at most {MAX_SOCKET_PATH_BYTES} bytes"
        );
        let mut args = Vec::new();
        // QEMU creates the devices that are given in JSON after all others. An NVMe drive needs
        // JSON, so a virtio disk uses it too, and the drives keep their order.
        let mut device = match self.attach {
            Attach::Nvme => json!({
                "socket": {"type": "unix", "path": path},
                "x-msg-timeout": REPLY_TIMEOUT_MS,
            }),
            Attach::Blk => {
                let id = format!("ocssd-{index}");
                let mut chardev = format!("socket,id={id},path={}", option_value(self.socket)?);
                chardev.extend(self.reconnect.map(|option| format!(",{option}")));
                args.extend(["-chardev".into(), chardev]);
                json!({"chardev": id})
            }
        };
        for (key, value) in [
            ("driver", json!(self.attach.qemu_device())),
            ("id", json!(self.id)),
            ("bus", json!(self.bus)),
            ("bootindex", json!(self.bootindex)),
        ] {
            if !value.is_null() {
                device[key] = value;
            }
        }
        args.extend(["-device".into(), json_word(&device)]);
        Ok(args)
    }
}

/// Returns QEMU's arguments for these drives, and for guest memory that their daemons can map.
///
/// The arguments survive a shell's unquoted `$(...)`. The exception is the path of a vhost-user
/// socket that has a space or a wildcard, because `-chardev` has no escapes for those.
pub fn attach_args<'a>(
    memory: Memory,
    plugs: impl IntoIterator<Item = Plug<'a>>,
) -> Result<Vec<String>> {
    let mut args = vec![
        "-m".into(),
        memory.to_string(),
        "-object".into(),
        format!("memory-backend-memfd,id=ocssd-ram,size={memory},share=on"),
        "-machine".into(),
        "memory-backend=ocssd-ram".into(),
    ];
    let mut has_nvme = false;
    for (index, plug) in plugs.into_iter().enumerate() {
        args.extend(plug.args(index)?);
        has_nvme |= plug.attach == Attach::Nvme;
    }
    if has_nvme {
        args.extend(NO_SNAPSHOTS.map(Into::into));
    }
    Ok(args)
}

/// Returns QEMU's arguments for an ordinary virtio disk in this PCI `slot`, which the guest knows
/// by its `serial` number. What the guest writes goes to a temporary file, and not to `image`.
pub fn snapshot_disk_args(image: &Path, serial: &str, slot: u8) -> Result<[String; 4]> {
    let file = option_value(image)?;
    Ok([
        "-drive".into(),
        format!("if=none,id={serial},format=raw,snapshot=on,{REPORT_ERRORS},file.filename={file}"),
        "-device".into(),
        format!("virtio-blk-pci,drive={serial},serial={serial},addr={slot:x}"),
    ])
}

/// Returns `path` as a value for one of QEMU's `key=value,...` arguments, with its commas escaped.
pub fn option_value(path: &Path) -> Result<String> {
    Ok(utf8(path)?.replace(',', ",,"))
}

fn utf8(path: &Path) -> Result<&str> {
    path.to_str()
        .with_context(|| format!("QEMU needs paths in UTF-8, unlike {}", path.display()))
}

/// Returns `value` as JSON in which a shell finds nothing to split or expand. `value` must hold no
/// array, since every `[` is escaped.
fn json_word(value: &Value) -> String {
    let mut word = value.to_string();
    for special in [' ', '*', '?', '[', '\''] {
        word = word.replace(special, &format!("\\u{:04x}", u32::from(special)));
    }
    word
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_awkward_socket_path_stays_one_word_and_reads_back() {
        let path = r#"/tmp/a b,c/"[*]"\ü's"#;
        let plug = Plug::new(Attach::Nvme, Path::new(path));
        let args = attach_args(Memory::default(), [plug]).unwrap();
        let device = args.iter().find(|arg| arg.starts_with('{')).unwrap();
        assert!(!device.contains([' ', '*', '[']), "{device}");
        let device: Value = serde_json::from_str(device).unwrap();
        assert_eq!(device["socket"]["path"], path);
    }
}
