//! What the vector commands of both Open-Channel revisions share: runs of addresses, the
//! sectors in memory and the status bit of each entry.

use std::ops::Range;

use super::limits::MAX_ENTRIES;
use super::{Failure, Outcome, Request};
use crate::base::buffers::Buffers;
use crate::base::units::{ByteCount, SectorCount};
use crate::device::dma::Access;
use crate::media::nand::Severity;
use crate::media::profile::{SECTOR_BYTES, SectorAddr};

/// Two neighbouring entries of a write that are not neighbours in their chunk.
#[derive(Debug, thiserror::Error)]
#[error("{} must be written in order: got sector {} after sector {after}", at.chunk, at.sector)]
pub struct Gap {
    pub entry: usize,
    at: SectorAddr,
    after: u32,
}

/// Each stretch of a write's entries that lie in one chunk, and whether they are in order.
pub fn runs(addresses: &[SectorAddr]) -> impl Iterator<Item = (Range<usize>, Result<(), Gap>)> {
    let mut end = 0;
    addresses
        .chunk_by(|a, b| a.chunk == b.chunk)
        .map(move |run| {
            let entries = end..end + run.len();
            end = entries.end;
            let gap = (entries.start + 1..end).find_map(|entry| {
                let (at, after) = (addresses[entry], addresses[entry - 1].sector);
                (at.sector != after + 1).then_some(Gap { entry, at, after })
            });
            (entries, gap.map_or(Ok(()), Err))
        })
}

/// Sectors in memory. `metadata` may be empty.
pub struct Sectors<'a> {
    pub data: Buffers<'a>,
    pub metadata: Buffers<'a>,
    /// For each sector.
    pub metadata_bytes: usize,
}

impl<'a> Sectors<'a> {
    /// The `count` sectors that a command points to. Inlined, because moving the result would slow
    /// down a small read.
    #[inline(always)]
    pub fn of(
        request: Request<'a>,
        count: SectorCount,
        metadata_bytes: usize,
        access: Access,
    ) -> Result<Self, Failure> {
        let mut sectors = Self {
            data: Buffers::default(),
            metadata: Buffers::default(),
            metadata_bytes,
        };
        request.append_data(&mut sectors.data, count.bytes(), access)?;
        let len = count.times(ByteCount(metadata_bytes));
        request.append_metadata(&mut sectors.metadata, len, access)?;
        Ok(sectors)
    }

    /// Lends the data and the metadata of one sector.
    #[inline]
    pub fn with_sector<T>(&self, index: usize, action: impl FnOnce(&Buffers, &Buffers) -> T) -> T {
        if self.data.len() == SECTOR_BYTES {
            return action(&self.data, &self.metadata);
        }
        let sector = self.part(index..index + 1);
        action(&sector.data, &sector.metadata)
    }

    pub fn part(&self, entries: Range<usize>) -> Self {
        let part =
            |buffers: &Buffers<'a>, size| buffers.range(entries.start * size, entries.len() * size);
        Self {
            data: part(&self.data, SECTOR_BYTES),
            metadata: part(&self.metadata, self.metadata_bytes),
            metadata_bytes: self.metadata_bytes,
        }
    }
}

/// The entries of a command that failed. The gravest failure gives the status, and all get a bit,
/// so that none looks good. Warnings count only if nothing failed.
#[derive(Default)]
pub struct Failures(Option<Failure>);

impl Failures {
    /// Entries beyond [`MAX_ENTRIES`], which only a plain command has, get no bit.
    pub fn add(&mut self, entries: Range<usize>, mut failure: Failure) {
        let bits = (entries.start..entries.end.min(MAX_ENTRIES)).map(|entry| 1 << entry);
        failure.result = bits.sum();
        let Some(reported) = &mut self.0 else {
            self.0 = Some(failure);
            return;
        };
        if rank(&failure) > rank(reported) {
            std::mem::swap(reported, &mut failure);
        }
        if failure.severity != Severity::Warning || reported.severity == Severity::Warning {
            reported.result |= failure.result;
        }
    }

    /// For a plain command.
    pub fn outcome_without_bits(self) -> Outcome {
        (self.outcome()).map_err(|failure| Failure {
            result: 0,
            ..failure
        })
    }

    pub fn outcome(self) -> Outcome {
        self.0.map_or(Ok(0), Err)
    }
}

/// Of equals the first stands. Media failures go by their status, which is higher the more the
/// chunk has changed.
fn rank(failure: &Failure) -> (Severity, u16) {
    match failure.severity {
        Severity::Media => (Severity::Media, failure.status.0),
        severity => (severity, 0),
    }
}
