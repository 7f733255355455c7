//! The first step of every start: find the lines, and make all that they hold readable.

use std::collections::BTreeMap;

use super::filling::Filling;
use super::lines::{Header, LineKey, LineState};
use super::policy::Stream;
use super::shape::Spot;
use super::{Ftl, OpenError};
use crate::base::buffers::Buffers;
use crate::media::nand::{ChunkState, Hints, Severity, WriteError};
use crate::media::profile::SECTOR_BYTES;

/// Tries at a header. It is not worth parity, since every data chunk of the line has a copy.
const HEADER_TRIES: usize = 3;

impl Ftl {
    /// Every chunk's PU and number.
    fn all_chunks(&self) -> impl Iterator<Item = (usize, u32)> + use<> {
        let (pus, chunks) = (self.shape.pus, self.shape.geometry.chunks);
        (0..pus).flat_map(move |pu| (0..chunks).map(move |chunk| (pu, chunk)))
    }

    /// Rebuilds the lines and the pool from the chunk log and the headers. Returns the capacity
    /// that the headers give, if there are any.
    pub(super) fn find_lines(&mut self) -> Result<Option<u64>, OpenError> {
        let shape = self.shape;
        // The last sectors of an open chunk, perhaps its header too, are unreadable until more are
        // written. pblk misses this, and loses flushed data.
        for (pu, chunk) in self.all_chunks() {
            let record = self.chunk(pu, chunk);
            if record.state == ChunkState::Open {
                let last = record.write_pointer.saturating_sub(1);
                let needed = (last.saturating_sub(32 * shape.unit)..=last)
                    .map(|at| self.nand.readable_from(record, at));
                self.pad(pu, chunk, needed.max().unwrap_or(0))?;
            }
        }

        let mut headers = BTreeMap::new();
        let mut claims = Vec::new();
        for (pu, chunk) in self.all_chunks() {
            if self.chunk(pu, chunk).write_pointer > 0 {
                let (id, header) = self.read_header(pu, chunk);
                claims.extend(id.map(|id| (pu, chunk, id)));
                headers.extend(header.map(|header| (header.id, header)));
            }
        }
        let capacity = headers.last_key_value().map(|(_, header)| header.capacity);
        // Oldest first: a crash can leave part of an erased line, which lists reused chunks.
        for header in headers.into_values() {
            self.sequence = header.id + 1;
            self.lines.insert(&shape, header, LineState::Sealed);
        }
        for (pu, chunk, id) in claims {
            self.sequence = self.sequence.max(id + 1);
            if self
                .lines
                .owner(&shape, pu, chunk)
                .is_some_and(|line| self.lines.all[line].header.id < id)
            {
                self.lines.disown(&shape, pu, chunk);
            }
        }

        for stream in Stream::ALL {
            self.resume(stream)?;
        }
        let mut free = Vec::new();
        for (pu, chunk) in self.all_chunks() {
            let (record, line) = (*self.chunk(pu, chunk), self.lines.owner(&shape, pu, chunk));
            match (record.state, line) {
                (_, Some(line)) if self.lines.all[line].state == LineState::Filling => {}
                (ChunkState::Free, _) => {
                    self.lines.disown(&shape, pu, chunk);
                    free.push((pu, chunk));
                }
                (ChunkState::Offline, None) => {}
                (_, None) => {
                    // Its labels say all that recovery needs, so it can be a line by itself.
                    let mut header = Header::new(&shape, 0, 0, Stream::Main, false);
                    header.add_member(pu, chunk);
                    self.lines.insert(&shape, header, LineState::Sealed);
                    self.pad(pu, chunk, u32::MAX)?;
                }
                (_, Some(line)) => {
                    self.pad(pu, chunk, u32::MAX)?;
                    let is_whole = self.chunk(pu, chunk).write_pointer == shape.geometry.sectors;
                    self.lines.all[line].evacuate |= !is_whole;
                }
            }
        }
        self.release_chunks(free);
        self.survey(0..shape.pus);
        Ok(capacity)
    }

