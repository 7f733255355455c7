//! I/O commands. Each finds all its memory before it touches the media, so one that points
//! somewhere wrong changes nothing.

use zerocopy::IntoBytes;

use super::media::{Media, ReadOptions};
use super::spec::*;
use super::{Ocssd2, describe};
use crate::base::buffers::Buffers;
use crate::base::time::Time;
use crate::device::dma::Access;
use crate::device::nvme::spec::{Status, feature, io};
use crate::device::nvme::vector::{Failures, Sectors, address_list};
use crate::device::nvme::{Failure, Outcome, Request, Started};
use crate::media::nand::Severity;

impl Ocssd2 {
    pub(super) fn start(
        &mut self,
        now: Time,
        request: Request<'_>,
        tag: u64,
    ) -> Result<Started, Failure> {
        let opcode = request.entry.opcode;
        let feedback = match opcode {
            io::READ => FEEDBACK_PLAIN,
            VECTOR_READ => FEEDBACK_VECTOR,
            _ => 0,
        };
        let options = ReadOptions {
            unwritten_is_error: self.error_recovery & feature::DULBE != 0,
            report_high_ecc: self.media_feedback & feedback != 0,
            limited_retry: request.entry.dword(12) & LIMITED_RETRY != 0,
        };
        let mut media = Media::new(self.nand.job(now), self.format, &mut self.notifications);
        let failures = match opcode {
            // Whatever has completed is on the media already.
            io::FLUSH => return Ok(Started::Done),
            io::READ => read(&mut media, request, options),
            io::WRITE => write(&mut media, request),
            io::DATASET_MANAGEMENT => deallocate(&mut media, request),
            VECTOR_READ => vector_read(&mut media, request, options),
            VECTOR_WRITE => vector_write(&mut media, request),
            VECTOR_RESET => vector_reset(&mut media, request),
            VECTOR_COPY => vector_copy(&mut media, request, options),
            _ => Err(Failure::invalid_opcode()),
        }?;
        media.job.submit(tag);
        self.read_commands += u64::from(matches!(opcode, io::READ | VECTOR_READ));
        self.write_commands += u64::from(matches!(opcode, io::WRITE | VECTOR_WRITE));
        let outcome = failures.outcome();
        if opcode == io::WRITE
            && (outcome.as_ref()).is_err_and(|it| it.severity == Severity::Refused)
        {
            self.nand.suggest_an_ftl();
        }
        Ok(Started::Running(match opcode {
            VECTOR_RESET..=VECTOR_COPY => outcome,
            _ => without_bits(outcome),
        }))
    }
}

fn without_bits(outcome: Outcome) -> Outcome {
    outcome.map_err(|failure| Failure {
        result: 0,
        ..failure
    })
}

fn read(
    media: &mut Media<'_>,
    request: Request<'_>,
    options: ReadOptions,
) -> Result<Failures, Failure> {
    let (first, count) = request.extent();
    let lbas = (0..count).map(|index| first.saturating_add(index as u64));
    read_to_host(media, request, lbas, options).map_err(|why| why.at(first))
}

fn read_to_host(
    media: &mut Media<'_>,
    request: Request<'_>,
    lbas: impl ExactSizeIterator<Item = u64> + Clone,
    options: ReadOptions,
) -> Result<Failures, Failure> {
    let out = Sectors::of(request, lbas.len(), media.metadata_bytes, Access::Write)?;
    Ok(media.read(lbas, &out, options))
}

fn write(media: &mut Media<'_>, request: Request<'_>) -> Result<Failures, Failure> {
    let (first, count) = request.extent();
    let source = Sectors::of(request, count, media.metadata_bytes, Access::Read)
        .map_err(|why| why.at(first))?;
    let mut failures = Failures::default();
    media.hints.fua = request.entry.dword(12) & io::FUA != 0;
    if let Err(failure) = media.write_run(first, &source) {
        failures.add(0..count, failure);
    }
    Ok(failures)
}

fn deallocate(media: &mut Media<'_>, request: Request<'_>) -> Result<Failures, Failure> {
    let extents = request.extents_to_deallocate()?;
    let nand = media.job.nand();
    for &(lba, count) in &extents {
        let at = media.format.unpack(lba);
        let chunk_sectors =
            (nand.chunk(at.chunk)).map_or(nand.geometry().sectors, |chunk| nand.capacity(chunk));
        let status = match at.sector {
            0 if count == chunk_sectors => continue,
            0 => Status::LBA_OUT_OF_RANGE,
            _ => Status::INVALID_FIELD,
        };
        let cause = format_args!(
            "a range must be one whole chunk of {chunk_sectors} sectors: got {count} from {at}"
        );
        return Err(Failure::new(status, cause).at(lba));
    }
    Ok(media.reset(extents.iter().map(|&(lba, _)| lba)))
}

fn vector_read(
    media: &mut Media<'_>,
    request: Request<'_>,
    options: ReadOptions,
) -> Result<Failures, Failure> {
    // A list of one lies where a plain read has its address.
    if request.extent().1 == 1 {
        return read(media, request, options);
    }
    let lbas = address_list(request, 10)?;
    read_to_host(media, request, lbas.iter().copied(), options).map_err(|why| why.at(lbas[0]))
}

fn vector_write(media: &mut Media<'_>, request: Request<'_>) -> Result<Failures, Failure> {
    let lbas = address_list(request, 10)?;
    let source = Sectors::of(request, lbas.len(), media.metadata_bytes, Access::Read)
        .map_err(|why| why.at(lbas[0]))?;
    Ok(media.write(&lbas, &source))
}

/// The data pointer is left alone: liblightnvm puts a dummy there.
fn vector_reset(media: &mut Media<'_>, request: Request<'_>) -> Result<Failures, Failure> {
    const SIZE: usize = size_of::<ChunkDescriptor>();
    let lbas = address_list(request, 10)?;
    let mut descriptors = Buffers::default();
    request.append_metadata(&mut descriptors, lbas.len() * SIZE, Access::Write)?;
    let failures = media.reset(lbas.iter().copied());
    for (index, &lba) in lbas.iter().enumerate() {
        let at = media.format.unpack(lba).chunk;
        let descriptor = describe::chunk(media.job.nand(), media.format, at);
        descriptors.write(index * SIZE, descriptor.as_bytes());
    }
    Ok(failures)
}

fn vector_copy(
    media: &mut Media<'_>,
    request: Request<'_>,
    options: ReadOptions,
) -> Result<Failures, Failure> {
    let (sources, destinations) = (address_list(request, 10)?, address_list(request, 14)?);
    Ok(media.copy(&sources, &destinations, options))
}
