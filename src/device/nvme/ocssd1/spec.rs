//! What Open-Channel SSD 1.2 puts on the wire. Its identity and vector opcodes are those of 2.0.

use std::mem::offset_of;

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::base::cast::{to_u8, to_u32};
pub use crate::device::nvme::ocssd2::spec::GEOMETRY as IDENTITY;
use crate::device::nvme::spec::Status;
pub use crate::device::nvme::spec::vector::{
    LIMITED_RETRY, PLANE_MODE_SHIFT, SLC_MODE, SUSPEND, VECTOR_READ, VECTOR_RESET as VECTOR_ERASE,
    VECTOR_WRITE,
};
use crate::media::profile::{ChunkAddr, SectorAddr};

pub const SET_BAD_BLOCKS: u8 = 0xf1;
pub const GET_BAD_BLOCKS: u8 = 0xf2;

/// The statuses that are specific to [`SET_BAD_BLOCKS`].
pub const GENERAL_ERROR: Status = Status(0x4101);
pub const TABLE_NOT_SAVED: Status = Status(0x4102);

/// The answer to [`IDENTITY`], with one configuration group. Gaps are named for their offsets.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Identity {
    pub version: u8,
    pub vendor_opcodes: u8,
    pub configuration_groups: u8,
    _3: u8,
    pub capabilities: U32,
    pub device_mode: U32,
    pub format: PpaFormat,
    _24: [u8; 232],
    pub media_type: u8,
    /// Bits in a cell, less one.
    pub cell_type: u8,
    _258: [u8; 2],
    pub channels: u8,
    pub luns: u8,
    pub planes: u8,
    _263: u8,
    pub blocks: U16,
    pub pages: U16,
    pub page_bytes: U16,
    pub sector_bytes: U16,
    pub metadata_bytes: U16,
    _274: [u8; 2],
    /// Each typical, then worst.
    pub read_nanos: [U32; 2],
    pub program_nanos: [U32; 2],
    pub erase_nanos: [U32; 2],
    pub plane_modes: U32,
    pub media_capabilities: U32,
    pub channel_parallelism: U16,
    _310: [u8; 18],
    pub pair_count: U16,
    pub pairs: [u8; 886],
    _1216: [u8; 2880],
}

impl Identity {
    /// In `capabilities`.
    pub const BAD_BLOCK_TABLE: u32 = 1;
    /// In `plane_modes`, for reads, programs and erases. Dual and quad are the next two bits.
    pub const SINGLE_PLANE: u32 = 0x01_0101;
    /// In `media_capabilities`.
    pub const SLC_MODE: u32 = 1;
    pub const SUSPEND: u32 = 1 << 1;
}

/// A physical page address, taken apart.
#[derive(Clone, Copy, Debug)]
pub struct Ppa {
    pub block: ChunkAddr,
    pub plane: u32,
    pub page: u32,
    pub sector: u32,
}

impl Ppa {
    /// A chunk runs through the sectors of a page, then the planes, then the pages.
    pub fn new(at: SectorAddr, planes: u32, page_sectors: u32) -> Self {
        Self {
            block: at.chunk,
            plane: at.sector / page_sectors % planes,
            page: at.sector / page_sectors / planes,
            sector: at.sector % page_sectors,
        }
    }

    pub fn in_chunk(self, planes: u32, page_sectors: u32) -> SectorAddr {
        (self.block).sector((self.page * planes + self.plane) * page_sectors + self.sector)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Field {
    start: u8,
    width: u8,
}

/// Where each part of a [`Ppa`] lies in its 64 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PpaFormat {
    channel: Field,
    lun: Field,
    plane: Field,
    block: Field,
    page: Field,
    sector: Field,
}

impl PpaFormat {
    /// The narrowest fields for so many sectors in a page, planes, pages, blocks, LUNs and
    /// channels, in that order from bit 0.
    pub fn new(counts: [u32; 6]) -> Self {
        let mut end = 0;
        let [sector, plane, page, block, lun, channel] = counts.map(|count| {
            let (start, width) = (end, to_u8(count.next_power_of_two().ilog2()));
            end += width;
            Field { start, width }
        });
        Self {
            channel,
            lun,
            plane,
            block,
            page,
            sector,
        }
    }

    /// How many addresses there are, holes included.
    pub fn span(self) -> u64 {
        1 << (self.channel.start + self.channel.width)
    }

    pub fn pack(self, ppa: Ppa) -> u64 {
        let put = |field: Field, value: u32| u64::from(value) << field.start;
        put(self.channel, ppa.block.group)
            | put(self.lun, ppa.block.pu)
            | put(self.block, ppa.block.chunk)
            | put(self.page, ppa.page)
            | put(self.plane, ppa.plane)
            | put(self.sector, ppa.sector)
    }

    /// Stray high bits end up in the channel, so that such an address does not exist.
    pub fn unpack(self, bits: u64) -> Ppa {
        let get = |field: Field| to_u32(bits >> field.start & ((1 << field.width) - 1));
        let channel = to_u32(bits >> self.channel.start);
        Ppa {
            block: ChunkAddr::new(channel, get(self.lun), get(self.block)),
            plane: get(self.plane),
            page: get(self.page),
            sector: get(self.sector),
        }
    }
}

/// The answer to [`GET_BAD_BLOCKS`] begins with this. A byte for each plane of each block follows.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct TableHeader {
    pub signature: [u8; 4],
    pub version: U16,
    _6: [u8; 6],
    pub entries: U32,
    /// Entries with bit 0 to 3 set: factory bad, grown bad, device reserved and host reserved.
    pub counts: [U32; 4],
    _32: [u8; 32],
}

const _: () = {
    assert!(size_of::<Identity>() == 4096);
    assert!(offset_of!(Identity, media_type) == 256);
    assert!(offset_of!(Identity, plane_modes) == 300);
    assert!(offset_of!(Identity, pair_count) == 328);
    assert!(size_of::<TableHeader>() == 64);
};
