//! Lines: sets of chunks, at most one from each PU, that are written and collected together.

use slab::Slab;

use super::index::Place;
use super::policy::Stream;
use super::records::{self, Sector, WORD_BYTES};
use super::shape::{Ppa, Shape};
use crate::base::cast::{to_u32, to_usize};

const MAGIC: &[u8; 6] = b"OCFTL1";
const HEADER_WORDS: usize = 5;
const MEMBERS_OFFSET: usize = MAGIC.len() + HEADER_WORDS * WORD_BYTES;
const NONE: u32 = u32::MAX;
/// The bytes of records that a [packed](super::packing) sector is sure to have room for.
pub const FULL_SECTOR_BYTES: u16 = 4042;

/// How a line is laid out. The first sector of each of its data chunks holds this.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    /// Later lines have higher ones.
    pub id: u64,
    /// Of the disk, in blocks.
    pub capacity: u64,
    pub stream: Stream,
    /// Whether the last member of each stride holds the parity of the others.
    pub parity: bool,
    /// Strides are filled this many at a time.
    pub active_strides: usize,
    /// The line's chunk on each PU.
    members: Vec<u32>,
}

impl Header {
    /// A line without members yet.
    pub fn new(shape: &Shape, id: u64, capacity: u64, stream: Stream, parity: bool) -> Self {
        Self {
            id,
            capacity,
            stream,
            parity,
            active_strides: shape.strides,
            members: vec![NONE; shape.pus],
        }
    }

    pub fn add_member(&mut self, pu: usize, chunk: u32) {
        self.members[pu] = chunk;
    }

    pub fn chunk_on(&self, pu: usize) -> Option<u32> {
        Some(self.members[pu]).filter(|&chunk| chunk != NONE)
    }

