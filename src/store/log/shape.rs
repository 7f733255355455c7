//! The sizes that follow from a profile: how a chunk is laid out, how PUs form strides, and how
//! much space GC needs.

use super::buffer::POSITION_BITS;
use super::policy::{self, Stream};
use super::records::{MAX_KEYS, OOB_BYTES, P2lTable};
use crate::base::cast::{to_u8, to_u32, to_usize};
use crate::base::units::Nsid;
use crate::media::nand::{Chunk, Nand};
use crate::media::profile::{
    ChunkAddr, Geometry, Partition, PolicyName, Profile, SECTOR_BYTES, SectorAddr,
};

/// A line's header lists a chunk for each PU, and is one sector.
pub const MAX_PUS: usize = 1000;
/// Write units that collecting a line can cost beyond its live sectors: trim bitmaps and padding.
const UNITS_PER_VICTIM: u64 = 4;
/// Lent sectors are dropped after two flushes, each of which may cost as much again.
const BARRIERS_PER_PACKED_VICTIM: u64 = 3;

/// Why the FTL cannot run on a drive.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unsuitable {
    #[error("it needs {OOB_BYTES} bytes of metadata in a sector; raise geometry.metadata")]
    Metadata,
    #[error("it takes at most {MAX_PUS} PUs; lower geometry.groups or geometry.pus")]
    TooManyPus,
    #[error("it takes at most 2 PiB of NAND; lower geometry.chunks or geometry.sectors")]
    TooManySectors,
    #[error("parity needs at least two PUs; add some, or set ftl.policy to pblk")]
    NoRoomForParity,
    #[error(
        "placement needs the pblk policy; set ftl.policy to that, or ftl.placement_handles to 0"
    )]
    PlacementWithParity,
    #[error(
        "it keeps up to {0} chunks open on every PU; raise rules.max_open and \
         rules.max_open_per_pu, or set them to 0"
    )]
    OpenLimit(u64),
    #[error("a line would hold little but metadata; raise geometry.sectors")]
    ShortLines,
    #[error(
        "its write buffer would be too large; lower ftl.buffer_pages, rules.ws_opt or \
         rules.mw_cunits"
    )]
    HugeBuffer,
    #[error("garbage collection needs more than {0} good chunks in a PU; raise geometry.chunks")]
    TooFewLines(u64),
    #[error("its buffer and its GC would leave no room; raise geometry.chunks, or lower kv.buffer")]
    NoRoomForKeys,
    #[error("it takes at most 16 TiB of NAND; lower geometry.chunks, or give it fewer PUs")]
    TooManyPages,
    #[error(
        "with ftl.bam it takes at most 3 TiB of NAND; lower geometry.chunks, or give it fewer PUs"
    )]
    TooLargeForBam,
}

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    partition: Partition,
    /// The partition's.
    pub geometry: Geometry,
    pub pus: usize,
    /// PU number p is in stride p % strides. Without parity every PU is a stride of its own.
    pub strides: usize,
    pub policy: PolicyName,
    pub parity: bool,
    /// Its sectors are [packed](super::packing).
    pub packs: bool,
    /// Zero if it has no [journal](super::journal).
    pub journal_bytes: u64,
    /// The first so many, with the PU varying fastest, stand for the controller's memory.
    pub held_chunks: usize,
    /// Those that are in use.
    pub streams: u64,
    /// Zero without placement.
    pub handles: u8,
    /// Sectors in one write.
    pub unit: u32,
    /// The first sector of a chunk's P2L table. Sector 0 is the header; the payload lies between.
    pub p2l_start: u32,
    /// The payload of a line that spans every PU.
    pub line_sectors: u64,
    /// How many sectors may wait in the buffer for their write.
    pub buffer_sectors: u64,
}

impl Shape {
    /// Of a log over the whole drive.
    pub fn new(profile: &Profile) -> Result<Self, Unsuitable> {
        Self::on(Partition::whole(&profile.geometry), profile)
    }

    pub fn on(partition: Partition, drive: &Profile) -> Result<Self, Unsuitable> {
        Self::of(partition, &partition.profile(drive), false)
    }

