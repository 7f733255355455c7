//! Reading a sector.

use std::io;

use super::schedule::{Kind, Operation};
use super::{Hints, Job, Nand, ReadError};
use crate::base::buffers::Buffers;
use crate::media::faults::{MediaFault, Op, Verdict};
use crate::media::image::{Chunk, ChunkFlags, ChunkState};
use crate::media::profile::{Cell, SECTOR_BYTES, SectorAddr, Spec, Suspend, WindowRead};

/// How hard a sector was to read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Effort {
    pub retries: u32,
    /// The data is good, but should be moved before it is lost.
    pub high_ecc: bool,
}

impl Job<'_> {
    /// Reads one sector into `data` and its metadata into `metadata`. Either may be empty.
    pub fn read(
        &mut self,
        at: SectorAddr,
        data: &Buffers,
        metadata: &Buffers,
        hints: Hints,
    ) -> Result<Effort, ReadError> {
        let result = match self.nand.geometry().chunk_index_of(at) {
            Some(index) => self.read_existing(index, at, data, metadata, hints),
            None => Err(ReadError::NoSuchSector(at)),
        };
        if let Err(error) = &result {
            data.zero(0, data.len());
            // pblk checks the metadata of a sector even when its read fails.
            if !matches!(error, ReadError::Uncorrectable(_)) {
                metadata.zero(0, metadata.len());
            }
        }
        result
    }

    fn read_existing(
        &mut self,
        index: usize,
        at: SectorAddr,
        data: &Buffers,
        metadata: &Buffers,
        hints: Hints,
    ) -> Result<Effort, ReadError> {
        let failed = |error| ReadError::Image(at, error);
        self.nand.check_power().map_err(failed)?;
        let Verdict { fault, slowdown } = self.inject(Op::Read, index, at, 1).map_err(failed)?;
        let nand = &*self.nand;
        let fetched = nand.fetch(index, at, data, metadata, hints);
        let result = fetched.and_then(|effort| match fault {
            Some(MediaFault::Uncorrectable { .. }) => Err(ReadError::Uncorrectable(at)),
            Some(MediaFault::HighEcc) => Ok(Effort {
                retries: effort.retries.max(nand.profile().wear.high_ecc_retries),
                high_ecc: true,
            }),
            Some(MediaFault::BitFlips(count)) => {
                nand.flip_bits(index, at.sector, data, count);
                Ok(effort)
            }
            Some(MediaFault::WrongSector) => {
                let chunk = &nand.chunks()[index];
                let other = (at.sector + 1) % chunk.write_pointer;
                (nand.image.read(chunk, other, data, metadata)).map_err(failed)?;
                Ok(effort)
            }
            _ => Ok(effort),
        });
        if let Err(ReadError::Image(_, error)) = &result {
            self.nand.image_read_error = Some(io::Error::new(error.kind(), error.to_string()));
        }
        self.charge_read(index, at, &result, slowdown, hints);
        self.lose_power_if(fault).map_err(failed)?;
        result
    }

    fn charge_read(
        &mut self,
        index: usize,
        at: SectorAddr,
        result: &Result<Effort, ReadError>,
        slowdown: f64,
        hints: Hints,
    ) {
        let profile = self.nand.profile();
        let uncorrectable = matches!(result, Err(ReadError::Uncorrectable(_)));
        let retries = match result {
            Ok(effort) => effort.retries,
            Err(_) if uncorrectable && !hints.limited_retry => profile.wear.retries,
            Err(_) => 0,
        };
        let (page, plane) = self.nand.page_and_plane(at.sector);
        let pu = profile.geometry.pu_index(at.chunk);
        let sensing = match profile.media.cell {
            Cell::Slc => profile.timing.read,
            _ => (profile.timing).read_time(self.nand.page(&self.nand.chunks()[index], page).level),
        };
        let cell_nanos = sensing.nanos as f64 * f64::from(1 + retries) * slowdown;
        let operation = Operation {
            bytes: SECTOR_BYTES,
            sector: at.sector,
            crosses_link: !hints.internal,
            suspends: match profile.timing.suspend {
                Suspend::Never => false,
                Suspend::Hinted => hints.suspend,
                Suspend::Always => true,
            },
            ..Operation::new(Kind::Read, pu, (index, page), plane, cell_nanos)
        };
        let staged_before = self.nand.staged.len();
        self.stage(operation, None);

        let image = &mut self.nand.image;
        if self.nand.staged.len() > staged_before {
            let chunk = image.chunk_mut(index);
            chunk.reads = chunk.reads.saturating_add(1);
        }
        let counters = &mut image.state.counters;
        counters.sectors_read += 1;
        counters.read_retries += u64::from(retries);
        counters.read_failures += u64::from(uncorrectable);
    }
}

