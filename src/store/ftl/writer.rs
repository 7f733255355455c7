//! Turns buffered sectors into write units, and sends them to the PUs in turn.

use std::collections::VecDeque;
use std::ops::Range;

use super::filling::{Filling, UnitBytes};
use super::lines::LineKey;
use super::map::Place;
use super::policy::{Stream, Work};
use super::records::{LABEL_BYTES, Label, Tag};
use super::ring::{Origin, Ring};
use super::shape::Spot;
use super::{Ftl, Pending};
use crate::media::nand::{Hints, WriteError};
use crate::media::profile::SECTOR_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UnitState {
    InFlight,
    Written,
    Failed,
}

/// One write command, from when it is put together until its entries leave the ring.
#[derive(Clone, Debug)]
pub struct Unit {
    pub line: LineKey,
    /// Its position in [`Filling::members`].
    pub member: usize,
    pub sectors: Range<u32>,
    pub entries: Range<u64>,
    pub state: UnitState,
}

#[derive(Default)]
pub struct Writer {
    pub ring: Ring,
    /// The last is the line being written. Those before it wait for their last writes.
    pub fillings: VecDeque<Filling>,
    pub units: VecDeque<Unit>,
    /// Units are numbered, and this many have left `units`.
    pub retired_units: u64,
    /// The first unit that has entries and is in flight.
    pub first_awaited_unit: u64,
    /// Entries before this position go out even if their unit needs padding.
    pub urgent: u64,
    /// Entries before this position must reach the cells, not only the NAND's write-back buffer.
    pub forced: u64,
    bytes: UnitBytes,
    /// The last unit is still in `bytes`, because the host's disk would not take it.
    unsent: bool,
}

impl Writer {
    pub fn filling_of(&mut self, line: LineKey) -> &mut Filling {
        let filling = self
            .fillings
            .iter_mut()
            .find(|filling| filling.line == line);
        filling.expect("a line is sealed only after its last unit")
    }
}

impl Ftl {
    pub(super) fn writer(&mut self, stream: Stream) -> &mut Writer {
        &mut self.writers[stream as usize]
    }

    /// Whether the line that the other stream is writing has a chunk in the stride.
    pub(super) fn is_written_by_other(&self, stream: Stream, stride: usize) -> bool {
        let other = self.writers[1 - stream as usize].fillings.back();
        other.is_some_and(|filling| filling.stride(&self.shape, stride).next().is_some())
    }

    /// Sends units for as long as there is data for one and the PU whose turn it is can take it.
    pub(super) fn write_units(&mut self, stream: Stream) {
        while !self.disk_is_full && !self.media_is_hopeless() {
            let writer = self.writer(stream);
            if !writer.unsent {
                let Some(member) = self.next_member(stream) else {
                    return;
                };
                self.compose(stream, member);
            }
            if !self.send(stream) {
                return;
            }
        }
    }

    /// The member whose unit should be put together now, in a new line if need be.
    fn next_member(&mut self, stream: Stream) -> Option<usize> {
        let (shape, finishing_rows) = (self.shape, self.stopping);
        let writer = &mut self.writers[stream as usize];
        let (queued, urgent) = (writer.ring.queued(), writer.ring.sent < writer.urgent);
        let Some(member) = writer
            .fillings
            .back_mut()
            .and_then(|filling| filling.whose_turn(&shape))
        else {
            let line =
                (urgent || queued >= shape.unit.into()).then(|| self.allocate_line(stream))??;
            let filling = Filling::new(&shape, line, self.lines.all[line].header.clone());
            self.writer(stream).fillings.push_back(filling);
            return self.next_member(stream);
        };

        let Writer { ring, fillings, .. } = &self.writers[stream as usize];
        let filling = fillings.back()?;
        let room = filling.payload(&shape, member, &filling.next_unit(&shape, member));
        if queued < room && !urgent && !(finishing_rows && filling.is_mid_row()) {
            return None;
        }
        let (pu, holds_parity) = (
            filling.members[member].pu,
            filling.members[member].holds_parity,
        );
        let stride = shape.stride_of(pu);
        let has_gc = if holds_parity {
            filling.parities[stride].has_gc
        } else {
            ring.upcoming(room)
                .any(|position| ring.get(position).origin == Origin::Gc)
        };
        let guarded = filling.header.parity || self.is_written_by_other(stream, stride);
        self.may_start(pu, work(has_gc), guarded).then_some(member)
    }

