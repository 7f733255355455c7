//! The two ways to look inside a guest whose kernel has failed: attaching gdb to it, and saving its
//! memory for `crash` or `drgn`.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};

use super::option_value;
use crate::base::output::{self, Kind};

/// The socket in a boot's scratch directory on which QEMU takes commands, in its protocol QMP.
const QMP_SOCKET: &str = "qmp.sock";
/// How long QEMU gets to answer a command. It answers only once a dump has been written.
const REPLY_TIMEOUT: Duration = Duration::from_secs(600);

/// The kind of file that a dump may replace. Byte 16 of an ELF file is 4 if it is a core file.
const MEMORY_DUMP: Kind = Kind {
    name: "a memory dump",
    has_head: |head| head.starts_with(b"\x7fELF") && head.get(16) == Some(&4),
};

/// What a user wants in order to debug the kernel of one boot.
#[derive(Clone, Debug, Default)]
pub struct Debugging {
    /// The socket on which QEMU listens for gdb.
    pub gdb: Option<PathBuf>,
    /// The file that gets the guest's memory if its kernel crashes or hangs, or its time runs out.
    pub memory_dump: Option<PathBuf>,
}

impl Debugging {
    /// Fails if one of the two paths has a file that must not be replaced.
    pub fn check(&self) -> Result<()> {
        if let Some(file) = &self.memory_dump {
            output::permit(file, MEMORY_DUMP)?;
        }
        // QEMU deletes whatever is at a socket's path.
        if let Some(socket) = &self.gdb
            && socket
                .symlink_metadata()
                .is_ok_and(|old| !old.file_type().is_socket())
        {
            bail!(
                "{} exists, and is no socket; give --gdb a new path",
                socket.display()
            );
        }
        Ok(())
    }

    /// Returns the arguments that keep the kernel at the addresses that its symbols have, and that
    /// leave the guest as it is after a panic.
    pub(super) fn kernel_args(&self) -> Option<&'static str> {
        (self.gdb.is_some() || self.memory_dump.is_some()).then_some("nokaslr panic=0")
    }

    pub(super) fn qemu_args(&self, scratch: &Path) -> Result<Vec<String>> {
        let listen = |id: &str, socket: &Path| -> Result<[String; 2]> {
            let path = option_value(socket)?;
            let backend = format!("socket,id={id},path={path},server=on,wait=off");
            Ok(["-chardev".into(), backend])
        };
        let mut args = Vec::new();
        if let Some(socket) = &self.gdb {
            args.extend(listen("ocssd-gdb", socket)?);
            args.extend(["-gdb", "chardev:ocssd-gdb"].map(String::from));
        }
        if self.memory_dump.is_some() {
            args.extend(listen("ocssd-qmp", &scratch.join(QMP_SOCKET))?);
            args.extend(["-qmp", "chardev:ocssd-qmp"].map(String::from));
            // Through this device the kernel describes itself to the tools that read a dump.
            args.extend(["-device", "vmcoreinfo"].map(String::from));
        }
        Ok(args)
    }

    /// Has QEMU write the guest's memory to the file, if one is wanted.
    pub(super) fn dump_memory(&self, scratch: &Path) -> Result<()> {
        let Some(file) = &self.memory_dump else {
            return Ok(());
        };
        let _permit = output::permit(file, MEMORY_DUMP)?;
        // QEMU makes its dumps read-only, and so could not write over an earlier one.
        if file.is_file() {
            std::fs::remove_file(file)?;
        }
        let target = format!("file:{}", std::path::absolute(file)?.display());
        let stream = UnixStream::connect(scratch.join(QMP_SOCKET)).context("QEMU has ended")?;
        stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
        let mut qmp = BufReader::new(stream);
        execute(&mut qmp, "qmp_capabilities", json!({}))?;
        let arguments = json!({"paging": false, "protocol": target});
        execute(&mut qmp, "dump-guest-memory", arguments)
    }
}

/// Sends QEMU one command, and waits for its answer. Its greeting and its events are passed over.
fn execute(qmp: &mut BufReader<UnixStream>, command: &str, arguments: Value) -> Result<()> {
    let request = json!({"execute": command, "arguments": arguments});
    writeln!(qmp.get_mut(), "{request}")?;
    for line in qmp.lines() {
        let reply: Value = serde_json::from_str(&line?)?;
        if reply.get("return").is_some() {
            return Ok(());
        }
        if let Some(reason) = reply["error"]["desc"].as_str() {
            bail!("{reason}");
        }
    }
    bail!("QEMU has ended")
}
