//! A drive's size in each view, as `create` and `info` show it.

use std::fmt;

use indicatif::DecimalBytes;

use crate::drive::NamespaceSummary;
use crate::media::nand::{Namespace, Nand, View};
use crate::media::profile::SECTOR_BYTES;
use crate::store::ftl;

pub struct Sizes {
    raw_bytes: u64,
    /// `None` if the FTL cannot use the drive. With a namespace table, that of all its disks.
    pub ftl_bytes: Option<u64>,
    has_table: bool,
}

impl Sizes {
    pub fn of(nand: &Nand) -> Self {
        let bytes = |sectors: u64| sectors.saturating_mul(SECTOR_BYTES as u64);
        let disks = match nand.has_table() {
            true => nand.namespaces(),
            false => vec![Namespace::whole(View::Ftl, nand.profile())],
        };
        let disks = disks.iter().filter(|it| it.view == View::Ftl);
        Self {
            has_table: nand.has_table(),
            raw_bytes: bytes(nand.geometry().total_sectors()),
            ftl_bytes: disks
                .filter_map(|it| ftl::bytes_of(nand, it).ok())
                .reduce(u64::saturating_add),
        }
    }
}

impl fmt::Display for Sizes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} raw", DecimalBytes(self.raw_bytes))?;
        match self.ftl_bytes {
            _ if self.has_table => Ok(()),
            Some(bytes) => write!(f, ", {} with --view ftl", DecimalBytes(bytes)),
            None => f.write_str(", unfit for --view ftl"),
        }
    }
}

/// What follows the word "namespace".
pub fn describe(namespace: &NamespaceSummary) -> String {
    let view = namespace
        .view
        .map(|view| view.to_string())
        .unwrap_or_default();
    let (nsid, pus, bytes) = (
        namespace.nsid,
        namespace.pus,
        DecimalBytes(namespace.capacity_bytes),
    );
    let mut text = format!("{nsid}: {view} on PUs {pus}, {bytes}");
    text += &match namespace.logs {
        Some(logs) => format!(" of keys and values, on {logs} of them at a time"),
        None => format!(" in blocks of {}", namespace.block_size.bytes()),
    };
    if let Some(zones) = &namespace.zones {
        text += &format!(
            ", {} zones of {}",
            zones.count,
            DecimalBytes(zones.capacity_bytes)
        );
    }
    if let Some(factor) = namespace
        .ftl_stats
        .as_ref()
        .and_then(|it| it.write_amplification)
    {
        text += &format!(", write amplification {factor:.2}");
    }
    text + if namespace.attached { "" } else { "; detached" }
}
