//! The arguments that plug a served drive into QEMU.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};

use super::qemu::Version;

/// What fits in `sockaddr_un`, less the closing zero.
pub const MAX_SOCKET_PATH_BYTES: usize = 107;

/// How a drive is plugged into the guest.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    clap::ValueEnum,
    serde::Deserialize,
    serde::Serialize,
)]
#[serde(rename_all = "lowercase")]
pub enum Attach {
    /// An NVMe controller, over vfio-user
    #[default]
    Nvme,
    /// A virtio disk, over vhost-user
    Blk,
}

impl fmt::Display for Attach {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Nvme => "nvme",
            Self::Blk => "blk",
        })
    }
}

impl Attach {
    /// QEMU's name for the device, and the first release in which it works.
    pub(super) fn qemu_device(self) -> (&'static str, Version) {
        match self {
            Self::Nvme => ("vfio-user-pci", Version([10, 1, 1])),
            Self::Blk => ("vhost-user-blk-pci", Version([7, 2, 0])),
        }
    }

    /// The option of `serve` that takes the socket.
    pub(super) fn serve_option(self) -> &'static str {
        match self {
            Self::Nvme => "--nvme",
            Self::Blk => "--blk",
        }
    }

    fn device_args(self, index: usize, socket: &Path) -> Result<Vec<String>> {
        let (driver, _) = self.qemu_device();
        Ok(match self {
            Self::Nvme => {
                let path = json_word(utf8(socket)?);
                vec![
                    "-device".into(),
                    format!(r#"{{"driver":"{driver}","socket":{{"type":"unix","path":{path}}}}}"#),
                ]
            }
            Self::Blk => vec![
                "-chardev".into(),
                format!("socket,id=ocssd-{index},path={}", option_value(socket)?),
                "-device".into(),
                // QEMU creates devices in JSON after the others, which would upset the order.
                format!(r#"{{"driver":"{driver}","chardev":"ocssd-{index}"}}"#),
            ],
        })
    }
}

/// A guest's memory size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Memory {
    mib: u32,
}

impl Memory {
    pub(super) fn bytes(self) -> u64 {
        u64::from(self.mib) << 20
    }
}

impl Default for Memory {
    fn default() -> Self {
        Self { mib: 1024 }
    }
}

impl fmt::Display for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}M", self.mib)
    }
}

impl FromStr for Memory {
    type Err = String;

    /// As in QEMU, units are binary, and MiB if there is none.
    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.trim_end_matches(char::is_alphabetic);
        let unit_mib = match text[number.len()..].to_lowercase().as_str() {
            "" | "m" | "mb" | "mib" => Some(1),
            "g" | "gb" | "gib" => Some(1024),
            _ => None,
        };
        unit_mib
            .and_then(|unit| number.trim().parse::<u32>().ok()?.checked_mul(unit))
            .filter(|&mib| mib > 0)
            .map(|mib| Self { mib })
            .ok_or_else(|| format!("`{text}` is not a memory size: write one such as 512M or 2G"))
    }
}

impl TryFrom<String> for Memory {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

/// QEMU's arguments for drives on `sockets`, and for guest memory that their daemons can map.
/// They survive a shell's `$(...)`, unless the path of a vhost-user socket would not: `-chardev`
/// has no escapes.
pub fn attach_args<'a>(
    memory: Memory,
    sockets: impl IntoIterator<Item = (Attach, &'a Path)>,
) -> Result<Vec<String>> {
    let mut args = vec![
        "-m".into(),
        memory.to_string(),
        "-object".into(),
        format!("memory-backend-memfd,id=ocssd-ram,size={memory},share=on"),
        "-machine".into(),
        "memory-backend=ocssd-ram".into(),
    ];
    for (index, (attach, socket)) in sockets.into_iter().enumerate() {
        let path = utf8(socket)?;
        ensure!(
            path.len() <= MAX_SOCKET_PATH_BYTES,
            "{path} is too long for a socket: use a path of at most {MAX_SOCKET_PATH_BYTES} bytes"
        );
        args.extend(attach.device_args(index, socket)?);
    }
    Ok(args)
}

/// A path as the value in one of QEMU's `key=value,...` arguments.
pub fn option_value(path: &Path) -> Result<String> {
    Ok(utf8(path)?.replace(',', ",,"))
}

fn utf8(path: &Path) -> Result<&str> {
    path.to_str()
        .with_context(|| format!("QEMU needs paths in UTF-8, unlike {}", path.display()))
}

/// A JSON string in which a shell finds nothing to split or expand.
fn json_word(text: &str) -> String {
    let mut word = serde_json::Value::from(text).to_string();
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
        let args = attach_args(Memory::default(), [(Attach::Nvme, Path::new(path))]).unwrap();
        let device = args.last().unwrap();
        assert!(!device.contains([' ', '*', '[']), "{device}");
        let device: serde_json::Value = serde_json::from_str(device).unwrap();
        assert_eq!(device["socket"]["path"], path);
    }

    #[test]
    fn memory_sizes_read_as_in_qemu() {
        for text in ["2048", "2048M", "2G", "2 GiB", "2gb"] {
            assert_eq!(text.parse(), Ok(Memory { mib: 2048 }), "{text}");
        }
        for text in ["", "0", "G", "-1G", "2X", "4294967295G"] {
            assert!(text.parse::<Memory>().is_err(), "{text}");
        }
    }
}
