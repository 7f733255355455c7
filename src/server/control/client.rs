//! Asking a daemon.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::Value;

use super::Request;

/// The daemon answers between two commands, but may be waiting for a slow disk.
const PATIENCE: Duration = Duration::from_secs(60);

/// The daemon has answered with an error.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(String);

/// Sends one request, and returns the reply unless that is [`Refused`].
pub fn ask(socket: &Path, request: &Request) -> Result<Value> {
    let name = socket.display();
    let mut stream = UnixStream::connect(socket).with_context(|| {
        format!(
            "cannot reach {name}, which must be the --control socket of a running `ocssd serve`"
        )
    })?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    // A daemon that turns us away says why before it hangs up, so read even if this fails.
    let _ = stream.write_all(format!("{}\n", serde_json::to_string(request)?).as_bytes());

    let mut line = Vec::new();
    let read = BufReader::new(stream).read_until(b'\n', &mut line);
    if read.is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
        bail!("{name} has not answered within {PATIENCE:?}; is it a --control socket?");
    }
    let reply: Value = serde_json::from_slice(&line).unwrap_or_default();
    match reply["error"].as_str() {
        Some(message) => bail!(Refused(message.into())),
        None if reply["ok"] == true => Ok(reply),
        None => bail!("{name} gave no answer: its daemon has ended, or it is no --control socket"),
    }
}
