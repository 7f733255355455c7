//! The copy of the whole map that a clean stop leaves at the end of the log.
//!
//! It is used only if nothing follows it and all of it can be read. Recovery gives the same map
//! without it, so a snapshot that is torn or has no room costs time and nothing else.

use super::lines::LineKey;
use super::map::{Map, Place};
use super::policy::Stream;
use super::records::{self, Tag, WORDS_PER_BODY};
use super::ring::Origin;
use super::shape::Spot;
use super::{Ftl, holes};

/// The snapshot's id, its length in sectors, and the sector's first block.
const HEADER_WORDS: usize = 3;
pub const BLOCKS_PER_SECTOR: u64 = (WORDS_PER_BODY - HEADER_WORDS) as u64;

impl Ftl {
    /// Nothing may be buffered, and nothing may be read afterwards.
    pub(super) fn write_snapshot(&mut self) {
        let end = holes::mapped_blocks(self.capacity);
        let after = |map: &Map, first: u64| {
            map.next_mapped(first + BLOCKS_PER_SECTOR, end)
                .map(|(block, _)| block)
        };
        let length =
            std::iter::successors(Some(0), |&first| after(&self.map, first)).count() as u64;
        if self.free_sectors() < length + self.shape.line_sectors {
            log::info!(
                "there is no room for a snapshot of the map; the next start will recover it"
            );
            return;
        }
        let id = self.take_sequence();
        let mut next = Some(0);
        while let Some(first) = next {
            let places =
                (first..first + BLOCKS_PER_SECTOR).map(|block| self.map.get(block).to_word());
            let sector = records::seal(|body| {
                records::put_words(body, [id, length, first].into_iter().chain(places))
            });
            self.writer(Stream::Main)
                .ring
                .push(Tag::SNAPSHOT, Some(sector), Origin::Metadata);
            next = after(&self.map, first);
            if next.is_none()
                || self.writer(Stream::Main).ring.queued() >= self.shape.buffer_sectors
            {
                self.write_out();
            }
        }
    }

    /// Loads the snapshot whose last sector is at `last`. `lines` are those of the main stream,
    /// newest first.
    pub(super) fn load_snapshot(&mut self, last: Spot, lines: &[LineKey]) -> Option<()> {
        let header = |body: &[u8]| records::words(body).take(2).collect::<Vec<_>>();
        let [id, length] = self.reader().sealed(last, header)?[..] else {
            return None;
        };
        let mut loaded = 0;
        for &line in lines {
            for (pu, chunk) in self.lines.data_chunks_of(&self.shape, line) {
                let map = self.reader().chunk_map(pu, chunk);
                for (sector, &tag) in (0..).zip(&map.tags) {
                    if tag == Tag::SNAPSHOT
                        && map.sequences[(sector / self.shape.unit) as usize] >= id
                    {
                        let words = |body: &[u8]| records::words(body).collect::<Vec<_>>();
                        let words = self.reader().sealed(Spot::new(pu, chunk, sector), words)?;
                        self.load_places(words[HEADER_WORDS - 1], &words[HEADER_WORDS..])?;
                        loaded += 1;
                    }
                }
            }
            if self.lines.all[line].header.id < id {
                break;
            }
        }
        (loaded == length).then_some(())
    }

    fn load_places(&mut self, first: u64, words: &[u64]) -> Option<()> {
        for (block, &word) in (first..holes::mapped_blocks(self.capacity)).zip(words) {
            let place = match Place::from_word(word) {
                Place::Buffered(..) => return None,
                Place::Stored(number)
                    if self.lines.owner_of_sector(&self.shape, number).is_none() =>
                {
                    Place::Lost
                }
                place => place,
            };
            self.set_place(block, place);
        }
        Some(())
    }
}