    /// The id of the line that the chunk says it is in, and that line's header.
    fn read_header(&mut self, pu: usize, chunk: u32) -> (Option<u64>, Option<Header>) {
        let (mut sector, mut id) = ([0; SECTOR_BYTES], None);
        for _ in 0..HEADER_TRIES {
            let found = self
                .reader()
                .direct(Spot::new(pu, chunk, 0), &(&mut sector[..]).into());
            id = id.or(found.label.and_then(|label| label.tag.header()));
            if let Some(header) = Header::decode(&self.shape, &sector)
                .filter(|header| header.chunk_on(pu) == Some(chunk))
            {
                return (Some(header.id), Some(header));
            }
        }
        (id, None)
    }

    /// The lines of a stream whose headers were found, newest first.
    pub(super) fn lines_by_age(&self, stream: Stream) -> Vec<LineKey> {
        let of_stream = self
            .lines
            .all
            .iter()
            .filter(|(_, line)| line.header.stream == stream && line.header.id > 0);
        let mut lines: Vec<LineKey> = of_stream.map(|(key, _)| key).collect();
        lines.sort_by_key(|&key| std::cmp::Reverse(self.lines.all[key].header.id));
        lines
    }

    /// Takes up the stream's newest line where it was left. Beginning a new one at every start
    /// would let a series of crashes use up the space that garbage collection needs.
    fn resume(&mut self, stream: Stream) -> Result<(), OpenError> {
        let shape = self.shape;
        let Some(&line) = self.lines_by_age(stream).first() else {
            return Ok(());
        };
        let header = self.lines.all[line].header.clone();
        if self.lines.chunks_of(&shape, line).len() < header.members().count() {
            return Ok(());
        }
        let mut filling = Filling::new(&shape, line, header);
        let mut levels = Vec::new();
        for set in filling.sets() {
            let pointers = set
                .iter()
                .map(|member| self.chunk(member.pu, member.chunk).write_pointer);
            let level = pointers
                .max()
                .unwrap_or(0)
                .next_multiple_of(shape.unit)
                .min(shape.geometry.sectors);
            levels.extend(set.iter().map(|_| level));
        }
        for (member, level) in filling.members.iter_mut().zip(levels) {
            self.pad(member.pu, member.chunk, level)?;
            (member.next, member.written) = (level, level);
        }
        // Only now does the line read as it will from here on.
        for at in 0..filling.members.len() {
            let member = &mut filling.members[at];
            if !member.holds_parity {
                member.map = self.reader().chunk_map(member.pu, member.chunk);
            }
            let record = self.chunk(member.pu, member.chunk);
            let is_full = record.write_pointer == shape.geometry.sectors;
            if record.is_bad() || (record.state == ChunkState::Closed && !is_full) {
                filling.abandon(&shape, at);
                self.lines.all[line].evacuate = true;
            }
        }
        if !filling.is_written(&shape) {
            filling.recount(&shape);
            self.lines.all[line].state = LineState::Filling;
            self.writer(stream).fillings.push_back(filling);
        }
        Ok(())
    }

    /// Writes zeros without labels until the write pointer reaches `goal` or the chunk closes.
    fn pad(&mut self, pu: usize, chunk: u32, goal: u32) -> Result<(), OpenError> {
        self.trust_reads()?;
        let (sectors, unit) = (self.shape.geometry.sectors, self.shape.unit);
        loop {
            let record = self.chunk(pu, chunk);
            let first = record.write_pointer;
            if first >= goal || record.is_bad() || record.state == ChunkState::Closed {
                return Ok(());
            }
            let count = (first + 1).next_multiple_of(unit).min(sectors) - first;
            let mut zeros = vec![0; count as usize * SECTOR_BYTES];
            let at = self.shape.address(Spot::new(pu, chunk, first));
            self.counters.padding_sectors += u64::from(count);
            let mut job = self.nand.job(self.now);
            match job.write(
                at,
                &zeros.as_mut_slice().into(),
                &Buffers::default(),
                Hints::default(),
            ) {
                Err(error @ WriteError::Image(..)) => return Err(OpenError::Padding(error)),
                // Only what an open-channel host left behind can refuse this, and that is garbage.
                Err(error) if error.severity() == Severity::Refused => return Ok(()),
                _ => {}
            }
        }
    }
}
