//! The process that serves a drive: one thread, one event loop.

mod event_loop;
mod socket;

use std::cell::RefCell;
use std::path::Path;
use std::rc::Rc;

use anyhow::Context;

use self::event_loop::EventLoop;
use self::socket::SocketFile;
use crate::nvme::Controller;
use crate::transport::{Clock, vfio_user};

/// Serves `controller` over vfio-user until SIGINT or SIGTERM, then syncs its image.
pub fn serve_nvme(controller: Controller, path: &Path) -> anyhow::Result<()> {
    let clock = Clock::start();
    // Signals are caught first, so that none can leave the socket behind.
    let mut event_loop = EventLoop::new(clock).context("cannot set up the event loop")?;
    let (_file, listener) = SocketFile::listen(path)?;
    let server = vfio_user::Server::new(listener, controller, clock);
    let server = Rc::new(RefCell::new(server));
    log::info!("serving NVMe over vfio-user on {}", path.display());

    let served = event_loop.run(&server);
    let synced = server.borrow_mut().controller().stop(clock.now());
    served.context("the event loop failed")?;
    synced.context("cannot sync the image")
}
