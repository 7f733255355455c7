//! An NVMe 1.3 controller with one namespace. It has no sockets, threads or clock: the caller
//! passes register accesses, guest memory and the time, and raises the interrupts it is told to.

mod admin;
mod bits;
mod block;
mod controller;
mod doorbell;
mod events;
mod failure;
mod features;
mod held;
mod identify;
mod in_flight;
mod logs;
mod namespace;
pub mod ocssd;
pub mod ocssd1;
pub mod ocssd2;
mod queue;
mod queues;
mod registers;
mod request;
pub mod spec;
#[cfg(test)]
mod tests;
mod trace;
mod vector;

pub use bits::BitSet;
pub use block::Block;
pub use controller::Controller;
pub use failure::{Failure, Outcome};
pub use namespace::{CommandSet, Health, LogRead, Namespace, Polled, Started};
pub use queue::Ring;
pub use request::Request;

use crate::media::nand::Nand;
use crate::media::profile::Spec;

/// CNEX Labs' IDs, the only ones by which both Linux and SPDK know an Open-Channel drive.
pub const VENDOR_ID: u16 = 0x1d1d;
pub const DEVICE_ID: u16 = 0x1f1f;

pub const NAMESPACE_ID: u32 = 1;
pub const IO_QUEUES: u16 = 64;
/// One for each completion queue, the admin queue's included.
pub const VECTORS: u16 = IO_QUEUES + 1;
pub const MAX_QUEUE_ENTRIES: u16 = 4096;
/// In bytes.
pub const MAX_TRANSFER: usize = 512 << 10;

/// The namespace that shows `nand` as it is, in the revision that its profile names.
pub fn open_channel(nand: Nand) -> Box<dyn Namespace> {
    match nand.profile().spec {
        Spec::V1_2 => Box::new(ocssd1::Ocssd1::new(nand)),
        Spec::V2_0 => Box::new(ocssd2::Ocssd2::new(nand)),
    }
}
