//! A line while it is being written: whose turn it is, and what each chunk has got so far.

use std::ops::Range;

use super::lines::{Header, LineKey};
use super::records::{OOB_BYTES, P2lTable};
use super::shape::Shape;
use crate::base::cast::to_u32;
use crate::media::profile::SECTOR_BYTES;

/// The data and OOB entries of one write unit, or the XOR of several.
#[derive(Clone, Default)]
pub struct UnitBytes {
    pub data: Vec<u8>,
    pub oob: Vec<[u8; OOB_BYTES]>,
    /// Whether GC put anything in.
    pub has_gc: bool,
    /// False while `data` is all zeros, which saves clearing it and taking it into a parity.
    pub has_data: bool,
}

impl UnitBytes {
    pub fn clear(&mut self, sectors: u32) {
        if std::mem::take(&mut self.has_data) {
            self.data.clear();
        }
        self.data.resize(sectors as usize * SECTOR_BYTES, 0);
        self.oob.clear();
        self.oob.resize(sectors as usize, [0; OOB_BYTES]);
        self.has_gc = false;
    }

    /// Empties a parity for the next row.
    pub fn end_row(&mut self) {
        self.oob.clear();
    }

    pub fn xor(&mut self, other: &Self) {
        if self.oob.is_empty() {
            self.clear(to_u32(other.oob.len()));
        }
        if other.has_data {
            xor(&mut self.data, &other.data);
            self.has_data = true;
        }
        xor(self.oob.as_flattened_mut(), other.oob.as_flattened());
        self.has_gc |= other.has_gc;
    }
}

/// Both are whole OOB entries or sectors, so they divide into 16-byte words.
pub fn xor(into: &mut [u8], other: &[u8]) {
    for (word, other) in into.as_chunks_mut().0.iter_mut().zip(other.as_chunks().0) {
        *word = (u128::from_ne_bytes(*word) ^ u128::from_ne_bytes(*other)).to_ne_bytes();
    }
}

pub struct Member {
    pub pu: usize,
    pub chunk: u32,
    pub holds_parity: bool,
    /// Members of one set are filled together, before the next set.
    set: usize,
    /// The first sector not yet sent.
    pub next: u32,
    /// The first sector not yet acknowledged. A chunk that takes no more counts as full.
    pub written: u32,
    /// Its stride has lost its parity, so it is only filled up.
    pub padding_only: bool,
    pub p2l: P2lTable,
}

pub struct OpenLine {
    pub line: LineKey,
    pub header: Header,
    /// In the order of writing. Parity follows the data of its set.
    pub members: Vec<Member>,
    /// Where each PU is in `members`.
    positions: Vec<Option<usize>>,
    set: Range<usize>,
    turn: usize,
    /// The parity so far of the row being written, for each stride.
    pub parities: Vec<UnitBytes>,
    /// The stride and first sector of each row with a failed write.
    pub broken_rows: Vec<(usize, u32)>,
    /// Payload sectors that are still to be sent.
    pub room: u64,
}

impl OpenLine {
    pub fn new(shape: &Shape, line: LineKey, header: Header) -> Self {
        let in_line = |&stride: &usize| {
            shape
                .stride_members(stride)
                .any(|pu| header.chunk_on(pu).is_some())
        };
        let strides: Vec<usize> = (0..shape.strides).filter(in_line).collect();
        let member = |(pu, chunk)| {
            let holds_parity = header.holds_parity(shape, pu);
            let mapped = if holds_parity {
                0
            } else {
                shape.geometry.sectors
            };
            Member {
                pu,
                chunk,
                holds_parity,
                set: strides.partition_point(|&other| other < shape.stride_of(pu))
                    / header.active_strides,
                next: 0,
                written: 0,
                padding_only: false,
                p2l: P2lTable::empty(mapped, shape.unit),
            }
        };
        let mut members: Vec<Member> = header.members().map(member).collect();
        members.sort_by_key(|member| (member.set, member.holds_parity, member.pu));
        let mut positions = vec![None; shape.pus];
        for (position, member) in members.iter().enumerate() {
            positions[member.pu] = Some(position);
        }
        let parities = vec![UnitBytes::default(); if header.parity { shape.strides } else { 0 }];
        let broken_rows = Vec::new();
        let mut open = Self {
            line,
            header,
            members,
            positions,
            set: 0..0,
            turn: 0,
            parities,
            broken_rows,
            room: 0,
        };
        open.recount(shape);
        open
    }

    /// The members that are filled together, set by set.
    pub fn sets(&self) -> impl Iterator<Item = &[Member]> {
        self.members.chunk_by(|a, b| a.set == b.set)
    }

    pub fn stride<'a>(
        &'a self,
        shape: &Shape,
        stride: usize,
    ) -> impl Iterator<Item = &'a Member> + use<'a> {
        shape
            .stride_members(stride)
            .filter_map(|pu| Some(&self.members[self.positions[pu]?]))
    }

    /// The member to write next, unless all are full.
    pub fn whose_turn(&mut self, shape: &Shape) -> Option<usize> {
        loop {
            let mut order = (self.turn..self.set.end).chain(self.set.start..self.turn);
            if let Some(turn) = order.find(|&at| self.members[at].next < shape.geometry.sectors) {
                self.turn = turn;
                return Some(turn);
            }
            let start = self.set.end;
            let set = self.members.get(start)?.set;
            self.set = start..self.members.partition_point(|member| member.set <= set);
            self.turn = start;
        }
    }

    /// Whether a row has been begun and not completed.
    pub fn is_mid_row(&self) -> bool {
        self.parities.iter().any(|parity| !parity.oob.is_empty())
    }

    /// The sectors of the member's next unit.
    pub fn next_unit(&self, shape: &Shape, member: usize) -> Range<u32> {
        let first = self.members[member].next;
        first..shape.geometry.sectors.min(first + shape.unit)
    }

    /// How many of these sectors of the member are for payload.
    pub fn payload(&self, shape: &Shape, member: usize, sectors: &Range<u32>) -> u64 {
        let Member {
            holds_parity,
            padding_only,
            ..
        } = self.members[member];
        let count = sectors
            .end
            .min(shape.p2l_start)
            .saturating_sub(sectors.start.max(1));
        if holds_parity || padding_only {
            0
        } else {
            count.into()
        }
    }

    /// Notes that the member whose turn it was has been sent its unit.
    pub fn pass_turn(&mut self, shape: &Shape) {
        let sectors = self.next_unit(shape, self.turn);
        self.room -= self.payload(shape, self.turn, &sectors);
        self.members[self.turn].next = sectors.end;
        self.turn += 1;
    }

    /// Gives up a member that takes no more writes. Data is not put where it would lack parity,
    /// so with a parity member goes the rest of its stride.
    pub fn abandon(&mut self, shape: &Shape, member: usize) {
        let member = &mut self.members[member];
        (member.next, member.written) = (shape.geometry.sectors, shape.geometry.sectors);
        if member.holds_parity {
            let stride = shape.stride_of(member.pu);
            self.parities[stride] = UnitBytes::default();
            for at in shape
                .stride_members(stride)
                .filter_map(|pu| self.positions[pu])
            {
                self.members[at].padding_only = true;
            }
        }
        self.recount(shape);
    }

    pub fn recount(&mut self, shape: &Shape) {
        let left =
            |at: usize| self.payload(shape, at, &(self.members[at].next..shape.geometry.sectors));
        self.room = (0..self.members.len()).map(left).sum();
    }

    pub fn is_written(&self, shape: &Shape) -> bool {
        self.members
            .iter()
            .rev()
            .all(|member| member.written == shape.geometry.sectors)
    }
}