    /// Of the key-value view.
    pub fn for_keys(partition: Partition, drive: &Profile) -> Result<Self, Unsuitable> {
        let (mut profile, kv) = (partition.profile(drive), &drive.kv);
        profile.ftl.policy = PolicyName::Pblk;
        profile.ftl.placement_handles = if kv.streams > 1 { kv.streams } else { 0 };
        Ok(Self::of(partition, &profile, true)?.with_journal(kv.buffer.bytes))
    }

    pub fn with_journal(self, journal_bytes: u64) -> Self {
        // Its first sector says what is in it.
        let sectors = to_usize(journal_bytes).div_ceil(SECTOR_BYTES) + 1;
        Self {
            journal_bytes,
            held_chunks: sectors.div_ceil(self.geometry.sectors as usize),
            ..self
        }
    }

    fn of(partition: Partition, profile: &Profile, packs: bool) -> Result<Self, Unsuitable> {
        let policy = policy::named(profile.ftl.policy);
        let (geometry, rules, ftl) = (&profile.geometry, &profile.rules, &profile.ftl);
        let (pus, unit, parity) = (geometry.total_pus(), rules.ws_opt, policy.has_parity());
        let handles = to_u8(ftl.placement_handles);
        let streams = 1 + u64::from(handles.max(policy.separates_gc().into()));
        let require = |holds: bool, otherwise| if holds { Ok(()) } else { Err(otherwise) };
        let allows = |limit: u32, needed: u64| limit == 0 || u64::from(limit) >= needed;
        require(
            geometry.metadata as usize >= OOB_BYTES,
            Unsuitable::Metadata,
        )?;
        require(pus <= MAX_PUS, Unsuitable::TooManyPus)?;
        require(
            geometry.total_sectors() <= MAX_KEYS,
            Unsuitable::TooManySectors,
        )?;
        require(handles == 0 || !parity, Unsuitable::PlacementWithParity)?;
        require(pus >= 2 || !parity, Unsuitable::NoRoomForParity)?;
        require(
            allows(rules.max_open, streams * pus as u64) && allows(rules.max_open_per_pu, streams),
            Unsuitable::OpenLimit(streams),
        )?;

        let strides = if parity {
            pus.div_ceil(ftl.stride as usize).min(pus / 2)
        } else {
            pus
        };
        let p2l_start = geometry.sectors - P2lTable::sectors_needed(geometry.sectors, unit);
        let data_pus = if parity { pus - strides } else { pus };
        let row = u64::from(unit) * pus as u64;
        let shape = Self {
            partition,
            geometry: *geometry,
            pus,
            strides,
            policy: ftl.policy,
            parity,
            packs,
            journal_bytes: 0,
            held_chunks: 0,
            streams,
            handles,
            unit,
            p2l_start,
            line_sectors: u64::from(p2l_start.saturating_sub(1)) * data_pus as u64,
            buffer_sectors: (u64::from(ftl.buffer_pages) * row).max(4 * u64::from(unit)),
        };
        require(
            shape.line_sectors > shape.gc_cost() * 3 / 2,
            Unsuitable::ShortLines,
        )?;
        let window = u64::from(rules.mw_cunits) * pus as u64 + 32 * row;
        require(
            shape.buffer_sectors + window < 1 << (POSITION_BITS - 1),
            Unsuitable::HugeBuffer,
        )?;
        Ok(shape)
    }

    pub fn nsid(&self) -> Nsid {
        self.partition.nsid
    }

    pub fn chunk_payload(&self) -> u64 {
        u64::from(self.p2l_start - 1)
    }

    pub fn is_held(&self, pu: usize, chunk: u32) -> bool {
        chunk as usize * self.pus + pu < self.held_chunks
    }

    pub fn gc_cost(&self) -> u64 {
        // Each further stream of the host's is padded out too.
        let units = UNITS_PER_VICTIM + u64::from(self.handles.saturating_sub(1));
        let barriers = if self.packs {
            BARRIERS_PER_PACKED_VICTIM
        } else {
            1
        };
        barriers * units * u64::from(self.unit)
    }