impl Nand {
    /// Fails if the image has failed a read since the last call. That says nothing of the sector.
    pub fn check_image_reads(&mut self) -> io::Result<()> {
        self.image_read_error.take().map_or(Ok(()), Err)
    }

    #[cfg(test)]
    pub fn fail_image_reads(&mut self, on: bool) {
        self.image.fails_reads = on;
    }

    /// A hint that these sectors, which need not exist, are read soon.
    pub fn locate(&self, sectors: impl Iterator<Item = SectorAddr>) {
        self.image.locate(sectors.filter_map(|at| self.written(at)));
    }

    /// A hint that `at`, which need not exist, is read next.
    pub fn prefetch(&self, at: SectorAddr) {
        if let Some((chunk, sector)) = self.written(at) {
            self.image.prefetch(chunk, sector);
        }
    }

    fn written(&self, at: SectorAddr) -> Option<(&Chunk, u32)> {
        let chunk = self.chunk(at.chunk)?;
        (at.sector < chunk.write_pointer).then_some((chunk, at.sector))
    }

    fn fetch(
        &self,
        index: usize,
        at: SectorAddr,
        data: &Buffers,
        metadata: &Buffers,
        hints: Hints,
    ) -> Result<Effort, ReadError> {
        let chunk = &self.image.chunks()[index];
        if chunk.flags.contains(ChunkFlags::DEAD) {
            metadata.zero(0, metadata.len());
            return Err(ReadError::Uncorrectable(at));
        }
        self.check_readable(chunk, at)?;
        let failed = |error| ReadError::Image(at, error);
        (self.image.read(chunk, at.sector, data, metadata)).map_err(failed)?;
        if self.image.is_damaged(chunk, at.sector).map_err(failed)? {
            return Err(ReadError::Uncorrectable(at));
        }
        let profile = self.profile();
        let page = at.sector / profile.rules.ws_min;
        self.wear
            .retries(index, chunk, page, self.age_hours())
            .filter(|&retries| retries == 0 || !hints.limited_retry)
            .map(|retries| Effort {
                retries,
                high_ecc: retries >= profile.wear.high_ecc_retries,
            })
            .ok_or(ReadError::Uncorrectable(at))
    }

    pub(super) fn check_readable(&self, chunk: &Chunk, at: SectorAddr) -> Result<(), ReadError> {
        if chunk.state == ChunkState::Offline {
            return Err(ReadError::Offline(at));
        }
        let plane_erased = chunk.erased_planes != 0
            && u64::from(chunk.erased_planes) & 1 << self.page_and_plane(at.sector).1 != 0;
        if at.sector >= chunk.write_pointer || plane_erased {
            return Err(ReadError::Unwritten(at));
        }
        if chunk.state == ChunkState::Open
            && self.readable_from(chunk, at.sector) > chunk.write_pointer
        {
            return match (self.profile().rules.window, self.profile().spec) {
                (WindowRead::Data, _) => Ok(()),
                (WindowRead::Filler, Spec::V2_0) => Err(ReadError::InWindow(at)),
                // Filler is a rule of 2.0. A 1.2 host would take it for its data.
                _ => Err(ReadError::WindowRefused(at)),
            };
        }
        Ok(())
    }

    /// The write pointer at which a sector of an open chunk becomes readable. A 1.2 host sees the
    /// pairing of pages; a 2.0 controller hides it behind a fixed distance.
    pub fn readable_from(&self, chunk: &Chunk, sector: u32) -> u32 {
        let rules = &self.profile().rules;
        match self.profile().spec {
            Spec::V2_0 => sector + 1 + rules.mw_cunits,
            Spec::V1_2 => {
                let page = sector / rules.ws_opt;
                sector + 1 + (self.page(chunk, page).completed_by - page) * rules.ws_opt
            }
        }
    }
}
