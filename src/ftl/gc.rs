//! Garbage collection, and the rate limiter that shares the write buffer between it and the host.

use super::barrier::Waiter;
use super::lines::{LineKey, LineState};
use super::map::Place;
use super::policy::Stream;
use super::records::Tag;
use super::ring::{Data, Origin, keep};
use super::shape::Spot;
use super::{Ftl, Pending, holes};
use crate::profile::SECTOR_BYTES;
use crate::throttle::warn_throttled;

/// The most that one vector command reads.
const SECTORS_PER_READ: usize = 64;
/// Lines collected between two requests while nobody waits. Failing media could go on for ever.
const IDLE_COLLECTIONS: usize = 8;

#[derive(Default)]
pub struct Gc {
    victim: Option<Victim>,
    /// The payload of lines that are collected and not yet recycled.
    draining_sectors: u64,
    /// False from a search that found no victim until something changes that could give one.
    pub worth_looking: bool,
    pub collections_since_request: usize,
}

struct Victim {
    line: LineKey,
    /// The PU, chunk and tags of each data chunk, once the end maps have been read.
    chunks: Option<Vec<(usize, u32, Vec<Tag>)>>,
    /// How far the search for live sectors has come, in the order they were written.
    cursor: usize,
    /// How far the search of the whole map has come, for sectors that no end map or label names.
    sweep: u64,
    sectors_being_read: u64,
}

/// A live sector on its way out of the victim.
pub struct Moving {
    block: u64,
    from: u64,
    /// `None` if it could not be read.
    data: Option<Data>,
}

impl Ftl {
    fn gc_stream(&self) -> Stream {
        if self.policy.separates_gc() {
            Stream::Cold
        } else {
            Stream::Main
        }
    }

    /// Payload sectors that garbage collection could still write, after all that is queued.
    pub(super) fn free_sectors(&self) -> u64 {
        let open_line = self.writers[self.gc_stream() as usize].fillings.back();
        let queued: u64 = self.writers.iter().map(|writer| writer.ring.queued()).sum();
        (self.pool.sectors + open_line.map_or(0, |filling| filling.room)).saturating_sub(queued)
    }

    /// The free sectors at which the host is stopped, and those at which collection starts.
    fn watermarks(&self) -> (u64, u64) {
        let low = self.shape.reserve(self.capacity);
        let spare = self.pool.good_sectors.saturating_sub(self.capacity + low);
        (
            low,
            low + (spare / 3).clamp(self.shape.line_sectors / 2, 2 * self.shape.line_sectors),
        )
    }

    /// The host's part of the write buffer. It shrinks with the free space, and since the buffer
    /// drains in order, so does the host's part of the bandwidth, until the two balance.
    fn host_quota(&self) -> u64 {
        let ((low, high), free) = (self.watermarks(), self.free_sectors());
        if free <= low {
            return 0;
        }
        let share = (free.min(high) - low) as f64 / (high - low) as f64;
        ((self.shape.buffer_sectors as f64 * share) as u64).max(self.shape.unit.into())
    }

    /// How many more of the host's sectors the buffer takes now.
    pub(super) fn room_for_host(&self) -> u64 {
        let ring = &self.writers[Stream::Main as usize].ring;
        self.host_quota()
            .saturating_sub(ring.queued() - ring.queued_gc)
    }

    pub(super) fn collect_garbage(&mut self) {
        while !self.stopping {
            if self.gc.victim.is_none() {
                self.choose_victim();
            }
            if !self.move_live_sectors() {
                return;
            }
        }
    }

    fn choose_victim(&mut self) {
        let patience = if self.stalled.is_empty() {
            0
        } else {
            self.lines.all.len()
        };
        if !self.gc.worth_looking
            || self.read_only
            || self.gc.collections_since_request > IDLE_COLLECTIONS + patience
        {
            return;
        }
        let ((low, high), free) = (self.watermarks(), self.free_sectors());
        let needs_space = free + self.gc.draining_sectors < high;
        let cost = self.shape.collection_cost();
        let candidates = self.lines.all.iter().filter(|(_, line)| {
            // A line of few chunks is held to its share, or it could never be worth collecting.
            let cost = cost * line.payload / self.shape.line_sectors;
            let frees_space =
                line.valid == 0 || (line.valid + cost < line.payload && line.valid <= free);
            let can_be_evacuated = line.evacuate && free > low + line.valid / 2;
            line.state == LineState::Sealed && (can_be_evacuated || (needs_space && frees_space))
        });
        let best = candidates.min_by_key(|(_, line)| {
            let urgent = line.evacuate && free > low + line.valid / 2;
            (
                !urgent,
                (line.valid << 20) / line.payload.max(1),
                line.header.id,
            )
        });
        let Some((line, _)) = best else {
            // Scanning every line at each step would be slow, and only a shortage is pressing.
            self.gc.worth_looking = needs_space;
            return;
        };
        self.gc.collections_since_request += 1;
        self.lines.all[line].state = LineState::Emptying;
        let mut victim = Victim {
            line,
            chunks: None,
            cursor: 0,
            sweep: 0,
            sectors_being_read: 0,
        };
        if self.lines.all[line].valid == 0 {
            victim.chunks = Some(Vec::new());
        } else {
            let (chunks, tag) = (
                self.lines.data_chunks_of(&self.shape, line),
                self.pending.vacant_key(),
            );
            let mut reader = self.reader();
            let with_tags = |(pu, chunk)| (pu, chunk, reader.chunk_map(pu, chunk).tags);
            let chunks = chunks.into_iter().map(with_tags).collect();
            reader.job.submit(tag as u64);
            self.pending.insert(Pending::EndMaps(chunks));
        }
        self.gc.victim = Some(victim);
    }

