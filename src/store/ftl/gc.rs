//! Garbage collection: choosing a line, and moving its live sectors through the write buffer.

use super::barrier::Waiter;
use super::lines::{Line, LineKey, LineState};
use super::map::Place;
use super::policy::Stream;
use super::records::Tag;
use super::ring::{Data, Origin, keep};
use super::shape::Spot;
use super::{Ftl, Pending, holes};
use crate::media::profile::SECTOR_BYTES;

/// The most that one vector command reads.
const SECTORS_PER_READ: usize = 64;
/// How much faster collection frees space than the host uses it, while nobody waits.
const HEADWAY: f64 = 1.25;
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
    /// The host has failed to read the victim. It is tried again at the next request.
    pub is_paused: bool,
}

#[derive(Default)]
struct Victim {
    line: LineKey,
    /// Data chunks whose end maps are still to be read.
    unread: Vec<(usize, u32)>,
    /// The PU, chunk and tags of the others.
    chunks: Vec<(usize, u32, Vec<Tag>)>,
    is_reading_maps: bool,
    /// How far the search for live sectors has come, in the order they were written.
    cursor: usize,
    /// How far the search of the whole map has come, for sectors that no end map or label names.
    sweep: u64,
    sectors_being_read: u64,
    sectors_moved: u64,
    /// Sectors to move for each that the host writes, counted from `host_sectors_before`.
    pace: f64,
    host_sectors_before: u64,
}

/// A live sector on its way out of the victim.
pub struct Moving {
    block: u64,
    from: u64,
    /// `None` if it could not be read.
    data: Option<Data>,
    /// That may be the host's doing, so the block is not given up.
    is_in_doubt: bool,
}

impl Ftl {
    pub(super) fn gc_stream(&self) -> Stream {
        if self.policy.separates_gc() {
            Stream::Cold
        } else {
            Stream::Main
        }
    }

