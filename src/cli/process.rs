//! What every subcommand sets up first: the log, and the signals that trouble with a file raises.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use signal_hook::consts::SIGXFSZ;

use crate::base::clock::Clock;
use crate::base::sigbus;
use crate::base::throttle::Throttle;

pub fn start_log() {
    // A peer can make the vhost libraries log at will. Our own lines are throttled where they arise.
    let (libraries, clock) = (Throttle::default(), Clock::start());
    env_logger::Builder::from_env(env_logger::Env::new().filter_or("OCSSD_LOG", "info"))
        .format(move |out, record| {
            let is_ours = record.target().starts_with(env!("CARGO_CRATE_NAME"));
            let line = match is_ours {
                true => Some(record.args().to_string()),
                false => libraries.admit(record.level() as u16, clock.now(), *record.args()),
            };
            let level = record.level().as_str().to_lowercase();
            line.map_or(Ok(()), |line| writeln!(out, "ocssd: {level}: {line}"))
        })
        .init();
}

/// Turns a file-size limit, and a file that shrinks under its mapping, into ordinary errors.
pub fn catch_signals() -> io::Result<()> {
    // Caught and not ignored, which programs that we start would inherit.
    signal_hook::flag::register(SIGXFSZ, Arc::new(AtomicBool::new(false)))?;
    sigbus::install()
}