    /// Lets collection start as soon as free space falls short.
    pub(super) fn watch_free_space(&mut self) {
        if !self.gc.worth_looking {
            self.gc.worth_looking =
                self.free_sectors() + self.gc.draining_sectors < self.watermarks().1;
        }
    }

    pub(super) fn end_maps_read(&mut self, chunks: Vec<(usize, u32, Vec<Tag>)>) {
        if let Some(victim) = &mut self.gc.victim {
            victim.chunks = Some(chunks);
        }
    }

    /// Reads as many live sectors as the buffer has room for. True once the victim is empty.
    fn move_live_sectors(&mut self) -> bool {
        let Some(mut victim) = self.gc.victim.take_if(|victim| victim.chunks.is_some()) else {
            return false;
        };
        let least = u64::from(self.shape.unit).max(self.shape.buffer_sectors / 16);
        let quota = self
            .shape
            .buffer_sectors
            .saturating_sub(self.host_quota())
            .max(least);
        while self.writers[self.gc_stream() as usize].ring.queued_gc + victim.sectors_being_read
            < quota
        {
            let mut live = self.next_live_sectors(&mut victim);
            if live.is_empty() && victim.sectors_being_read == 0 {
                live = self.sweep_map(&mut victim);
                if live.is_empty() {
                    self.counters.lines_collected += 1;
                    self.discard_line(victim.line);
                    return true;
                }
            }
            if live.is_empty() {
                break;
            }
            victim.sectors_being_read += live.len() as u64;
            self.read_live_sectors(live);
        }
        self.gc.victim = Some(victim);
        false
    }

    /// Blocks whose sectors are in the victim, row by row so that the reads use every PU.
    fn next_live_sectors(&self, victim: &mut Victim) -> Vec<(u64, u64)> {
        let (shape, unit) = (&self.shape, self.shape.unit as usize);
        let chunks = victim.chunks.as_deref().unwrap_or_default();
        let end = chunks.len() * (shape.end_map as usize).next_multiple_of(unit);
        let mut live = Vec::new();
        while victim.cursor < end && live.len() < SECTORS_PER_READ {
            let (turn, in_unit) = (victim.cursor / unit, victim.cursor % unit);
            let (pu, chunk, tags) = &chunks[turn % chunks.len()];
            let sector = turn / chunks.len() * unit + in_unit;
            let number = shape.sector_number(Spot::new(*pu, *chunk, sector as u32));
            let block = tags.get(sector).and_then(|tag| tag.block());
            live.extend(
                block
                    .filter(|&block| self.map.get(block) == Place::Stored(number))
                    .map(|block| (block, number)),
            );
            victim.cursor += 1;
        }
        live
    }

    fn sweep_map(&self, victim: &mut Victim) -> Vec<(u64, u64)> {
        let (end, mut live) = (holes::mapped_blocks(self.capacity), Vec::new());
        while live.len() < SECTORS_PER_READ.min(self.lines.all[victim.line].valid as usize)
            && let Some((block, place)) = self.map.next_mapped(victim.sweep, end)
        {
            victim.sweep = block + 1;
            if let Place::Stored(number) = place
                && self.lines.owner_of_sector(&self.shape, number) == Some(victim.line)
            {
                live.push((block, number));
            }
        }
        live
    }

    fn read_live_sectors(&mut self, live: Vec<(u64, u64)>) {
        let (shape, tag) = (self.shape, self.pending.vacant_key());
        let mut reader = self.reader();
        let mut sector = [0; SECTOR_BYTES];
        let read = |(block, from)| {
            let found = reader.insist(shape.spot(from), &mut sector);
            Moving {
                block,
                from,
                data: found.holds(Tag::of_block(block)).then(|| keep(&sector)),
            }
        };
        let moving = live.into_iter().map(read).collect();
        reader.job.submit(tag as u64);
        self.pending.insert(Pending::GcRead(moving));
    }

    pub(super) fn live_sectors_read(&mut self, moving: Vec<Moving>) {
        if let Some(victim) = &mut self.gc.victim {
            victim.sectors_being_read -= moving.len() as u64;
        }
        for Moving { block, from, data } in moving {
            if self.map.get(block) != Place::Stored(from) || self.renew_if_hole_map(block) {
                continue;
            }
            if let Some(data) = data {
                self.buffer(self.gc_stream(), block, data, Origin::Gc);
            } else {
                let at = self.shape.address(self.shape.spot(from));
                warn_throttled!(
                    self.now,
                    "block {block} is lost: {at} could not be read to move it"
                );
                self.counters.lost_sectors += 1;
                self.make_hole(block, Place::Lost);
            }
        }
    }

    /// Recycles a line that holds nothing, once nothing could depend on it any more.
    pub(super) fn discard_line(&mut self, line: LineKey) {
        self.lines.all[line].state = LineState::Emptying;
        self.gc.draining_sectors += self.lines.all[line].payload;
        self.wait_for(self.gc_stream(), Waiter::Erase(line));
    }

    pub(super) fn recycle(&mut self, line: LineKey) {
        self.gc.draining_sectors -= self.lines.all[line].payload;
        self.gc.worth_looking = true;
        let chunks = self.lines.remove(&self.shape, line);
        self.release_chunks(chunks);
    }
}
