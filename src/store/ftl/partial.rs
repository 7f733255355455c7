//! Changing a part of a sector, as blocks of 512 bytes call for. The whole sector is written anew
//! and its old copy stays valid until then, so a power cut leaves all of it old or all of it new.
//!
//! A sector's marks in the log have a bit for each 512 bytes that cannot be read.

use std::collections::HashMap;
use std::io;
use std::ops::Range;

use super::blocks::Blocks;
use super::names::Move;
use crate::base::cast::to_usize;
use crate::base::units::{BlockSize, SECTOR_BYTES};
use crate::media::Media;
use crate::media::nand::{Cause, Job};
use crate::store::log::{Data, Index, Log, Place, keep};

const SECTOR: u64 = SECTOR_BYTES as u64;
const MARK_BYTES: usize = BlockSize::Small.bytes();

/// Some bytes of one sector.
#[derive(Clone)]
pub struct Part {
    pub sector: u64,
    pub bytes: Range<usize>,
}

impl Part {
    /// What bytes of the disk have of a sector that they touch.
    pub fn of(sector: u64, bytes: &Range<u64>) -> Self {
        let [start, end] = [bytes.start, bytes.end]
            .map(|at| to_usize(at.saturating_sub(sector * SECTOR).min(SECTOR)));
        Self {
            sector,
            bytes: start..end,
        }
    }

    pub fn is_whole(&self) -> bool {
        self.bytes.len() == SECTOR_BYTES
    }

    /// Where it begins on the disk.
    pub fn offset(&self) -> u64 {
        self.sector * SECTOR + self.bytes.start as u64
    }

    fn marks(&self) -> u8 {
        let bits = self.bytes.start / MARK_BYTES..self.bytes.end / MARK_BYTES;
        bits.map(|bit| 1 << bit).sum()
    }

    /// Where on the disk the first of its bytes is that these marks make unreadable.
    #[inline]
    pub fn first_marked(&self, marks: u8) -> Option<u64> {
        let marked = if marks == 0 { 0 } else { marks & self.marks() };
        let offset = || u64::from(marked.trailing_zeros()) * MARK_BYTES as u64;
        (marked != 0).then(|| self.sector * SECTOR + offset())
    }
}

/// The sectors that bytes of the disk touch.
pub fn touched(bytes: &Range<u64>) -> Range<u64> {
    match bytes.is_empty() {
        true => 0..0,
        false => bytes.start / SECTOR..bytes.end.div_ceil(SECTOR),
    }
}

/// Those that they cover, and the parts that are left at their ends.
pub fn split(bytes: &Range<u64>) -> (Range<u64>, impl Iterator<Item = Part>) {
    let (first, mut ends) = (bytes.start.div_ceil(SECTOR), touched(bytes));
    let parts = ends.next().into_iter().chain(ends.next_back());
    let parts = parts
        .map(|sector| Part::of(sector, bytes))
        .filter(|it| !it.is_whole());
    (first..first.max(bytes.end / SECTOR), parts)
}

pub enum Fill {
    Data(Vec<u8>),
    Zeros,
    Unreadable,
}

pub struct Patch {
    pub part: Part,
    pub fill: Fill,
}

struct Base {
    data: Data,
    marks: u8,
    patches: usize,
    is_being_read: bool,
}

impl Base {
    /// `submit` gets the job, if the NAND has one.
    fn read(
        log: &mut Log<Blocks>,
        media: &mut Media,
        sector: u64,
        submit: impl FnOnce(Job, Cause),
    ) -> io::Result<Self> {
        let key = log.index().key_of(sector);
        let place = log.index().get(key);
        let (data, marks) = match place {
            Place::Unmapped => (None, 0),
            Place::Lost => (None, u8::MAX),
            Place::Buffered(stream, position) => {
                let (data, marks) = log.buffered(stream, position);
                (data.clone(), marks)
            }
            Place::Stored(number) => {
                let (at, cause, mut data) = (log.shape.ppa(number), log.site.own_work(), [0; _]);
                let _ = media.nand.check_image_reads();
                log.counters.rmw_reads += 1;
                let mut reader = log.reader(media);
                let tag = reader.read_or_rebuild(at, &mut data).tag_of(key);
                submit(reader.job, cause);
                media.nand.check_image_reads()?;
                tag.map_or((None, u8::MAX), |tag| (keep(&data), tag.marks()))
            }
        };
        Ok(Self {
            data,
            marks,
            patches: 1,
            is_being_read: matches!(place, Place::Stored(_)),
        })
    }
}