    /// In the order of their numbers. The cold one is there even if nothing uses it.
    pub fn all_streams(&self) -> impl Iterator<Item = Stream> + use<> {
        Stream::SIDES
            .into_iter()
            .chain((1..self.handles).map(Stream::Placed))
    }

    /// All that are on one of the [sides](Stream::SIDES).
    pub fn streams_beside(&self, side: Stream) -> impl Iterator<Item = Stream> + use<> {
        let handles = if side == Stream::Cold {
            0
        } else {
            self.handles
        };
        std::iter::once(side).chain((1..handles).map(Stream::Placed))
    }

    /// The payload of the lines that can be made of so many chunks on each PU. A stride gives one
    /// chunk of each line to parity, and its fullest PU is in all of them.
    pub fn usable(&self, chunks_on: impl Fn(usize) -> u64) -> u64 {
        let data_chunks = |stride| {
            let counts = || self.stride_members(stride).map(&chunks_on);
            let parity = counts().max().filter(|_| self.parity);
            counts().sum::<u64>() - parity.unwrap_or(0)
        };
        (0..self.strides).map(data_chunks).sum::<u64>() * self.chunk_payload()
    }

    pub fn stride_of(&self, pu: usize) -> usize {
        pu % self.strides
    }

    pub fn stride_members(&self, stride: usize) -> impl DoubleEndedIterator<Item = usize> + use<> {
        (stride..self.pus).step_by(self.strides)
    }

    /// The FTL numbers PUs with the group varying fastest, so that neighbours share no channel.
    pub fn chunk(&self, pu: usize, chunk: u32) -> ChunkAddr {
        let groups = self.geometry.groups;
        (self.partition).to_drive(ChunkAddr::new(
            to_u32(pu) % groups,
            to_u32(pu) / groups,
            chunk,
        ))
    }

    /// The chunk's entry in the chunk log.
    pub fn record<'a>(&self, nand: &'a Nand, pu: usize, chunk: u32) -> &'a Chunk {
        (nand.chunk(self.chunk(pu, chunk))).expect("the log names only chunks that exist")
    }

    /// The PU and number of every chunk that is not held.
    pub fn all_chunks(&self) -> impl Iterator<Item = (usize, u32)> + use<> {
        let (shape, chunks) = (*self, self.geometry.chunks);
        let all = (0..self.pus).flat_map(move |pu| (0..chunks).map(move |chunk| (pu, chunk)));
        all.filter(move |&(pu, chunk)| !shape.is_held(pu, chunk))
    }

    /// The payload that the drive could hold when it was new.
    pub fn factory_sectors(&self, nand: &Nand) -> u64 {
        self.usable(|pu| {
            let chunks = (0..self.geometry.chunks).filter(|&chunk| !self.is_held(pu, chunk));
            chunks
                .filter(|&chunk| !self.record(nand, pu, chunk).is_factory_bad())
                .count() as u64
        })
    }

    /// Chunks are numbered in the order of their PUs.
    pub fn chunk_number(&self, pu: usize, chunk: u32) -> usize {
        pu * self.geometry.chunks as usize + chunk as usize
    }

    pub fn sector_number(&self, at: Ppa) -> u64 {
        self.chunk_number(at.pu, at.chunk) as u64 * u64::from(self.geometry.sectors)
            + u64::from(at.sector)
    }

    pub fn ppa(&self, sector_number: u64) -> Ppa {
        let sectors = u64::from(self.geometry.sectors);
        let chunks = u64::from(self.geometry.chunks);
        let chunk_number = sector_number / sectors;
        Ppa {
            pu: to_usize(chunk_number / chunks),
            chunk: to_u32(chunk_number % chunks),
            sector: to_u32(sector_number % sectors),
        }
    }

    pub fn address(&self, at: Ppa) -> SectorAddr {
        self.chunk(at.pu, at.chunk).sector(at.sector)
    }
}

/// A physical address, by the log's number for its PU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ppa {
    pub pu: usize,
    pub chunk: u32,
    pub sector: u32,
}

impl Ppa {
    pub fn new(pu: usize, chunk: u32, sector: u32) -> Self {
        Self { pu, chunk, sector }
    }
}
