//! A virtio block device. It knows of queues and memory, but not of sockets, threads or clocks.

mod device;
mod offer;
mod request;
pub mod spec;
#[cfg(test)]
mod tests;
mod trace;

pub use self::device::{Device, Used};
pub use self::offer::{MAX_QUEUE_SIZE, MAX_QUEUES, MAX_TRANSFER_BYTES};
pub use self::request::Command;
