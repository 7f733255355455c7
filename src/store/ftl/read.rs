//! A host's read. Each sector comes from the write buffer, from its PU, or from the rest of its
//! stride.

use std::ops::Range;

use smallvec::SmallVec;

use super::blocks::Blocks;
use super::partial::{Part, touched};
use crate::base::buffers::Buffers;
use crate::media::Media;
use crate::media::profile::SECTOR_BYTES;
use crate::store::DiskError;
use crate::store::log::records::Tag;
use crate::store::log::{Index, Log, Place, Ppa, Reader, Site};

/// What a read that the NAND is working on is for.
pub enum Reading {
    /// The request with this tag.
    Request(u64, Result<(), DiskError>),
    Copy(Result<(), DiskError>),
    /// The patches of this sector.
    Base(u64),
}

/// Ranges of the disk's bytes, and where they go, end to end.
#[derive(Clone, Copy)]
pub struct Wanted<'a, 'memory> {
    pub ranges: &'a [Range<u64>],
    pub into: &'a Buffers<'memory>,
    pub reader: For,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum For {
    Host,
    /// One whose data stays in the drive.
    Command,
    App,
}

pub struct Read {
    /// A byte that cannot be read.
    pub unreadable: Option<u64>,
    /// Otherwise it is complete at once.
    pub has_job: bool,
    /// It has given GC a line to evacuate.
    pub found_defect: bool,
}

/// What is wanted of a sector that is on the NAND, and where it goes.
struct Stored<'a> {
    part: Part,
    key: u64,
    at: Ppa,
    into: Buffers<'a>,
    avoids_pu: bool,
}

impl Stored<'_> {
    fn rebuild(&self, reader: &mut Reader<'_>) -> Option<Tag> {
        let mut sector = [0; SECTOR_BYTES];
        let found = reader.rebuild(self.at, &mut sector);
        self.into.write(0, &sector[self.part.bytes.clone()]);
        found.tag_of(self.key)
    }

    fn read_directly(&self, reader: &mut Reader<'_>, ailing: &mut Vec<Ppa>) -> Option<Tag> {
        let found = if self.part.is_whole() {
            reader.direct(self.at, &self.into)
        } else {
            let mut sector = [0; SECTOR_BYTES];
            let found = reader.direct(self.at, &(&mut sector[..]).into());
            self.into.write(0, &sector[self.part.bytes.clone()]);
            found
        };
        let tag = found.tag_of(self.key);
        ailing.extend((found.is_weak || tag.is_none()).then_some(self.at));
        tag
    }
}

pub fn read(log: &mut Log<Blocks>, media: &mut Media, job_tag: u64, wanted: Wanted) -> Read {
    log.activity.count_read();
    let mut stored = SmallVec::<[_; 4]>::with_capacity(wanted.into.len() / SECTOR_BYTES);
    let (mut offset, mut unreadable) = (0, None);
    for bytes in wanted.ranges {
        for part in touched(bytes).map(|sector| Part::of(sector, bytes)) {
            let into = wanted.into.range(offset, part.bytes.len());
            offset += part.bytes.len();
            log.counters.host_sectors_read += 1;
            let key = log.index().key_of(part.sector);
            let (data, marks) = match log.index().get(key) {
                Place::Stored(number) => {
                    let at = log.shape.ppa(number);
                    let should_rebuild = |line| log.activity.should_rebuild(line, at);
                    let avoids_pu = log.shape.parity
                        && (log.lines.header_of(at.pu, at.chunk)).is_some_and(should_rebuild);
                    stored.push(Stored {
                        part,
                        key,
                        at,
                        into,
                        avoids_pu,
                    });
                    continue;
                }
                Place::Buffered(stream, position) => log.buffered(stream, position),
                Place::Unmapped => (&None, 0),
                Place::Lost => (&None, u8::MAX),
            };
            match data {
                Some(data) => into.write(0, &data[part.bytes.clone()]),
                None => into.zero(0, into.len()),
            }
            unreadable = part.first_marked(marks).or(unreadable);
        }
    }

    let (site, mut ailing) = (log.site, Vec::new());
    let has_job = (site == Site::Drive && wanted.reader != For::App) || !stored.is_empty();
    if has_job {
        let mut reader = log.reader(media);
        let (mut rebuilt, mut repaired, mut failed) = (0, 0, Vec::new());
        // A whole sector that is read directly goes on to the host by itself, and the rest at the
        // end.
        let for_host = wanted.reader == For::Host;
        let mut reply_bytes = if for_host { offset } else { 0 };
        for it in &stored {
            let goes_on = for_host && !it.avoids_pu && it.part.is_whole();
            reader.hints.internal = !goes_on && site == Site::Drive;
            reply_bytes -= if goes_on { SECTOR_BYTES } else { 0 };
            let tag = match it.avoids_pu {
                true => it.rebuild(&mut reader),
                false => it.read_directly(&mut reader, &mut ailing),
            };
            rebuilt += u64::from(it.avoids_pu && tag.is_some());
            match tag {
                Some(tag) => unreadable = it.part.first_marked(tag.marks()).or(unreadable),
                None => failed.push(it),
            }
        }
        // Each way of reading is the other's fallback, once the first has been seen to fail.
        reader.job.then();
        reader.hints = site.hints();
        for it in failed {
            let tag = match it.avoids_pu {
                true => it.read_directly(&mut reader, &mut ailing),
                false => it.rebuild(&mut reader),
            };
            repaired += u64::from(!it.avoids_pu && tag.is_some());
            if tag.is_none() {
                it.into.zero(0, it.into.len());
            }
            unreadable = it
                .part
                .first_marked(tag.map_or(u8::MAX, Tag::marks))
                .or(unreadable);
        }
        let cause = match wanted.reader {
            For::App => site.own_work(),
            For::Host | For::Command => site.read(reply_bytes),
        };
        reader.job.submit_for(cause, job_tag);
        log.counters.rebuilt_reads += rebuilt;
        log.counters.repaired_reads += repaired;
    }

    let line_of = |at: &Ppa| log.lines.owner(at.pu, at.chunk);
    let lines = Vec::from_iter(ailing.iter().filter_map(line_of));
    lines.iter().for_each(|&line| log.evacuate(line));
    Read {
        unreadable,
        has_job,
        found_defect: !lines.is_empty(),
    }
}
