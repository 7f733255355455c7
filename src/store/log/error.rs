//! Why a store cannot start on a drive.

use super::shape::Unsuitable;
use crate::base::units::Nsid;
use crate::media::nand::{NoSuchNamespace, WriteError};
use crate::store::zones;

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("the built-in FTL cannot use this drive: {0}")]
    Unsuitable(Unsuitable),
    #[error("the built-in FTL cannot recover this drive: {0}")]
    Padding(WriteError),
    /// What could not be read would pass for never written, and its line be erased.
    #[error("the built-in FTL cannot read the image: {0}; start it again once the disk is well")]
    ImageRead(std::io::Error),
    #[error(
        "the built-in FTL cannot use a drive with short chunks; give them their whole `cnlb` again \
         with --chunk-state"
    )]
    ShortChunks,
    #[error("the image cannot be written: {0}; check the machine's disk")]
    ImageWrite(std::io::Error),
    #[error("namespace {0}: {1}")]
    InNamespace(Nsid, Box<Self>),
    #[error("{0}")]
    NoSuchNamespace(NoSuchNamespace),
    #[error("this drive cannot have zones: {0}")]
    NoZones(zones::Unsuitable),
    #[error("the zones cannot be found: {0}")]
    ZoneTable(zones::LoadError),
    #[error("this drive cannot hold keys: {0}")]
    NoKeys(Unsuitable),
    #[error("the key-value buffer or the BAM is damaged; restore the image from a copy")]
    DamagedBuffer,
    #[error("the power failed while the drive was starting")]
    PowerCut,
}

/// Not `#[from]`: that would make it a source as well, and the cause would be printed twice.
impl From<Unsuitable> for OpenError {
    fn from(reason: Unsuitable) -> Self {
        Self::Unsuitable(reason)
    }
}
