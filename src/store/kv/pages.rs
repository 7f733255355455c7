//! The pages under the records: their numbers, which follows which, and those that are being filled.

use zerocopy::IntoBytes;

use super::index::Entry;
use super::record::{FIRST_RECORD, Label, NO_PAGE, PageHeader, PageId};
use crate::base::cast::{to_u8, to_u16, to_u32, to_usize};
use crate::base::units::SECTOR_BYTES;
use crate::store::ftl::Blocks;
use crate::store::log::records::{self, BODY_BYTES};
use crate::store::log::{Log, Origin, Place, keep};

/// Numbers that are kept for a checkpoint's marker, and for the pages that one record may begin.
const SPARE_IDS: u64 = 8;

pub struct OpenPage {
    id: PageId,
    header: PageHeader,
    /// With room for the header at the start.
    pub body: Vec<u8>,
}

pub struct Pages {
    pub log: Log<Blocks>,
    /// By number. For a blob, the value's next. For a packed page, where a live record spills to.
    pub links: Vec<PageId>,
    /// Those below the length of `links`.
    pub free: Vec<PageId>,
    /// By handle.
    open: Vec<Option<OpenPage>>,
    pub next_serial: u64,
    /// Pages below this serial count even without the buffer.
    pub committed: u64,
}

impl Pages {
    pub fn new(log: Log<Blocks>) -> Self {
        Self {
            open: (0..log.shape.handles.max(1)).map(|_| None).collect(),
            log,
            links: Vec::new(),
            free: Vec::new(),
            next_serial: 0,
            committed: 0,
        }
    }

    pub fn handles(&self) -> u8 {
        to_u8(self.open.len())
    }

    pub fn has_ids(&self, count: u64) -> bool {
        let in_use = self.links.len().saturating_sub(self.free.len()) as u64;
        in_use + count + SPARE_IDS <= self.log.index().capacity
    }

    pub fn take_id(&mut self) -> PageId {
        self.free.pop().unwrap_or_else(|| {
            self.links.push(NO_PAGE);
            to_u32(self.links.len() - 1)
        })
    }

    pub fn take_serial(&mut self) -> u64 {
        self.next_serial += 1;
        self.next_serial - 1
    }

    pub fn link(&self, id: PageId) -> PageId {
        self.links.get(id as usize).copied().unwrap_or(NO_PAGE)
    }

    /// Does nothing for a page that the drive cannot have.
    pub fn set_link(&mut self, id: PageId, next: PageId) {
        if u64::from(id) < self.log.index().capacity {
            self.links
                .resize(self.links.len().max(id as usize + 1), NO_PAGE);
            self.links[id as usize] = next;
        }
    }

    pub fn is_packed(&self, id: PageId) -> bool {
        self.log.packing.live_bytes(id.into()).is_some()
    }

    pub fn blobs_of(&self, entry: &Entry) -> Vec<PageId> {
        let chain = std::iter::successors(Some(entry.first_blob.get()), |&it| Some(self.link(it)));
        chain.take(entry.content.blobs()).collect()
    }

    /// Counts a record in or out of the live bytes of the page that it begins in.
    pub fn weigh(&mut self, entry: &Entry, is_live: bool) {
        let (page, bytes) = (
            entry.page.get().into(),
            to_u16(entry.content.packed_bytes(&entry.key)),
        );
        let live = self.log.packing.live_bytes(page).map(|live| match is_live {
            true => live.saturating_add(bytes),
            false => live.saturating_sub(bytes),
        });
        self.log.set_live_bytes(page, live);
    }

    pub fn open_page(&self, id: PageId) -> Option<&OpenPage> {
        self.open.iter().flatten().find(|page| page.id == id)
    }

