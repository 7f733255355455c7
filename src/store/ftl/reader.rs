//! Reading from the NAND: checked against the label, and from parity where that helps.

use super::Ftl;
use super::filling::xor;
use super::lines::Lines;
use super::records::{self, ChunkMap, LABEL_BYTES, Label, Sector, Tag};
use super::shape::{Shape, Spot};
use crate::base::buffers::Buffers;
use crate::media::nand::{ChunkState, Hints, Job, ReadError};
use crate::media::profile::SECTOR_BYTES;

/// How often the FTL tries a read of its own before it gives the sector up.
const TRIES: usize = 3;

/// What a read found.
#[derive(Clone, Copy, Debug, Default)]
pub struct Found {
    /// The label can outlast the data.
    pub label: Option<Label>,
    pub data_is_good: bool,
    /// The sector is close to being lost.
    pub is_weak: bool,
}

impl Found {
    pub fn holds(self, tag: Tag) -> bool {
        self.data_is_good && self.label.is_some_and(|label| label.tag == tag)
    }
}

/// The reads of one job.
pub struct Reader<'a> {
    pub job: Job<'a>,
    pub hints: Hints,
    shape: &'a Shape,
    lines: &'a Lines,
    /// Sectors that were unreadable, and that parity gave back.
    repaired: &'a mut u64,
}

impl Ftl {
    pub(super) fn reader(&mut self) -> Reader<'_> {
        Reader {
            job: self.nand.job(self.now),
            hints: self.site.hints(),
            shape: &self.shape,
            lines: &self.lines,
            repaired: &mut self.counters.repaired_reads,
        }
    }
}

impl Reader<'_> {
    pub fn direct(&mut self, at: Spot, data: &Buffers) -> Found {
        let mut label = [0; LABEL_BYTES];
        let result = self.job.read(
            self.shape.address(at),
            data,
            &(&mut label[..]).into(),
            self.hints,
        );
        Found {
            label: Label::decode(&label, self.shape.sector_number(at)),
            data_is_good: result.is_ok(),
            is_weak: result.is_ok_and(|effort| effort.high_ecc),
        }
    }

    /// Computes a sector from the rest of its stride. The XOR of their labels is its label only if
    /// exactly the right sectors took part, so a stride with a gap gives nothing, not wrong data.
    pub fn rebuild(&mut self, at: Spot, data: &mut Sector) -> Found {
        let Some(line) = self.lines.owner(self.shape, at.pu, at.chunk) else {
            return Found::default();
        };
        let (mut label, mut data_is_good) = ([0; LABEL_BYTES], true);
        data.fill(0);
        for other in self.lines.all[line].header.rest_of_stride(self.shape, at) {
            let (mut other_data, mut other_label) = ([0; SECTOR_BYTES], [0; LABEL_BYTES]);
            let result = self.job.read(
                self.shape.address(other),
                &(&mut other_data[..]).into(),
                &(&mut other_label[..]).into(),
                self.hints,
            );
            // A member that was given up before this row has no label here, and no part in it.
            data_is_good &= result.is_ok() || other_label == [0; LABEL_BYTES];
            data_is_good &= !matches!(result, Err(ReadError::Image(..)));
            xor(data, &other_data);
            xor(&mut label, &other_label);
        }
        let label = Label::decode(&label, self.shape.sector_number(at));
        Found {
            label,
            data_is_good: data_is_good && label.is_some(),
            is_weak: false,
        }
    }

    /// Reads a sector by any means there is.
    pub fn insist(&mut self, at: Spot, data: &mut Sector) -> Found {
        let mut label = None;
        for _ in 0..TRIES {
            let found = self.direct(at, &(&mut data[..]).into());
            if found.data_is_good && found.label.is_some() {
                return found;
            }
            let rebuilt = self.rebuild(at, data);
            if rebuilt.data_is_good {
                *self.repaired += 1;
                return rebuilt;
            }
            label = label.or(found.label).or(rebuilt.label);
        }
        Found {
            label,
            ..Found::default()
        }
    }

    /// Reads one of the FTL's own sectors, and passes its body to `parse` if it is intact.
    pub fn sealed<T>(&mut self, at: Spot, parse: impl FnOnce(&[u8]) -> T) -> Option<T> {
        let mut sector = [0; SECTOR_BYTES];
        let intact = (0..TRIES).any(|_| {
            self.insist(at, &mut sector).data_is_good && records::unseal(&sector).is_some()
        });
        records::unseal(&sector).filter(|_| intact).map(parse)
    }

    /// What a data chunk holds: from its end map if it has one, or else from every label.
    pub fn chunk_map(&mut self, pu: usize, chunk: u32) -> ChunkMap {
        let (shape, nand) = (self.shape, self.job.nand());
        let sectors = shape.geometry.sectors;
        let Some(record) = nand.chunk(shape.chunk(pu, chunk)).copied() else {
            return ChunkMap::default();
        };
        let line = self
            .lines
            .owner(shape, pu, chunk)
            .map(|line| &self.lines.all[line].header);
        // The stride may know more of a failed chunk than the chunk does. It is always asked, or a
        // failed write would surface only once its chunk had gone offline.
        let is_final = matches!(record.state, ChunkState::Closed | ChunkState::Offline);
        let in_parity = is_final && line.is_some_and(|line| line.parity);
        let written = if in_parity {
            sectors
        } else {
            record.write_pointer
        };

        let mut map = ChunkMap::empty(sectors, shape.unit);
        let mut load = |sector| {
            self.sealed(Spot::new(pu, chunk, sector), |body| {
                map.decode(sector - shape.end_map, body)
            })
        };
        if written == sectors && (shape.end_map..sectors).all(|sector| load(sector).is_some()) {
            return map;
        }
        let mut map = ChunkMap::empty(sectors, shape.unit);
        for sector in 0..written.min(shape.end_map) {
            let at = Spot::new(pu, chunk, sector);
            let label = self.direct(at, &Buffers::default()).label;
            if let Some(label) = label.or_else(|| self.insist(at, &mut [0; SECTOR_BYTES]).label) {
                map.tags[sector as usize] = label.tag;
                map.sequences[(sector / shape.unit) as usize] = label.sequence;
            }
        }
        map
    }
}
