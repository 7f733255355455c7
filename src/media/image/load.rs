//! Reads an image's own structures, and trusts none until it has checked them.

use std::fmt;

use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::format::{
    Header, Layout, MAGIC, MAX_SLOT_SHIFT, PROFILE_OFFSET, READABLE, RECORD_BYTES,
    RECORDS_PER_TRANSFER, Record, STATE_OFFSET, Sealed, StateBlock, UNREADABLE, VERSION,
    most_slots,
};
use super::namespaces::{Records, Table};
use super::storage::Storage;
use super::{Chunk, ChunkFlags, DriveState, Problem};
use crate::base::cast::to_usize;
use crate::base::input::Source;
use crate::media::profile::{self, Geometry, Profile};

const MAX_FINDINGS: usize = 100;

pub struct Loaded {
    pub version: u32,
    pub table: Option<Table>,
    pub profile: Profile,
    pub seed: u64,
    pub layout: Layout,
    pub state: DriveState,
    pub chunks: Vec<Chunk>,
    pub slots: u32,
}

pub fn load(storage: &dyn Storage) -> Result<Loaded, Problem> {
    let header = header(storage)?;
    let profile = profile(storage, &header)?;
    let layout = Layout::aligned(
        &profile.geometry,
        header.profile_bytes.get() as usize,
        header.slot_shift,
    );
    require_len(storage, layout.slots)?;

    let mut findings = Vec::new();
    let mut block = StateBlock::new_zeroed();
    storage.read_bytes(STATE_OFFSET, block.as_mut_bytes())?;
    let state = block.decode().unwrap_or_else(|fault| {
        findings.push(format!("the state block {fault}"));
        DriveState::default()
    });
    let chunks = table(storage, &layout, &profile.geometry, &mut findings)?;
    let table_slot = header.table_slot.get();
    let is_taken = table_slot != 0 && chunks.iter().any(|chunk| chunk.slot == table_slot);
    if is_taken || table_slot as usize > most_slots(&profile.geometry) {
        return Err(Problem::damaged("the namespace table has no valid place"));
    }
    let slots = chunks
        .iter()
        .map(|chunk| chunk.slot)
        .fold(table_slot, u32::max);
    require_len(storage, layout.end_of(slots))?;
    check_slots(storage, &layout, &profile.geometry, &chunks, &mut findings)?;

    let mut table = None;
    if table_slot != 0 {
        let mut records = Records::new_zeroed();
        storage.read_bytes(layout.data(table_slot, 0), records.as_mut_bytes())?;
        let decoded = Table::decode(table_slot, &records, &profile);
        table = decoded.map_err(|fault| findings.push(fault)).ok();
    }
    if !findings.is_empty() {
        return Err(Problem::Damaged(findings));
    }
    Ok(Loaded {
        version: header.version.get(),
        table,
        profile,
        seed: header.seed.get(),
        layout,
        state,
        chunks,
        slots,
    })
}

fn require_len(storage: &dyn Storage, needed: u64) -> Result<(), Problem> {
    match storage.len() {
        actual if actual < needed => Err(Problem::Truncated { actual, needed }),
        _ => Ok(()),
    }
}

fn bytes(storage: &dyn Storage, offset: u64, end: u64) -> Result<Vec<u8>, Problem> {
    require_len(storage, end)?;
    let mut bytes = vec![0; to_usize(end - offset)];
    storage.read_bytes(offset, &mut bytes)?;
    Ok(bytes)
}

fn header(storage: &dyn Storage) -> Result<Header, Problem> {
    let mut header = Header::new_zeroed();
    let present = size_of::<Header>().min(to_usize(storage.len()));
    storage.read_bytes(0, &mut header.as_mut_bytes()[..present])?;
    if header.magic != MAGIC {
        return Err(Problem::Foreign);
    }
    // Before the checksum, which a later version may compute differently.
    if header.version.get() > VERSION {
        return Err(Problem::Newer(header.version.get()));
    }
    require_len(storage, PROFILE_OFFSET)?;
    let plausible = header.version.get() > 0
        && u64::from(header.profile_bytes.get()) <= 2 * profile::MAX_FILE_BYTES;
    if !(header.is_intact(0) && plausible) {
        return Err(Problem::damaged("the header fails its checksum"));
    }
    if header.slot_shift > MAX_SLOT_SHIFT {
        return Err(Problem::damaged("the header has no valid alignment"));
    }
    Ok(header)
}

fn profile(storage: &dyn Storage, header: &Header) -> Result<Profile, Problem> {
    let len = header.profile_bytes.get() as usize;
    let padded = bytes(storage, PROFILE_OFFSET, Layout::table_after(len))?;
    if crc32fast::hash(&padded) != header.profile_checksum.get() {
        return Err(Problem::damaged("the profile fails its checksum"));
    }
    Source::decode("profile", &padded[..len])
        .and_then(|source| Profile::from_stored(&source))
        .map_err(|error| Problem::NewerProfile(error.to_string()))
}

fn note(findings: &mut Vec<String>, finding: fmt::Arguments) {
    if findings.len() < MAX_FINDINGS {
        findings.push(finding.to_string());
    }
}

fn table(
    storage: &dyn Storage,
    layout: &Layout,
    geometry: &Geometry,
    findings: &mut Vec<String>,
) -> Result<Vec<Chunk>, Problem> {
    let total = geometry.total_chunks();
    let mut chunks = Vec::with_capacity(total);
    for first in (0..total).step_by(RECORDS_PER_TRANSFER) {
        let end = total.min(first + RECORDS_PER_TRANSFER);
        let piece = bytes(storage, layout.record(first), layout.record(end))?;
        for (index, record) in (first..).zip(piece.chunks_exact(RECORD_BYTES)) {
            let record = Record::ref_from_bytes(record).expect("the piece is a record long");
            chunks.push(record.decode(index, geometry).unwrap_or_else(|fault| {
                let at = geometry.chunk_at(index);
                note(findings, format_args!("the record of {at} {fault}"));
                Chunk::default()
            }));
        }
    }
    let padding = bytes(storage, layout.record(total), layout.slots)?;
    if padding.iter().any(|&byte| byte != 0) {
        let finding = format_args!("the padding after the chunk table is not zero");
        note(findings, finding);
    }
    Ok(chunks)
}

fn check_slots(
    storage: &dyn Storage,
    layout: &Layout,
    geometry: &Geometry,
    chunks: &[Chunk],
    findings: &mut Vec<String>,
) -> Result<(), Problem> {
    let mut taken = vec![false; most_slots(geometry) + 1];
    for (index, chunk) in (0..).zip(chunks).filter(|(_, chunk)| chunk.slot != 0) {
        let at = geometry.chunk_at(index);
        if std::mem::replace(&mut taken[chunk.slot as usize], true) {
            let finding = format_args!("{at} shares its place with another chunk");
            note(findings, finding);
        }
        if chunk.flags.contains(ChunkFlags::DAMAGED) {
            let start = layout.damage(chunk.slot, 0);
            let map = bytes(storage, start, start + u64::from(geometry.sectors))?;
            if map.iter().any(|&it| it != READABLE && it != UNREADABLE) {
                let finding = format_args!("the damage map of {at} has an unknown entry");
                note(findings, finding);
            }
        }
    }
    Ok(())
}