    /// Fills the writer's bytes with the member's next unit.
    fn compose(&mut self, stream: Stream, member: usize) {
        let (shape, sequence) = (self.shape, self.take_sequence());
        let Writer {
            ring,
            fillings,
            units,
            bytes,
            unsent,
            ..
        } = &mut self.writers[stream as usize];
        let filling = fillings.back_mut().expect("the member is of this line");
        let sectors = filling.next_unit(&shape, member);
        let (first_entry, counters) = (ring.sent, &mut self.counters);
        let before = (counters.host_sectors_written, counters.gc_sectors);
        let target = &mut filling.members[member];
        let stride = shape.stride_of(target.pu);

        bytes.clear(sectors.len() as u32);
        if target.holds_parity {
            bytes.xor(&filling.parities[stride]);
            filling.parities[stride].end_row();
            counters.parity_sectors += sectors.len() as u64;
        } else {
            bytes.has_data = sectors.start == 0 || sectors.end > shape.end_map;
            target.map.sequences[(sectors.start / shape.unit) as usize] = sequence;
            // The streams overtake each other, so a stale copy must not follow its successor.
            let is_stale = |tag: Tag, position| {
                let place = Place::buffered(stream, position);
                stream == Stream::Cold
                    && tag
                        .block()
                        .is_some_and(|block| self.map.get(block) != place)
            };
            for ((sector, data), label) in sectors
                .clone()
                .zip(bytes.data.chunks_exact_mut(SECTOR_BYTES))
                .zip(&mut bytes.labels)
            {
                let mut tag = Tag::NOTHING;
                let mut counter = &mut counters.metadata_sectors;
                if sector == 0 {
                    tag = Tag::of_header(filling.header.id);
                    data.copy_from_slice(&*filling.header.encode());
                } else if sector >= shape.end_map {
                    data.copy_from_slice(&*target.map.encode(sector - shape.end_map));
                } else if let Some(position) = (!target.padding_only)
                    .then(|| next_entry(ring, is_stale))
                    .flatten()
                {
                    let entry = ring.get_mut(position);
                    entry.sector = Some(sector);
                    tag = entry.tag;
                    if let Some(sector) = &entry.data {
                        data.copy_from_slice(&**sector);
                        bytes.has_data = true;
                    }
                    bytes.has_gc |= entry.origin == Origin::Gc;
                    counter = match entry.origin {
                        Origin::Host => &mut counters.host_sectors_written,
                        Origin::Gc => &mut counters.gc_sectors,
                        Origin::Metadata => counter,
                        Origin::Remap(_) => &mut counters.remapped_sectors,
                    };
                } else {
                    counter = &mut counters.padding_sectors;
                }
                *counter += 1;
                target.map.tags[sector as usize] = tag;
                let number = shape.sector_number(Spot::new(target.pu, target.chunk, sector));
                *label = Label { tag, sequence }.encode(number);
            }
            if filling.header.parity && !target.padding_only {
                filling.parities[stride].xor(bytes);
            }
        }

        let (host, gc) = (
            counters.host_sectors_written - before.0,
            counters.gc_sectors - before.1,
        );
        self.policy.observe(host, gc, shape.line_sectors);
        filling.pass_turn(&shape);
        let (line, entries) = (filling.line, first_entry..ring.sent);
        units.push_back(Unit {
            line,
            member,
            sectors,
            entries,
            state: UnitState::InFlight,
        });
        *unsent = true;
    }

    /// Submits the unit in the writer's bytes, unless its PU has found other work meanwhile.
    fn send(&mut self, stream: Stream) -> bool {
        let writer = &mut self.writers[stream as usize];
        let number = writer.retired_units + writer.units.len() as u64 - 1;
        let unit = writer
            .units
            .back()
            .expect("a unit has been composed")
            .clone();
        let member = &writer.filling_of(unit.line).members[unit.member];
        let at = Spot::new(member.pu, member.chunk, unit.sectors.start);
        let work = work(writer.bytes.has_gc);
        if !self.may_start(at.pu, work, false) {
            return false;
        }

        let writer = &mut self.writers[stream as usize];
        let mut metadata = Vec::new();
        for label in &writer.bytes.labels {
            metadata.extend(label);
            metadata.resize(
                metadata.len() + self.shape.geometry.metadata as usize - LABEL_BYTES,
                0,
            );
        }
        let (data, metadata) = (
            writer.bytes.data.as_mut_slice().into(),
            metadata.as_mut_slice().into(),
        );
        let hints = Hints {
            fua: unit.entries.start < writer.forced,
            ..self.site.hints()
        };
        let mut job = self.nand.job(self.now);
        let result = job.write(self.shape.address(at), &data, &metadata, hints);
        if let Err(error) = &result
            && job.nand().is_powered()
        {
            job.nand()
                .throttle
                .warn_of(error.severity() as u16, self.now, format_args!("{error}"));
        }
        if let Err(WriteError::Image(..)) = result {
            self.disk_is_full = true;
            return false;
        }
        let pending = Pending::Write {
            stream,
            unit: number,
            failed: result.is_err(),
        };
        job.submit_for(self.site.own_work(), self.pending.insert(pending) as u64);
        writer.unsent = false;
        self.activity.begin(at.pu, work);
        self.snapshot_is_current = false;
        true
    }
}

fn next_entry(ring: &mut Ring, is_stale: impl Fn(Tag, u64) -> bool) -> Option<u64> {
    loop {
        let position = ring.take_next()?;
        if !is_stale(ring.get(position).tag, position) {
            return Some(position);
        }
    }
}

fn work(has_gc: bool) -> Work {
    if has_gc {
        Work::GcWrite
    } else {
        Work::HostWrite
    }
}
