//! The apps that come with `ocssd`, and the calls that they take. Their source is in apps/.

use crate::host::Command;

pub const ATOMIC_WRITES: &str = include_str!("../../apps/atomic-writes.wat");
pub const FILTER: &str = include_str!("../../apps/filter.wat");
pub const BUNDLED: [(&str, &str); 2] = [("atomic-writes", ATOMIC_WRITES), ("filter", FILTER)];

/// What a new app begins as.
pub const TEMPLATE: [(&str, &str); 2] = [
    ("app.c", include_str!("../../apps/app.c")),
    ("ssd.h", include_str!("../../apps/ssd.h")),
];

/// Of one of the bundled sources.
pub fn module(source: &str) -> Vec<u8> {
    wat::parse_str(source).expect("the tests run it")
}

/// Both apps take an LBA with a number above it.
pub fn argument(lba: u64, number: u16) -> u64 {
    u64::from(number) << 48 | lba
}

/// The RPCs of Atomic-Writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Atomic {
    Open,
    LogWrite,
    Commit,
    LogWriteCommit,
    Abort,
}

impl Atomic {
    /// Of the log, for each transaction.
    pub const LOG_BLOCKS: u64 = 64;

    /// To open, `transaction` is how many there are.
    pub fn call(self, app: u16, transaction: u16, lba: u64, data: &[u8]) -> Command<'_> {
        Command::call(app, self as u16, argument(lba, transaction), data)
    }
}
