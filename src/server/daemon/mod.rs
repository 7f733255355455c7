//! The process that serves a drive, around one event loop.

mod control;
mod event_loop;
mod socket;

use std::cell::RefCell;
use std::io;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::process::ExitCode;
use std::rc::Rc;

use anyhow::Context;

use self::control::ControlServer;
use self::event_loop::EventLoop;
pub use self::socket::SocketFile;
use crate::base::clock::Clock;
use crate::media::faults::unfired;
use crate::server::control::answer;
use crate::server::service::Service;

/// The exit status of a daemon that ends because its drive has lost power.
pub const POWER_CUT_STATUS: u8 = 3;

pub struct Options<'a> {
    pub socket: &'a Path,
    /// What is served there, for the log.
    pub what: &'a str,
    pub control: Option<&'a Path>,
    pub exit_on_power_cut: bool,
}

/// Runs the service that `start` makes until a signal says to stop, then syncs its image.
pub fn serve<S: Service + 'static>(
    options: &Options<'_>,
    start: impl FnOnce(UnixListener, Clock) -> io::Result<S>,
) -> anyhow::Result<ExitCode> {
    let clock = Clock::start();
    // Signals are caught first, so that none can leave the socket behind.
    let mut event_loop = EventLoop::new(clock).context("cannot set up the event loop")?;
    // The drive's socket comes last: whoever waits for it can count on the other.
    let control = options.control.map(SocketFile::listen).transpose()?;
    let (_control_file, control) = control.unzip();
    let (_file, listener) = SocketFile::listen(options.socket)?;
    let service = Rc::new(RefCell::new(start(listener, clock)?));
    if let Some(listener) = control {
        let service = service.clone();
        event_loop.add(ControlServer::new(listener, move |line: &[u8]| {
            (service.borrow_mut()).with_drive(|drive| answer(drive, clock.now(), line))
        }));
    }
    log::info!("serving {} on {}", options.what, options.socket.display());

    let lost_power = |service: &mut S| {
        options.exit_on_power_cut && service.with_drive(|drive| drive.nand().power_cuts() > 0)
    };
    let served = event_loop.run(&service, lost_power);
    let service = &mut *service.borrow_mut();
    let cuts = |service: &mut S| service.with_drive(|drive| drive.nand().power_cuts());
    let cuts_before = cuts(service);
    let stopped = if lost_power(service) {
        Ok(())
    } else {
        service.stop()
    };
    // Stopping writes too, so a rule may cut the power only now.
    if cuts(service) > cuts_before {
        log::warn!("the power was cut while the cache was being stored");
    } else if lost_power(service) {
        log::info!("the power was cut");
    }
    let status = if lost_power(service) {
        POWER_CUT_STATUS
    } else {
        0
    };
    for line in service.with_drive(|drive| unfired(drive.media.faults.tallies())) {
        log::warn!("{line}");
    }
    served.context("the event loop failed")?;
    stopped.context("cannot sync the image")?;
    Ok(status.into())
}
