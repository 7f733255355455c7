//! Moving the live records out of the pages that the log's GC has read.

use std::io;

use super::Kv;
use super::index::Entry;
use super::record::{Content, Label, Owner, PageId, header_of, records_in};
use crate::base::cast::to_u32;
use crate::media::Media;
use crate::store::log::Origin;
use crate::store::log::records::unseal;

/// The pages that the records of one may come to: one in each stream, and their spills.
const SPARE_FOR_A_PAGE: u64 = 32;

impl Kv {
    /// Tells whether it got through any page.
    pub(super) fn repack(&mut self, media: &mut Media) -> bool {
        let before = self.epoch.emptied.len();
        while !self.pages.log.gc_is_paused()
            && self.pages.has_ids(SPARE_FOR_A_PAGE)
            && let Some((id, sector)) = self.pages.log.packing.next_lent().cloned()
        {
            let (id, body) = (to_u32(id), sector.as_deref().and_then(unseal));
            if let Err(error) = self.empty_page(media, id, body) {
                self.job(media)
                    .warn(format_args!("GC cannot read the image: {error}"));
                self.pages.log.pause_gc();
                break;
            }
            self.pages.log.pass_lent();
            self.epoch.emptied.push(id);
            self.has_snapshot = false;
        }
        self.epoch.emptied.len() > before
    }

    /// After an error it can be done again.
    fn empty_page(&mut self, media: &mut Media, id: PageId, body: Option<&[u8]>) -> io::Result<()> {
        let Some(body) = body else {
            return (self.search_index(id).iter())
                .try_for_each(|(owner, it)| self.move_record(media, *owner, it));
        };
        let (records, previous) = (
            Vec::from_iter(records_in(body)),
            header_of(body).previous.get(),
        );
        let mut live = Vec::new();
        if self.pages.is_packed(previous) && self.pages.link(previous) == id {
            live.extend(self.spilling_record(media, previous, id));
        }
        for record in &records {
            let Label { owner, key, .. } = record.label;
            let entry = self.spaces.of(owner).and_then(|it| it.index.get(&key));
            live.extend(
                entry
                    .filter(|it| it.is_at(id, record.offset))
                    .map(|&it| (owner, it)),
            );
        }
        live.iter()
            .try_for_each(|(owner, it)| self.move_record(media, *owner, it))?;

        for Label {
            owner,
            key,
            content,
        } in records.iter().map(|it| it.label)
        {
            let entry = self.spaces.of(owner).and_then(|it| it.index.get_mut(&key));
            if let Some(entry) = entry.filter(|_| content != Content::DELETED) {
                entry.shadowed.set(entry.shadowed.get().saturating_sub(1));
                self.watch_deletion(owner, &key);
            }
        }
        Ok(())
    }

    /// The live record that begins in one page and ends in the other.
    fn spilling_record(
        &mut self,
        media: &mut Media,
        from: PageId,
        into: PageId,
    ) -> Option<(Owner, Entry)> {
        let mut last = None;
        self.read_for_gc(media, &[from], |_, body| {
            last = body.and_then(|it| records_in(it).last())
        });
        let Some(Label { owner, key, .. }) = last.map(|it| it.label) else {
            return self
                .search_index(into)
                .into_iter()
                .find(|(_, it)| it.page == from);
        };
        let entry = self.spaces.of(owner)?.index.get(&key)?;
        (entry.page == from).then_some((owner, *entry))
    }

    /// The live records that have a part in a page that cannot be read.
    fn search_index(&self, id: PageId) -> Vec<(Owner, Entry)> {
        let has_part = |it: &Entry| {
            it.page == id || (it.spilt_bytes() > 0 && self.pages.link(it.page.get()) == id)
        };
        let spaces = self.spaces.0.values();
        let entries = spaces.flat_map(|space| space.index.iter().map(|&it| (space.owner, it)));
        entries.filter(|(_, it)| has_part(it)).collect()
    }

    /// Its blobs stay where they are. One that cannot be read leaves a record that says so, or an
    /// older value would take its place.
    fn move_record(&mut self, media: &mut Media, owner: Owner, entry: &Entry) -> io::Result<()> {
        let _ = media.nand.check_image_reads();
        let (key, content) = (entry.key, entry.content);
        match self.tail_for_gc(media, entry) {
            Some(tail) => {
                let blobs = self.pages.blobs_of(entry);
                self.write_record(
                    Label {
                        owner,
                        key,
                        content,
                    },
                    &blobs,
                    &tail,
                    Origin::Gc,
                );
            }
            None => {
                media.nand.check_image_reads()?;
                let (name, nsid) = (key.bytes().escape_ascii(), owner.nsid());
                (self.job(media)).warn(format_args!(
                    "the value of `{name}` in namespace {nsid} is lost"
                ));
                self.pages.log.counters.lost_sectors += 1;
                let content = Content::LOST;
                self.write_record(
                    Label {
                        owner,
                        key,
                        content,
                    },
                    &[],
                    &[],
                    Origin::Gc,
                );
            }
        }
        Ok(())
    }
}
