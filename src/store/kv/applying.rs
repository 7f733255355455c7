//! Changing the index and the pages together.

use super::Kv;
use super::index::Entry;
use super::record::{Content, Label, NO_PAGE, Owner, PageId};
use super::spaces::Space;
use super::usage::Usage;
use crate::media::image::Wipe;
use crate::media::nand::Nand;
use crate::store::log::Origin;

impl Kv {
    /// Takes note of the namespaces that have been made, formatted, deleted or given other logs.
    pub fn follow(&mut self, nand: &Nand) {
        // Serials order a namespace's records only while it fills one page at a time.
        self.pages.seal_all();
        let mut known = std::mem::take(&mut self.spaces.0);
        let mut sharers = nand.namespaces();
        sharers.retain(|it| it.shares_with(&self.namespace) && it.wipe != Some(Wipe::Delete));
        let mut choices = Vec::from_iter(sharers.iter().map(|it| it.logs));
        choices.sort_unstable();
        choices.dedup();
        for namespace in sharers {
            let owner = Owner::new(namespace.nsid, nand.image().incarnation(namespace.nsid));
            let kept = known
                .get_mut(&namespace.nsid)
                .filter(|it| it.owner == owner);
            let (index, usage) = kept.map_or_else(Default::default, |it| {
                (std::mem::take(&mut it.index), it.usage)
            });
            let position = choices.partition_point(|&it| it < namespace.logs);
            let space = Space {
                owner,
                quota: namespace.bytes,
                logs: namespace.logs,
                handle: (0..self.pages.handles()).nth(position).unwrap_or(0),
                index,
                usage,
            };
            self.pages
                .log
                .set_active_pus(Some(space.handle), space.logs.into());
            self.spaces.0.insert(namespace.nsid, space);
        }
        for entry in known.values().flat_map(|it| it.index.iter()) {
            self.release(entry, &[]);
        }
        self.has_work = true;
    }

    /// Gives a key a new value, or with none deletes it.
    pub(super) fn apply(&mut self, label: Label, value: &[u8]) {
        let Some(handle) = self.spaces.of(label.owner).map(|it| it.handle) else {
            return;
        };
        let (in_blobs, tail) = value.split_at(value.len() - label.content.tail_bytes());
        let blobs = self.pages.write_blobs(handle, in_blobs);
        self.write_record(label, &blobs, tail, Origin::Host);
    }

    pub(super) fn write_record(
        &mut self,
        label: Label,
        blobs: &[PageId],
        tail: &[u8],
        origin: Origin,
    ) {
        let Some(space) = self.spaces.of(label.owner) else {
            return;
        };
        let entry = self.pages.append(space.handle, label, blobs, tail, origin);
        space.usage = space.usage + Usage::of(&label.key, label.content);
        if let Some(older) = space.index.supersede(entry) {
            space.usage = space.usage - Usage::of(&older.key, older.content);
            self.release(&older, blobs);
        }
        if label.content == Content::DELETED {
            self.watch_deletion(label.owner, &label.key);
        }
        self.has_snapshot = false;
    }

    /// A record has died. Its blobs go at the next checkpoint, unless they are its successor's.
    pub(super) fn release(&mut self, entry: &Entry, successors_blobs: &[PageId]) {
        self.pages.weigh(entry, false);
        if successors_blobs.first() != Some(&entry.first_blob.get()) {
            self.epoch.dead.extend(self.pages.blobs_of(entry));
        }
        if entry.spilt_bytes() > 0 {
            let spill = self.pages.link(entry.page.get());
            self.pages.set_link(entry.page.get(), NO_PAGE);
            // Recovery could not read it, and kept its number for this record's sake.
            (self.epoch.dead).extend((!self.pages.is_packed(spill)).then_some(spill));
        }
    }
}
