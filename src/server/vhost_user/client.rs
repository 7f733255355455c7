//! One connection, and the threads that serve it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

use vhost::vhost_user::{self, Listener};
use vhost_user_backend::{Error, ShutdownHandle, VhostUserDaemon};
use vm_memory::GuestMemoryMmap;

use super::backend::{Backend, Shared};
use super::vring::Memory;

/// Dropping it hangs up, and leaves the device ready for the next.
pub struct Client {
    shared: Arc<Shared>,
    connection: Option<ShutdownHandle>,
    /// Waits for the library's threads, which can only be done by blocking.
    watcher: Option<JoinHandle<()>>,
    has_left: Arc<AtomicBool>,
}

impl Client {
    /// A connection must be waiting at `listener`.
    pub fn accept(listener: &mut Listener, shared: &Arc<Shared>) -> io::Result<Self> {
        let describe = |error: Error| io::Error::other(error.to_string());
        let backend = Arc::new(Backend::new(shared.clone())?);
        let memory = Memory::new(GuestMemoryMmap::new());
        let mut daemon =
            VhostUserDaemon::new("vhost-user".into(), backend, memory).map_err(describe)?;
        daemon.start(listener).map_err(describe)?;

        let mut client = Self {
            shared: shared.clone(),
            connection: daemon.shutdown_handle(),
            watcher: None,
            has_left: Arc::default(),
        };
        let (shared, has_left) = (shared.clone(), client.has_left.clone());
        client.watcher = Some(thread::Builder::new().spawn(move || {
            match daemon.wait() {
                Ok(()) | Err(Error::HandleRequest(vhost_user::Error::Disconnected)) => {
                    log::debug!("the client has left");
                }
                Err(error) => shared.warn(format_args!("dropped the client: {error}")),
            }
            drop(daemon);
            has_left.store(true, Ordering::Release);
            shared.wake_event_loop();
        })?);
        log::debug!("a client has connected");
        Ok(client)
    }

    pub fn has_left(&self) -> bool {
        self.has_left.load(Ordering::Acquire)
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        if let Some(connection) = &self.connection {
            connection.shutdown();
        }
        self.shared.dismiss_client();
        if let Some(watcher) = self.watcher.take() {
            let _ = watcher.join();
        }
        self.shared.forget_client();
    }
}
