//! The second step of every start: get the map back, from the snapshot or from the log.
//!
//! The log is recovered in two phases. Full chunks give their end maps, and the others are read
//! label by label. Both are then replayed in the order of writing, so the newest copy wins.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, HashMap};

use super::lines::{LineKey, LineState};
use super::map::{Map, Place};
use super::policy::Stream;
use super::records::{ChunkMap, Tag};
use super::shape::Spot;
use super::{Ftl, holes};
use crate::base::buffers::Buffers;

impl Ftl {
    pub(super) fn recover_map(&mut self) {
        self.forget_map();
        let last = self.last_written();
        self.snapshot_is_current = match last {
            None => true,
            Some((Tag::SNAPSHOT, at)) => self
                .load_snapshot(at, &self.lines_by_age(Stream::Main))
                .is_some(),
            Some(_) => false,
        };
        if !self.snapshot_is_current {
            self.forget_map();
            self.replay();
            self.counters.recoveries += 1;
            log::info!(
                "the FTL was not stopped cleanly; recovered {} blocks",
                self.counters.mapped_sectors
            );
        }
        let is_empty = |(key, line): (LineKey, &super::lines::Line)| {
            (line.state == LineState::Sealed && line.valid == 0).then_some(key)
        };
        for line in self
            .lines
            .all
            .iter()
            .filter_map(is_empty)
            .collect::<Vec<_>>()
        {
            self.discard_line(line);
        }
    }

    fn forget_map(&mut self) {
        self.map = Map::new(holes::mapped_blocks(self.capacity));
        self.counters.mapped_sectors = 0;
        self.lines
            .all
            .iter_mut()
            .for_each(|(_, line)| line.valid = 0);
    }

    /// Reads a chunk's map, and keeps later writes after all that it mentions.
    fn load_chunk_map(&mut self, pu: usize, chunk: u32) -> ChunkMap {
        let map = self.reader().chunk_map(pu, chunk);
        self.sequence = self
            .sequence
            .max(map.sequences.iter().max().map_or(0, |last| last + 1));
        map
    }

    /// The last sector in the log that holds a block or a snapshot.
    fn last_written(&mut self) -> Option<(Tag, Spot)> {
        let strays = self
            .lines
            .all
            .iter()
            .filter(|(_, line)| line.header.id == 0);
        let mut searches: Vec<Vec<LineKey>> = strays.map(|(key, _)| vec![key]).collect();
        searches.extend(Stream::ALL.map(|stream| self.lines_by_age(stream)));
        let newest = |lines: &Vec<LineKey>| lines.iter().find_map(|&line| self.last_in_line(line));
        let (_, tag, at) = searches
            .iter()
            .filter_map(newest)
            .max_by_key(|&(sequence, ..)| sequence)?;
        Some((tag, at))
    }

    fn last_in_line(&mut self, line: LineKey) -> Option<(u64, Tag, Spot)> {
        let chunks = self.lines.data_chunks_of(&self.shape, line);
        let last_in_chunk = |(pu, chunk)| {
            let map = self.load_chunk_map(pu, chunk);
            let sector = map
                .tags
                .iter()
                .rposition(|&tag| tag == Tag::SNAPSHOT || tag.block().is_some())?;
            let sequence = map.sequences[sector / self.shape.unit as usize];
            Some((
                sequence,
                map.tags[sector],
                Spot::new(pu, chunk, sector as u32),
            ))
        };
        chunks
            .into_iter()
            .filter_map(last_in_chunk)
            .max_by_key(|&(sequence, ..)| sequence)
    }

