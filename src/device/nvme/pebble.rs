//! What PebbleSSD's commands ask of the FTL.

use zerocopy::IntoBytes;

use super::command_set::{Io, Started};
use super::{Failure, spec};
use crate::base::units::{BlockSize, ByteCount, Extent, Nsid};
use crate::device::dma::Access;
use crate::drive::Drive;
use crate::store::ftl::Ftl;
use crate::store::ftl::bam::{EVERY_INODE, FileEntry};
use crate::store::{DiskError, Request};

pub const READING: &[u8] = &[spec::pebble::READ_FILE_MAP];
pub const WRITING: &[u8] = &[
    spec::pebble::REMAP,
    spec::pebble::FILE_WRITE,
    spec::pebble::CLEAR_FILE_MAP,
];

pub fn check_remap(from: Extent, to: Extent, size: BlockSize) -> Result<(), Failure> {
    let per_sector = size.per_sector();
    let is_whole = |blocks: u64| blocks.is_multiple_of(per_sector.into());
    if [from.start.0, to.start.0, to.count.0.into()]
        .into_iter()
        .all(is_whole)
    {
        return Ok(());
    }
    let cause =
        format_args!("a remap moves whole sectors, so use multiples of {per_sector} blocks");
    Err(Failure::invalid_field(cause))
}

pub fn check_file(extent: Extent, inode: u32, offset: u32) -> Result<(), Failure> {
    match offset.checked_add(extent.count.0 - 1) {
        _ if inode == EVERY_INODE => Err(Failure::invalid_field(
            "an inode of all ones stands for every file",
        )),
        None => Err(Failure::invalid_field(
            "the offsets in the file must fit 32 bits",
        )),
        Some(_) => Ok(()),
    }
}

/// Sends as many whole entries as fit.
pub fn read_file_map(
    drive: &mut Drive,
    io: Io<'_>,
    inode: u32,
    first: u32,
    len: ByteCount,
) -> Result<Started, Failure> {
    let (nsid, out): (Nsid, _) = (
        io.request.nsid(),
        io.request.data_if_any(len, Access::Write)?,
    );
    let ftl: &Ftl = drive.served(nsid).store_as().ok_or(DiskError::Wiped)?;
    let entries = ftl.file_entries(inode);
    let sent = entries
        .clone()
        .skip(first as usize)
        .take(len.0 / size_of::<FileEntry>());
    let (sent, count) = (Vec::from_iter(sent.copied()), entries.count());
    out.zero(0, out.len());
    out.write(0, sent.as_bytes());
    drive.submit(
        io.now,
        nsid,
        io.tag,
        Request::Reply {
            bytes: sent.as_bytes().len(),
        },
    );
    Ok(Started::Running(Ok(count as u64)))
}