    /// Each member's PU and chunk.
    pub fn members(&self) -> impl Iterator<Item = (usize, u32)> + '_ {
        (0..self.members.len()).filter_map(|pu| Some((pu, self.chunk_on(pu)?)))
    }

    pub fn holds_parity(&self, shape: &Shape, pu: usize) -> bool {
        let mut stride = shape.stride_members(shape.stride_of(pu));
        self.parity && stride.rfind(|&pu| self.chunk_on(pu).is_some()) == Some(pu)
    }

    /// The sectors whose XOR is the one at `at`; none without parity.
    pub fn rest_of_stride(&self, shape: &Shape, at: Ppa) -> impl Iterator<Item = Ppa> + use<'_> {
        shape
            .stride_members(shape.stride_of(at.pu))
            .filter(move |&pu| self.parity && pu != at.pu)
            .filter_map(move |pu| Some(Ppa::new(pu, self.chunk_on(pu)?, at.sector)))
    }

    pub fn encode(&self) -> Box<Sector> {
        records::seal(|body| {
            let (stream, parity) = (self.stream.number() as u64, self.parity.into());
            let words: [u64; HEADER_WORDS] = [
                self.id,
                self.capacity,
                stream,
                parity,
                self.active_strides as u64,
            ];
            body[..MAGIC.len()].copy_from_slice(MAGIC);
            records::put_words(&mut body[MAGIC.len()..], words);
            for (place, chunk) in body[MEMBERS_OFFSET..]
                .as_chunks_mut()
                .0
                .iter_mut()
                .zip(&self.members)
            {
                *place = chunk.to_le_bytes();
            }
        })
    }

    pub fn decode(shape: &Shape, sector: &Sector) -> Option<Self> {
        let body = records::unseal(sector)?;
        let mut words = records::words(body.strip_prefix(MAGIC)?);
        let members = body[MEMBERS_OFFSET..].as_chunks().0.iter().take(shape.pus);
        let header = Self {
            id: words.next().filter(|&id| id < 1 << 45)?,
            capacity: words
                .next()
                .filter(|&blocks| blocks <= shape.geometry.total_sectors())?,
            stream: (shape.all_streams().take(to_usize(shape.streams)))
                .nth(to_usize(words.next()?))?,
            parity: words.next()? != 0,
            active_strides: to_usize(words.next().filter(|&strides| strides > 0)?),
            members: members.copied().map(u32::from_le_bytes).collect(),
        };
        let possible = header
            .members()
            .all(|(_, chunk)| chunk < shape.geometry.chunks);
        possible.then_some(header)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LineState {
    Open,
    Sealed,
    /// Being collected, or waiting for what was moved out of it to be safe.
    Emptying,
}

pub struct Line {
    pub header: Header,
    pub state: LineState,
    /// Sectors that the index points to.
    pub valid: u64,
    /// By how many bytes those that are packed are short of full ones.
    slack: i64,
    /// Sectors that collecting it would give back if none were valid.
    pub payload: u64,
    /// It has shown a defect, so its data should move soon.
    pub evacuate: bool,
}

impl Line {
    /// The sectors that collecting it would write.
    pub fn to_move(&self) -> u64 {
        (self.valid).saturating_add_signed(-self.slack.div_euclid(FULL_SECTOR_BYTES.into()))
    }
}

/// Identifies a line for as long as it exists.
pub type LineKey = usize;

pub struct Lines {
    pub shape: Shape,
    pub all: Slab<Line>,
    /// By chunk number.
    owners: Vec<u32>,
}

impl Lines {
    pub fn new(shape: Shape) -> Self {
        Self {
            shape,
            all: Slab::new(),
            owners: vec![NONE; shape.geometry.total_chunks()],
        }
    }

    /// Adds a line, which takes its members from any line that had them.
    pub fn insert(&mut self, header: Header, state: LineState) -> LineKey {
        let (shape, key) = (&self.shape, self.all.vacant_key());
        let mut data_chunks = 0;
        // A line that another view wrote may name a held chunk.
        for (pu, chunk) in header
            .members()
            .filter(|&(pu, chunk)| !shape.is_held(pu, chunk))
        {
            self.owners[shape.chunk_number(pu, chunk)] = to_u32(key);
            data_chunks += u64::from(!header.holds_parity(shape, pu));
        }
        self.all.insert(Line {
            header,
            state,
            valid: 0,
            slack: 0,
            payload: data_chunks * shape.chunk_payload(),
            evacuate: false,
        })
    }

    /// Takes a line away, and returns the chunks that were still its own.
    pub fn remove(&mut self, key: LineKey) -> Vec<(usize, u32)> {
        let chunks = self.chunks_of(key);
        (chunks.iter()).for_each(|&(pu, chunk)| self.disown(pu, chunk));
        self.all.remove(key);
        chunks
    }

    pub fn disown(&mut self, pu: usize, chunk: u32) {
        self.owners[self.shape.chunk_number(pu, chunk)] = NONE;
    }

    pub fn owner(&self, pu: usize, chunk: u32) -> Option<LineKey> {
        self.owner_of_chunk(self.shape.chunk_number(pu, chunk))
    }

    pub fn owner_of_sector(&self, number: u64) -> Option<LineKey> {
        self.owner_of_chunk(to_usize(number / u64::from(self.shape.geometry.sectors)))
    }

    fn owner_of_chunk(&self, number: usize) -> Option<LineKey> {
        let key = self.owners.get(number).filter(|&&key| key != NONE)?;
        Some(*key as usize)
    }

    pub fn header_of(&self, pu: usize, chunk: u32) -> Option<&Header> {
        Some(&self.all[self.owner(pu, chunk)?].header)
    }

    /// Keeps count of the valid sectors as a key moves.
    pub fn count_move(&mut self, from: Place, to: Place, slack: i64) {
        for (place, change) in [(from, -1), (to, 1)] {
            if let Place::Stored(number) = place
                && let Some(line) = self.owner_of_sector(number)
            {
                let line = &mut self.all[line];
                line.valid = line.valid.wrapping_add_signed(change);
                line.slack += change * slack;
            }
        }
    }

    /// The line's members, less any that it lost to a later line in a crash.
    pub fn chunks_of(&self, key: LineKey) -> Vec<(usize, u32)> {
        let members = self.all[key].header.members();
        (members.filter(|&(pu, chunk)| self.owner(pu, chunk) == Some(key))).collect()
    }

    pub fn data_chunks_of(&self, key: LineKey) -> Vec<(usize, u32)> {
        let mut chunks = self.chunks_of(key);
        chunks.retain(|&(pu, _)| !self.all[key].header.holds_parity(&self.shape, pu));
        chunks
    }

    /// The lines of a stream whose headers were found.
    pub fn newest_first(&self, stream: Stream) -> Vec<LineKey> {
        let mut keys = Vec::from_iter(self.all.iter().map(|(key, _)| key));
        keys.retain(|&key| self.all[key].header.stream == stream && self.all[key].header.id > 0);
        keys.sort_by_key(|&key| std::cmp::Reverse(self.all[key].header.id));
        keys
    }
}