/// What the sectors hold that waiting patches go into. Each is read as soon as its first patch has
/// arrived, so that those reads overlap, and from then on follows every change.
#[derive(Default)]
pub struct Bases(HashMap<u64, Base>);

impl Bases {
    /// Keeps the sector for one more patch. If that takes a read of the NAND, `job` gives its tag.
    pub fn fetch(
        &mut self,
        log: &mut Log<Blocks>,
        media: &mut Media,
        sector: u64,
        job: impl FnOnce() -> u64,
    ) -> io::Result<()> {
        if let Some(base) = self.0.get_mut(&sector) {
            base.patches += 1;
            return Ok(());
        }
        let base = Base::read(log, media, sector, |it, cause| it.submit_for(cause, job()))?;
        self.0.insert(sector, base);
        Ok(())
    }

    /// A remap has given sectors other data. That is rare enough to be read in no modelled time.
    pub fn reload(
        &mut self,
        log: &mut Log<Blocks>,
        media: &mut Media,
        moved: Move,
    ) -> io::Result<()> {
        for (sector, base) in &mut self.0 {
            if moved.source().contains(sector) || moved.destination().contains(sector) {
                let Base { data, marks, .. } = Base::read(log, media, *sector, |_, _| {})?;
                (base.data, base.marks) = (data, marks);
            }
        }
        Ok(())
    }

    pub fn read_done(&mut self, sector: u64) {
        if let Some(base) = self.0.get_mut(&sector) {
            base.is_being_read = false;
        }
    }

    pub fn is_being_read(&self, patch: &Patch) -> bool {
        self.0[&patch.part.sector].is_being_read
    }

    /// Undoes one [`fetch`](Self::fetch).
    pub fn release(&mut self, sector: u64) {
        match self.0.get_mut(&sector) {
            Some(base) if base.patches > 1 => base.patches -= 1,
            _ => drop(self.0.remove(&sector)),
        }
    }

    /// Gives the log the sector of a patch that has been fetched for.
    pub fn apply(&mut self, log: &mut Log<Blocks>, handle: u8, Patch { part, fill }: Patch) {
        let base = (self.0.get_mut(&part.sector)).expect("it is kept for as long as a patch waits");
        let mut data = base.data.take().unwrap_or_else(|| Box::new([0; _]));
        data[part.bytes.clone()].fill(0);
        base.marks &= !part.marks();
        match &fill {
            Fill::Data(bytes) => {
                data[part.bytes.clone()].copy_from_slice(bytes);
                log.counters.partial_bytes += bytes.len() as u64;
            }
            Fill::Zeros => {}
            Fill::Unreadable => base.marks |= part.marks(),
        }
        base.data = keep(&data);
        let is_empty = matches!(fill, Fill::Zeros) && base.data.is_none() && base.marks == 0;
        let key = log.index().key_of(part.sector);
        if !is_empty {
            let is_new = log.rewrite(handle, key, base.marks, base.data.clone());
            log.counters.partial_sectors += u64::from(is_new);
        } else if log.index().get(key) != Place::Unmapped {
            log.drop_key(key, Place::Unmapped);
        }
        self.release(part.sector);
    }

    /// All of the sector has been replaced.
    #[inline]
    pub fn follow(&mut self, sector: u64, data: &Data, marks: u8) {
        if !self.0.is_empty()
            && let Some(base) = self.0.get_mut(&sector)
        {
            (base.data, base.marks) = (data.clone(), marks);
        }
    }
}