    /// The last may be short.
    pub fn write_blobs(&mut self, handle: u8, bytes: &[u8]) -> Vec<PageId> {
        let write = |part: &[u8]| {
            let (id, mut sector) = (self.take_id(), [0; SECTOR_BYTES]);
            sector[..part.len()].copy_from_slice(part);
            self.log.write(handle, id.into(), keep(&sector));
            id
        };
        let ids = Vec::from_iter(bytes.chunks(SECTOR_BYTES).map(write));
        ids.windows(2)
            .for_each(|pair| self.set_link(pair[0], pair[1]));
        ids
    }

    /// Packs a record. A page that it fills is counted as `origin`'s.
    pub fn append(
        &mut self,
        handle: u8,
        label: Label,
        blobs: &[PageId],
        tail: &[u8],
        origin: Origin,
    ) -> Entry {
        let (slot, head_bytes) = (usize::from(handle), label.content.head_bytes(&label.key));
        if let Some(full) = self.open[slot].take_if(|it| it.body.len() + head_bytes > BODY_BYTES) {
            self.seal(handle, full, origin);
        }
        let mut page = self.open[slot]
            .take()
            .unwrap_or_else(|| self.begin_page(None));
        let entry = Entry {
            key: label.key,
            content: label.content,
            page: page.id.into(),
            offset: to_u16(page.body.len()).into(),
            first_blob: blobs.first().copied().unwrap_or(NO_PAGE).into(),
            shadowed: 0.into(),
        };
        let (fitting, spilt) = tail.split_at(tail.len() - entry.spilt_bytes());
        label.append_to(&mut page.body);
        page.body
            .extend(blobs.iter().flat_map(|id| id.to_le_bytes()));
        page.body.extend(fitting);
        if !spilt.is_empty() {
            let mut next = self.begin_page(None);
            (page.header.next, next.header.previous) = (next.id.into(), page.id.into());
            next.header.spilt = to_u16(spilt.len()).into();
            next.body.extend(spilt);
            self.set_link(page.id, next.id);
            self.seal(handle, std::mem::replace(&mut page, next), origin);
        }
        self.open[slot] = Some(page);
        self.weigh(&entry, true);
        entry
    }

    /// With a new serial, unless it is given one.
    fn begin_page(&mut self, serial: Option<u64>) -> OpenPage {
        let (id, mut body) = (self.take_id(), Vec::with_capacity(BODY_BYTES));
        self.log.set_live_bytes(id.into(), Some(0));
        self.set_link(id, NO_PAGE);
        body.resize(FIRST_RECORD, 0);
        let header = PageHeader {
            serial: serial.unwrap_or_else(|| self.take_serial()).into(),
            committed: self.committed.into(),
            previous: NO_PAGE.into(),
            next: NO_PAGE.into(),
            spilt: 0.into(),
        };
        OpenPage { id, header, body }
    }

    fn seal(&mut self, handle: u8, page: OpenPage, origin: Origin) {
        let sector = records::seal(|body| {
            body[..page.body.len()].copy_from_slice(&page.body);
            body[..FIRST_RECORD].copy_from_slice(page.header.as_bytes());
        });
        self.log
            .write_packed(handle, page.id.into(), sector, origin);
    }

    pub fn seal_all(&mut self) {
        for handle in 0..self.handles() {
            if let Some(page) = self.open[usize::from(handle)].take() {
                self.seal(handle, page, Origin::Host);
            }
        }
    }

    /// Writes the empty page that makes itself and all pages before it count.
    pub fn write_marker(&mut self, serial: u64) {
        let mut page = self.begin_page(Some(serial));
        page.header.committed = (serial + 1).into();
        self.seal(0, page, Origin::Metadata);
    }

    /// For a page that is not packed, or that recovery has not counted.
    pub fn drop_page(&mut self, id: PageId) {
        self.log.drop_key(id.into(), Place::Unmapped);
        self.free.push(id);
    }

    /// Forgets what a recovery has found so far.
    pub fn forget(&mut self) {
        (0..self.links.len() as u64).for_each(|id| self.log.set_live_bytes(id, None));
        self.links.clear();
    }

    /// How many the drive has numbers for.
    pub fn ids(&self) -> usize {
        to_usize(self.log.index().capacity)
    }
}