    pub(super) fn collect_garbage(&mut self) {
        while !self.stopping && !self.gc.is_paused {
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
        let is_urgent = |line: &Line| line.evacuate && free > low + line.valid / 2;
        let frees_space = |line: &Line| {
            // A line of few chunks is held to its share, or it could never be worth collecting.
            let cost = cost * line.payload / self.shape.line_sectors;
            line.valid == 0 || (line.valid + cost < line.payload && line.valid <= free)
        };
        let candidates = self.lines.all.iter().filter(|(_, line)| {
            line.state == LineState::Sealed
                && (is_urgent(line) || (needs_space && frees_space(line)))
        });
        let best = candidates.min_by_key(|(_, line)| {
            let valid_share = (line.valid << 20) / line.payload.max(1);
            (!is_urgent(line), valid_share, line.header.id)
        });
        let Some((line, _)) = best else {
            // Scanning every line at each step would be slow, and only a shortage is pressing.
            self.gc.worth_looking = needs_space;
            return;
        };
        self.gc.collections_since_request += 1;
        self.lines.all[line].state = LineState::Emptying;
        let mut unread = self.lines.data_chunks_of(&self.shape, line);
        unread.retain(|_| self.lines.all[line].valid > 0);
        let Line { valid, payload, .. } = self.lines.all[line];
        // It must be done before the host has used what it frees, or has been stopped.
        let host_sectors = payload
            .saturating_sub(valid)
            .min(free.saturating_sub(low + valid));
        let pace = HEADWAY * valid as f64 / host_sectors.max(1) as f64;
        let host_sectors_before = self.counters.host_sectors_written;
        self.gc.victim = Some(Victim {
            line,
            unread,
            pace,
            host_sectors_before,
            ..Victim::default()
        });
    }

    /// One command's worth at a time, since the host's reads queue behind them on the link.
    fn read_end_maps(&mut self, victim: &mut Victim) {
        let sectors_each = (self.shape.geometry.sectors - self.shape.end_map) as usize;
        let count = (SECTORS_PER_READ / sectors_each).clamp(1, victim.unread.len());
        let (tag, cause) = (self.pending.insert(Pending::EndMaps), self.site.own_work());
        let mut reader = self.reader();
        for (pu, chunk) in victim.unread.drain(..count) {
            victim
                .chunks
                .push((pu, chunk, reader.chunk_map(pu, chunk).tags));
        }
        reader.job.submit_for(cause, tag as u64);
        victim.is_reading_maps = true;
    }

    /// Lets collection start as soon as free space falls short.
    pub(super) fn watch_free_space(&mut self) {
        if !self.gc.worth_looking {
            self.gc.worth_looking =
                self.free_sectors() + self.gc.draining_sectors < self.watermarks().1;
        }
    }

    pub(super) fn end_maps_read(&mut self) {
        if let Some(victim) = &mut self.gc.victim {
            victim.is_reading_maps = false;
        }
    }

    /// Reads as many live sectors as the buffer has room for. True once the victim is empty.
    fn move_live_sectors(&mut self) -> bool {
        let Some(mut victim) = self.gc.victim.take_if(|victim| !victim.is_reading_maps) else {
            return false;
        };
        if !victim.unread.is_empty() {
            self.read_end_maps(&mut victim);
        }
        while let count @ 1.. = self.sectors_to_read(&victim)
            && !victim.is_reading_maps
        {
            let mut live = self.next_live_sectors(&mut victim, count);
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
            victim.sectors_moved += live.len() as u64;
            self.read_live_sectors(live);
        }
        self.gc.victim = Some(victim);
        false
    }

    /// How many more sectors to read now. The host's reads queue behind them, so unless a write
    /// is waiting, collection goes only a little faster than the host uses the space up.
    fn sectors_to_read(&self, victim: &Victim) -> usize {
        let (unit, line) = (u64::from(self.shape.unit), &self.lines.all[victim.line]);
        // While the host reads, few and short commands keep the queue on the link short.
        let (pus_per_unit, per_command) = match self.is_throttled() {
            true => (16, unit),
            false => (2, SECTORS_PER_READ as u64),
        };
        let most = unit * (victim.chunks.len() as u64 / pus_per_unit).max(2);
        let earned =
            (self.counters.host_sectors_written - victim.host_sectors_before) as f64 * victim.pace;
        let allowed = if !self.stalled.is_empty() {
            most
        } else if line.evacuate || line.valid == 0 {
            unit
        } else {
            most.min(
                (earned as u64).saturating_sub(victim.sectors_moved - victim.sectors_being_read),
            )
        };
        let whole_units = allowed
            .min(self.room_for_gc())
            .saturating_sub(victim.sectors_being_read)
            / unit
            * unit;
        whole_units.min(per_command) as usize
    }

    /// Blocks whose sectors are in the victim, row by row so that the reads use every PU.
    fn next_live_sectors(&self, victim: &mut Victim, most: usize) -> Vec<(u64, u64)> {
        let (shape, unit) = (&self.shape, self.shape.unit as usize);
        let chunks = &victim.chunks;
        let end = chunks.len() * (shape.end_map as usize).next_multiple_of(unit);
        let mut live = Vec::new();
        while victim.cursor < end && live.len() < most {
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
        let (shape, tag, cause) = (self.shape, self.pending.vacant_key(), self.site.own_work());
        let _ = self.nand.check_host_reads();
        let mut reader = self.reader();
        let mut sector = [0; SECTOR_BYTES];
        let read = |(block, from)| {
            let found = reader.insist(shape.spot(from), &mut sector);
            Moving {
                block,
                from,
                data: found.holds(Tag::of_block(block)).then(|| keep(&sector)),
                is_in_doubt: false,
            }
        };
        let mut moving: Vec<Moving> = live.into_iter().map(read).collect();
        reader.job.submit_for(cause, tag as u64);
        if let Err(error) = self.nand.check_host_reads() {
            self.nand.throttle.warn(
                self.now,
                format_args!("garbage collection cannot read the image: {error}"),
            );
            moving
                .iter_mut()
                .for_each(|sector| sector.is_in_doubt = true);
        }
        self.pending.insert(Pending::GcRead(moving));
    }

    pub(super) fn live_sectors_read(&mut self, moving: Vec<Moving>) {
        if let Some(victim) = &mut self.gc.victim {
            victim.sectors_being_read -= moving.len() as u64;
        }
        for Moving {
            block,
            from,
            data,
            is_in_doubt,
        } in moving
        {
            if self.map.get(block) != Place::Stored(from) || self.renew_if_hole_map(block) {
                continue;
            }
            if let Some(data) = data {
                self.buffer(self.gc_stream(), block, data, Origin::Gc);
            } else if is_in_doubt {
                // The sweep of the map finds it again.
                self.gc
                    .victim
                    .iter_mut()
                    .for_each(|victim| victim.sweep = 0);
                self.gc.is_paused = true;
            } else {
                let at = self.shape.address(self.shape.spot(from));
                self.nand.throttle.warn(
                    self.now,
                    format_args!("block {block} is lost: {at} could not be read to move it"),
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
