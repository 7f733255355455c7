//! A host's read. Each block comes from the write buffer, from its PU, or from the rest of its
//! stride.

use smallvec::SmallVec;

use super::blocks::Blocks;
use crate::base::buffers::Buffers;
use crate::base::units::Lba;
use crate::media::Media;
use crate::media::profile::SECTOR_BYTES;
use crate::store::DiskError;
use crate::store::log::records::Tag;
use crate::store::log::{Index, Log, Place, Ppa, Reader, Site};

pub struct Read {
    pub result: Result<(), DiskError>,
    /// Otherwise it is complete at once.
    pub has_job: bool,
    /// It has given GC a line to evacuate.
    pub found_defect: bool,
}

/// A block that is on the NAND, and where it goes.
struct Stored<'a> {
    block: u64,
    at: Ppa,
    into: Buffers<'a>,
    avoids_pu: bool,
}

impl Stored<'_> {
    fn rebuild(&self, reader: &mut Reader<'_>) -> bool {
        let mut sector = [0; SECTOR_BYTES];
        let is_good = (reader.rebuild(self.at, &mut sector)).holds(Tag::of_key(self.block));
        self.into.write(0, &sector);
        is_good
    }

    fn read_directly(&self, reader: &mut Reader<'_>, ailing: &mut Vec<Ppa>) -> bool {
        let found = reader.direct(self.at, &self.into);
        let is_good = found.holds(Tag::of_key(self.block));
        ailing.extend((found.is_weak || !is_good).then_some(self.at));
        is_good
    }
}

pub fn read(
    log: &mut Log<Blocks>,
    media: &mut Media,
    job_tag: u64,
    first: u64,
    all: &Buffers,
) -> Read {
    log.activity.count_read();
    let count = all.len() / SECTOR_BYTES;
    log.counters.host_sectors_read += count as u64;
    let (mut result, mut stored) = (Ok(()), SmallVec::<[_; 4]>::with_capacity(count));
    for (block, offset) in (first..).zip((0..all.len()).step_by(SECTOR_BYTES)) {
        let into = all.range(offset, SECTOR_BYTES);
        match log.index().get(block) {
            Place::Stored(number) => {
                let at = log.shape.ppa(number);
                let should_rebuild = |line| log.activity.should_rebuild(line, at);
                let avoids_pu = log.shape.parity
                    && (log.lines.header_of(at.pu, at.chunk)).is_some_and(should_rebuild);
                stored.push(Stored {
                    block,
                    at,
                    into,
                    avoids_pu,
                });
            }
            Place::Buffered(stream, position) => match log.buffered(stream, position) {
                Some(data) => into.write(0, &**data),
                None => into.zero(0, SECTOR_BYTES),
            },
            Place::Unmapped => into.zero(0, SECTOR_BYTES),
            Place::Lost => {
                into.zero(0, SECTOR_BYTES);
                result = Err(DiskError::Unreadable(Lba(block)));
            }
        }
    }
    let (site, mut ailing) = (log.site, Vec::new());
    let has_job = site == Site::Drive || !stored.is_empty();
    if has_job {
        let mut reader = log.reader(media);
        let (mut rebuilt, mut repaired, mut failed) = (0, 0, Vec::new());
        // A sector that is read directly goes on to the host by itself, and the rest at the end.
        let mut reply_bytes = all.len();
        for it in &stored {
            reader.hints.internal = it.avoids_pu && site == Site::Drive;
            let is_good = if it.avoids_pu {
                it.rebuild(&mut reader)
            } else {
                reply_bytes -= SECTOR_BYTES;
                it.read_directly(&mut reader, &mut ailing)
            };
            rebuilt += u64::from(it.avoids_pu && is_good);
            failed.extend((!is_good).then_some(it));
        }
        // Each way of reading is the other's fallback, once the first has been seen to fail.
        reader.job.then();
        reader.hints = site.hints();
        for it in failed {
            let is_good = match it.avoids_pu {
                true => it.read_directly(&mut reader, &mut ailing),
                false => it.rebuild(&mut reader),
            };
            repaired += u64::from(!it.avoids_pu && is_good);
            if !is_good {
                it.into.zero(0, SECTOR_BYTES);
                result = Err(DiskError::Unreadable(Lba(it.block)));
            }
        }
        reader.job.submit_for(site.read(reply_bytes), job_tag);
        log.counters.rebuilt_reads += rebuilt;
        log.counters.repaired_reads += repaired;
    }
    let line_of = |at: &Ppa| log.lines.owner(at.pu, at.chunk);
    let lines = Vec::from_iter(ailing.iter().filter_map(line_of));
    lines.iter().for_each(|&line| log.evacuate(line));
    Read {
        result,
        has_job,
        found_defect: !lines.is_empty(),
    }
}
