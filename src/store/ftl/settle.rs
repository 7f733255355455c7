//! What follows a write: remapping it if it failed, and pointing the map at it once it can be read.

use super::Ftl;
use super::filling::Member;
use super::lines::LineState;
use super::map::Place;
use super::policy::Stream;
use super::records::Tag;
use super::ring::{Data, Origin};
use super::shape::Spot;
use super::writer::{Unit, UnitState};
use crate::media::nand::ChunkState;

/// Writing stops for good after this many failures in a row for each PU.
const HOPELESS_FAILURES_PER_PU: usize = 32;
/// A sector that is written but lacks parity is moved only so often, since moving may not help.
pub const MAX_REMAPS_FOR_PARITY: u8 = 3;

impl Ftl {
    pub(super) fn media_is_hopeless(&self) -> bool {
        self.failures_in_a_row > HOPELESS_FAILURES_PER_PU * self.shape.pus
    }

    pub(super) fn write_done(&mut self, stream: Stream, number: u64, failed: bool) {
        let writer = self.writer(stream);
        let unit = &mut writer.units[(number - writer.retired_units) as usize];
        unit.state = if failed {
            UnitState::Failed
        } else {
            UnitState::Written
        };
        let unit = unit.clone();
        let member = &mut writer.filling_of(unit.line).members[unit.member];
        member.written = unit.sectors.end;
        let (pu, chunk) = (member.pu, member.chunk);
        self.activity.end(pu);
        self.failures_in_a_row = if failed {
            self.failures_in_a_row + 1
        } else {
            0
        };
        if failed {
            self.write_failed(stream, &unit, pu, chunk);
        }
        self.start_erase(pu);

        let writer = self.writer(stream);
        let mut units = writer
            .units
            .range((writer.first_awaited_unit - writer.retired_units) as usize..);
        let awaited = |unit: &Unit| unit.state == UnitState::InFlight && !unit.entries.is_empty();
        let passed = units.clone().take_while(|unit| !awaited(unit)).count();
        writer.first_awaited_unit += passed as u64;
        writer.ring.durable = units
            .nth(passed)
            .map_or(writer.ring.sent, |unit| unit.entries.start);
        self.retire_units(stream, false);
    }

    fn write_failed(&mut self, stream: Stream, unit: &Unit, pu: usize, chunk: u32) {
        let shape = self.shape;
        let record = self.chunk(pu, chunk);
        let takes_more =
            record.state == ChunkState::Open && record.write_pointer == unit.sectors.end;
        self.lines.all[unit.line].evacuate = true;
        let filling = self.writer(stream).filling_of(unit.line);
        filling
            .broken_rows
            .push((shape.stride_of(pu), unit.sectors.start));
        let tags = &mut filling.members[unit.member].map.tags;
        if let Some(tags) = tags.get_mut(unit.sectors.start as usize..unit.sectors.end as usize) {
            tags.fill(Tag::NOTHING);
        }
        if !takes_more {
            filling.abandon(&shape, unit.member);
            self.survey([pu]);
        }
        for position in unit.entries.clone() {
            let entry = self.writer(stream).ring.get_mut(position);
            let (tag, data, origin) = (entry.tag, entry.data.take(), entry.origin);
            self.remap(stream, position, tag, data, origin);
        }
        let writer = self.writer(stream);
        if unit.entries.start < writer.forced {
            writer.forced = writer.ring.head();
        }
        // What they waited for is now at the head, or was overwritten by something that is.
        self.rearm_barriers();
    }

    /// Queues an entry again, unless its block has been written or trimmed since.
    fn remap(&mut self, stream: Stream, position: u64, tag: Tag, data: Data, origin: Origin) {
        let is_current = |&block: &u64| self.map.get(block) == Place::buffered(stream, position);
        let Some(block) = tag.block().filter(is_current) else {
            return;
        };
        if self.renew_if_hole_map(block) {
            return;
        }
        let remaps = if let Origin::Remap(count) = origin {
            count.saturating_add(1)
        } else {
            1
        };
        self.buffer(stream, block, data, Origin::Remap(remaps));
    }

    /// Lets go of the oldest entries while the NAND can serve them: by a direct read and, where
    /// there is parity, from the rest of their stride. `regardless` is for when no read will follow.
    pub(super) fn retire_units(&mut self, stream: Stream, regardless: bool) {
        let shape = self.shape;
        loop {
            self.seal_lines(stream);
            let writer = &self.writers[stream as usize];
            let (Some(unit), Some(filling)) = (writer.units.front(), writer.fillings.front())
            else {
                return;
            };
            let member = &filling.members[unit.member];
            let stride = shape.stride_of(member.pu);
            let readable_from = self
                .nand
                .readable_from(self.chunk(member.pu, member.chunk), unit.sectors.end - 1);
            let is_readable =
                |member: &Member| member.written >= readable_from.min(shape.geometry.sectors);
            let is_ready = || match filling.header.parity {
                true => filling.stride(&shape, stride).all(is_readable),
                false => is_readable(member),
            };
            let holds_entries = unit.state == UnitState::Written && !unit.entries.is_empty();
            if unit.state == UnitState::InFlight || (holds_entries && !regardless && !is_ready()) {
                return;
            }
            let lacks_parity = filling.header.parity
                && (member.padding_only
                    || filling.broken_rows.contains(&(stride, unit.sectors.start)));
            let (pu, chunk, entries) = (member.pu, member.chunk, unit.entries.clone());

            let writer = self.writer(stream);
            writer.units.pop_front();
            writer.retired_units += 1;
            writer.first_awaited_unit = writer.first_awaited_unit.max(writer.retired_units);
            for position in entries {
                let entry = self.writer(stream).ring.pop();
                let (Some(block), Some(sector)) = (entry.tag.block(), entry.sector) else {
                    continue;
                };
                if lacks_parity && !matches!(entry.origin, Origin::Remap(MAX_REMAPS_FOR_PARITY..)) {
                    self.remap(stream, position, entry.tag, entry.data, entry.origin);
                } else if self.map.get(block) == Place::buffered(stream, position) {
                    self.set_place(
                        block,
                        Place::Stored(shape.sector_number(Spot::new(pu, chunk, sector))),
                    );
                }
            }
        }
    }

    /// Hands finished lines over to garbage collection.
    fn seal_lines(&mut self, stream: Stream) {
        let writer = &mut self.writers[stream as usize];
        while let Some(filling) = writer.fillings.front()
            && writer
                .units
                .front()
                .is_none_or(|unit| unit.line != filling.line)
            && filling.is_written(&self.shape)
        {
            let line = &mut self.lines.all[filling.line];
            line.state = LineState::Sealed;
            self.gc.worth_looking = true;
            writer.fillings.pop_front();
        }
    }
}
