//! What stands between a view's blocks and the NAND: the log, with the FTL and the keys on it, zones, or the
//! chunks laid end to end.

mod contract;
pub mod ftl;
pub mod keys;
pub mod kv;
mod linear;
pub mod log;
mod wiping;
mod zoned;
pub mod zones;

pub use self::contract::{Completion, DiskError, Request, Store, Topology};
pub use self::linear::Linear;
pub use self::wiping::Wiping;
pub use self::zoned::Zoned;
