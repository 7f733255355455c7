//! The signals that ask a process to stop.

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

pub fn to_stop() -> impl Iterator<Item = i32> {
    let hangup = (!ignores(SIGHUP)).then_some(SIGHUP);
    [SIGINT, SIGTERM].into_iter().chain(hangup)
}

/// Whether this process was started to ignore `signal`, as by `nohup`.
fn ignores(signal: i32) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal - 1) & 1 == 1)
}
