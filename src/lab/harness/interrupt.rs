//! Turns Ctrl-C into an error, so that children are stopped and folders removed on the way out.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::base::signals;

/// How long the harness sleeps between looks at whatever it waits for.
const TICK: Duration = Duration::from_millis(10);

/// The signal that asked this process to stop, or 0.
static SIGNAL: LazyLock<Arc<AtomicUsize>> = LazyLock::new(Arc::default);

/// Runs `work`. If a signal interrupts it, dies of that signal once `work` has returned.
pub fn deferring<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    for signal in signals::to_stop() {
        signal_hook::flag::register_usize(signal, SIGNAL.clone(), signal as usize)?;
    }
    let result = work();
    match SIGNAL.load(Ordering::Relaxed) {
        0 => {}
        signal => signal_hook::low_level::emulate_default_handler(signal as i32)?,
    }
    result
}

/// Fails if this process has been asked to stop.
pub fn check() -> Result<()> {
    ensure!(SIGNAL.load(Ordering::Relaxed) == 0, "interrupted");
    Ok(())
}

/// Calls `poll` until it has a value, it fails, or this process is asked to stop.
pub fn wait_for<T>(mut poll: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    loop {
        check()?;
        if let Some(value) = poll()? {
            return Ok(value);
        }
        std::thread::sleep(TICK);
    }
}
