//! Where a device meets sockets and the wall clock.

pub mod control;
pub mod daemon;
pub mod service;
pub mod vfio_user;
pub mod vhost_user;