    /// Merges the units of all chunks by sequence number. A chunk's map is loaded when its first
    /// unit comes up and dropped after its last, so only the lines that overlap are in memory.
    fn replay(&mut self) {
        let mut next_units = BinaryHeap::new();
        for line in self
            .lines
            .all
            .iter()
            .map(|(key, _)| key)
            .collect::<Vec<_>>()
        {
            let id = self.lines.all[line].header.id;
            for (pu, chunk) in self.lines.data_chunks_of(&self.shape, line) {
                let label = self
                    .reader()
                    .direct(Spot::new(pu, chunk, 0), &Buffers::default())
                    .label;
                next_units.push(Reverse((
                    label.map_or(id, |label| label.sequence),
                    pu,
                    chunk,
                    None,
                )));
            }
        }
        let mut maps = HashMap::new();
        let mut unreadable_regions = Vec::new();
        while let Some(Reverse((sequence, pu, chunk, row))) = next_units.pop() {
            let map = maps
                .remove(&(pu, chunk))
                .unwrap_or_else(|| self.load_chunk_map(pu, chunk));
            if let Some(row) = row {
                let tags = (0..)
                    .zip(&map.tags)
                    .skip(row * self.shape.unit as usize)
                    .take(self.shape.unit as usize);
                for (sector, tag) in tags {
                    self.replay_sector(
                        *tag,
                        Spot::new(pu, chunk, sector),
                        sequence,
                        &mut unreadable_regions,
                    );
                }
            }
            let mut later = map
                .sequences
                .iter()
                .enumerate()
                .skip(row.map_or(0, |row| row + 1));
            if let Some((row, &sequence)) = later.find(|(_, sequence)| **sequence != 0) {
                next_units.push(Reverse((sequence, pu, chunk, Some(row))));
                maps.insert((pu, chunk), map);
            }
        }
        self.distrust(&unreadable_regions);
        self.renew_outdated_hole_maps();
    }

    /// `unreadable` collects each hole map that could not be read, until a later one makes up for it.
    fn replay_sector(
        &mut self,
        tag: Tag,
        at: Spot,
        sequence: u64,
        unreadable: &mut Vec<(u64, u64)>,
    ) {
        let Some(block) = tag
            .block()
            .filter(|&block| block < holes::mapped_blocks(self.capacity))
        else {
            return;
        };
        self.set_place(block, Place::Stored(self.shape.sector_number(at)));
        let Some(region) = self.hole_map_region(block) else {
            return;
        };
        let Some(body) = self.reader().sealed(at, <[u8]>::to_vec) else {
            unreadable.push((region, sequence));
            return;
        };
        unreadable.retain(|&(other, _)| other != region);
        for (block, hole) in self.holes_in(region, &body) {
            if let Some(hole) = hole {
                self.set_place(block, hole);
            }
        }
    }

    /// With both copies of a hole map gone, any older block of its region may have been trimmed.
    /// An error is better than data that might be wrong.
    fn distrust(&mut self, unreadable: &[(u64, u64)]) {
        for (position, &(region, sequence)) in unreadable.iter().enumerate() {
            // One unreadable copy is the twin of a copy that was read, or of one never written.
            if !unreadable[..position]
                .iter()
                .any(|&(other, _)| other == region)
            {
                continue;
            }
            for block in self.region_blocks(region) {
                let Place::Stored(number) = self.map.get(block) else {
                    continue;
                };
                let at = self.shape.spot(number);
                let label = self.reader().direct(at, &Buffers::default()).label;
                if label.is_none_or(|label| label.sequence < sequence) {
                    self.counters.lost_sectors += 1;
                    self.make_hole(block, Place::Lost);
                }
            }
        }
    }

    /// The body of one copy of a hole map.
    fn read_hole_map(&mut self, block: u64) -> Option<Vec<u8>> {
        let Place::Stored(number) = self.map.get(block) else {
            return None;
        };
        let at = self.shape.spot(number);
        self.reader().sealed(at, <[u8]>::to_vec)
    }

    /// A hole map may have outlived a write that was queued before it. Then an older one keeps the
    /// block unmapped, and its line must not be erased before a new one is written.
    fn renew_outdated_hole_maps(&mut self) {
        let copies = self.capacity..holes::mapped_blocks(self.capacity);
        let written = copies.filter(|&block| self.map.get(block) != Place::Unmapped);
        for region in written
            .filter_map(|block| self.hole_map_region(block))
            .collect::<BTreeSet<_>>()
        {
            let is_true = |ftl: &Self, body: Vec<u8>| {
                ftl.holes_in(region, &body).all(|(block, hole)| {
                    let place = ftl.map.get(block);
                    place.has_data() || hole == Some(place)
                })
            };
            let bodies = self
                .hole_map_blocks(region)
                .map(|block| self.read_hole_map(block));
            if !bodies
                .into_iter()
                .all(|body| body.is_some_and(|body| is_true(self, body)))
            {
                self.stale_hole_maps.insert(region);
            }
        }
    }
}
