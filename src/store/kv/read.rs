//! Reading pages wherever they are, and putting a value together from them.

use smallvec::SmallVec;

use super::index::Entry;
use super::record::{Content, FIRST_RECORD, PageId};
use super::{Kv, Pending};
use crate::base::buffers::Buffers;
use crate::base::units::SECTOR_BYTES;
use crate::media::Media;
use crate::media::nand::Cause;
use crate::store::DiskError;
use crate::store::keys::KeyError;
use crate::store::log::records::{BODY_BYTES, Sector, unseal};
use crate::store::log::{Index, Place, Ppa, Reader, USER_JOB};

/// Collects a tail from its one or two pages.
struct Tail<'a> {
    entry: &'a Entry,
    bytes: Vec<u8>,
}

impl<'a> Tail<'a> {
    fn new(entry: &'a Entry) -> Self {
        let bytes = vec![0; entry.content.tail_bytes()];
        Self { entry, bytes }
    }

    /// Tells whether the page had its part.
    fn take_from(&mut self, is_spill: bool, body: Option<&[u8]>) -> bool {
        let fitting = self.bytes.len().saturating_sub(self.entry.spilt_bytes());
        let (part, start) = match is_spill {
            false => (&mut self.bytes[..fitting], self.entry.tail_start()),
            true => (&mut self.bytes[fitting..], FIRST_RECORD),
        };
        let stored = body.and_then(|it| it.get(start..start + part.len()));
        stored.map(|it| part.copy_from_slice(it)).is_some()
    }
}

/// A blob whole, and of a packed page its body.
fn content_of(sector: &Sector, is_packed: bool) -> &[u8] {
    &sector[..if is_packed { BODY_BYTES } else { SECTOR_BYTES }]
}

impl Kv {
    /// Those that a record's tail is in.
    fn tail_pages(&self, entry: &Entry) -> impl Iterator<Item = PageId> + use<> {
        let page = entry.page.get();
        let count =
            usize::from(entry.content.tail_bytes() > 0) + usize::from(entry.spilt_bytes() > 0);
        [page, self.pages.link(page)].into_iter().take(count)
    }

    /// Starts the job of a host's read, which completes as `tag`.
    pub(super) fn read_value(
        &mut self,
        media: &mut Media,
        tag: u64,
        entry: &Entry,
        into: &Buffers,
    ) {
        let wanted = into.len().min(entry.content.len());
        let mut ids = self.pages.blobs_of(entry);
        ids.truncate(wanted.div_ceil(SECTOR_BYTES));
        let (blobs, in_blobs) = (ids.len(), wanted.min(ids.len() * SECTOR_BYTES));
        ids.extend(self.tail_pages(entry).filter(|_| wanted > in_blobs));
        self.pages.log.counters.host_sectors_read += ids.len() as u64;

        let (mut tail, mut is_whole) = (Tail::new(entry), entry.content != Content::LOST);
        let (into, job) = (into.range(0, wanted), self.jobs.vacant_key());
        let visit = |position: usize, page: Option<&[u8]>| match position.checked_sub(blobs) {
            Some(part) => is_whole &= tail.take_from(part > 0, page),
            None => {
                is_whole &= page
                    .map(|it| into.write(position * SECTOR_BYTES, it))
                    .is_some()
            }
        };
        // Whole blobs go on to the host as they come from the NAND, and the rest at the end.
        let submit = |reader: Reader<'_>, sent: usize| {
            let bytes = wanted - sent * SECTOR_BYTES;
            reader
                .job
                .submit_for(Cause::Reply { bytes }, USER_JOB | job as u64);
        };
        self.read_pages(media, &ids, in_blobs / SECTOR_BYTES, visit, submit);
        into.write(in_blobs, &tail.bytes);
        let result = is_whole
            .then_some(())
            .ok_or(DiskError::Key(KeyError::Unreadable));
        self.jobs.insert(Pending::Reply(tag, result));
    }

    pub(super) fn tail_for_gc(&mut self, media: &mut Media, entry: &Entry) -> Option<Vec<u8>> {
        let (mut tail, mut is_whole) = (Tail::new(entry), true);
        let ids = SmallVec::<[_; 2]>::from_iter(self.tail_pages(entry));
        self.read_for_gc(media, &ids, |part, body| {
            is_whole &= tail.take_from(part > 0, body)
        });
        is_whole.then_some(tail.bytes)
    }

    /// The NAND is kept busy for such a read, but GC does not wait for it.
    pub(super) fn read_for_gc(
        &mut self,
        media: &mut Media,
        ids: &[PageId],
        visit: impl FnMut(usize, Option<&[u8]>),
    ) {
        let (job, mut has_job) = (self.jobs.vacant_key(), false);
        self.read_pages(media, ids, 0, visit, |reader, _| {
            has_job = !reader.job.is_empty();
            if has_job {
                reader
                    .job
                    .submit_for(Cause::Internal, USER_JOB | job as u64);
            }
        });
        if has_job {
            self.jobs.insert(Pending::GcRead);
        }
    }

    /// Shows each page to `visit` with its position, in any order. The first `for_host` cross the
    /// link if they come from the NAND, and `submit` is told how many did.
    pub(super) fn read_pages(
        &mut self,
        media: &mut Media,
        ids: &[PageId],
        for_host: usize,
        mut visit: impl FnMut(usize, Option<&[u8]>),
        submit: impl FnOnce(Reader<'_>, usize),
    ) {
        let mut stored = SmallVec::<[(usize, Ppa, bool); 4]>::new();
        for (position, &id) in ids.iter().enumerate() {
            let (log, is_packed) = (&self.pages.log, self.pages.is_packed(id));
            match log.index().get(id.into()) {
                Place::Buffered(stream, at) => {
                    let sector = log.buffered(stream, at).0.as_deref();
                    visit(
                        position,
                        Some(content_of(sector.unwrap_or(&[0; _]), is_packed)),
                    );
                }
                Place::Stored(number) => match log.packing.lent_sector(id.into()) {
                    Some(sector) => visit(position, sector.as_deref().and_then(unseal)),
                    None => stored.push((position, log.shape.ppa(number), is_packed)),
                },
                Place::Unmapped | Place::Lost => {
                    visit(position, self.pages.open_page(id).map(|it| &it.body[..]));
                }
            }
        }
        let (mut reader, mut ailing) = (self.pages.log.reader(media), Vec::new());
        for &(position, at, is_packed) in &stored {
            let mut sector = [0; SECTOR_BYTES];
            reader.hints.internal = position >= for_host;
            let found = reader.read_or_rebuild(at, &mut sector);
            let is_good = found.tag_of(ids[position].into()).is_some()
                && (!is_packed || unseal(&sector).is_some());
            ailing.extend(
                reader
                    .lines
                    .owner(at.pu, at.chunk)
                    .filter(|_| found.is_weak || !is_good),
            );
            visit(position, is_good.then(|| content_of(&sector, is_packed)));
        }
        submit(reader, stored.iter().filter(|it| it.0 < for_host).count());
        self.has_work |= !ailing.is_empty();
        ailing
            .into_iter()
            .for_each(|line| self.pages.log.evacuate(line));
    }
}
