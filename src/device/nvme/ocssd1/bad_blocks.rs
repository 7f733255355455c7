//! Getting and setting the bad-block table.

use zerocopy::{FromZeros, IntoBytes};

use super::Ocssd1;
use super::spec::{GENERAL_ERROR, TABLE_NOT_SAVED, TableHeader};
use crate::device::nvme::vector::{Failures, address_list};
use crate::device::nvme::{Failure, Outcome, Request};
use crate::media::image::{BAD, GROWN_BAD};
use crate::media::nand::{MarkError, Severity};
use crate::media::profile::ChunkAddr;

impl Ocssd1 {
    /// Sends the table of one LUN.
    pub(super) fn get_bad_blocks(&self, request: Request<'_>) -> Outcome {
        let geometry = self.nand.geometry();
        let lun = self.format.unpack(request.entry.qword(10)).block;
        let first = (geometry.chunk_index(ChunkAddr { chunk: 0, ..lun })).ok_or_else(|| {
            Failure::invalid_field(format_args!("channel {} has no LUN {}", lun.group, lun.pu))
        })?;
        let mut entries = Vec::new();
        for chunk in &self.nand.chunks()[first..][..geometry.chunks as usize] {
            // A chunk can go offline without a mark, as when its whole LUN dies.
            let unmarked = chunk.is_bad() && chunk.marks.iter().all(|mark| mark & BAD == 0);
            let marks = chunk.marks[..geometry.planes as usize].iter();
            entries.extend(marks.map(|&mark| if unmarked { mark | GROWN_BAD } else { mark }));
        }
        let mut header = TableHeader::new_zeroed();
        (header.signature, header.version) = (*b"BBLT", 1.into());
        header.entries = (entries.len() as u32).into();
        header.counts = std::array::from_fn(|bit| {
            let marked = entries.iter().filter(|&entry| entry & 1 << bit != 0);
            (marked.count() as u32).into()
        });
        request.reply(&[header.as_bytes(), &entries].concat())?;
        Ok(0)
    }

    /// Gives one value to the entry of each listed plane.
    pub(super) fn set_bad_blocks(&mut self, request: Request<'_>) -> Outcome {
        let value = request.entry.halves(12).1 as u8;
        let mut failures = Failures::default();
        for (index, &bits) in address_list(request, 10)?.iter().enumerate() {
            let ppa = self.format.unpack(bits);
            if let Err(error) = self.nand.mark(ppa.block, ppa.plane, value) {
                let failure = match error {
                    MarkError::Image(..) => {
                        Failure::graded(Severity::Image, TABLE_NOT_SAVED, error)
                    }
                    _ => Failure::new(GENERAL_ERROR, error),
                };
                failures.add(index..index + 1, failure.at(bits));
            }
        }
        failures.outcome()
    }
}
