//! What both Open-Channel revisions say about a drive.

use zerocopy::little_endian::U32;

use super::Failure;
use super::spec::{IdentifyNamespace, Status};
use crate::nand::Severity;
use crate::profile::{Cell, Geometry, Profile, SECTOR_BYTES, SectorAddr};

const MC_SEPARATE_BUFFER: u8 = 1 << 1;
/// In the first vendor byte, this is how hosts know an Open-Channel namespace.
pub const OPEN_CHANNEL: u8 = 1;

/// Describes a namespace of `span` addresses, holes included.
pub fn identify(page: &mut IdentifyNamespace, geometry: &Geometry, span: u64) {
    // Only a thinly provisioned namespace may have these differ.
    [page.nsze, page.ncap, page.nuse] = [span.into(); 3];
    if geometry.metadata > 0 {
        page.mc = MC_SEPARATE_BUFFER;
    }
    page.lbaf[0].ms = (geometry.metadata as u16).into();
    page.lbaf[0].lbads = SECTOR_BYTES.ilog2() as u8;
    page.vendor[0] = OPEN_CHANNEL;
}

pub fn high_ecc(status: Status, at: SectorAddr, retries: u32) -> Failure {
    let cause = format_args!("{at} took {retries} retries: move it");
    Failure::graded(Severity::Warning, status, cause)
}

/// The typical and the worst time of a read, a program and an erase.
pub fn cell_nanos(profile: &Profile) -> [[U32; 2]; 3] {
    let (timing, wear) = (&profile.timing, &profile.wear);
    let programs: &[_] = match profile.media.cell {
        Cell::Slc => &[timing.program],
        Cell::Mlc => &[timing.program, timing.program_upper],
        Cell::Tlc => &[timing.program, timing.program_middle, timing.program_upper],
    };
    let programs = programs.iter().map(|span| span.nanos as f64);
    let (read, erase) = (timing.read.nanos as f64, timing.erase.nanos as f64);
    let erase_steps = (wear.life / wear.erase_step_every).floor();
    [
        [read, read * f64::from(1 + wear.retries)],
        [
            programs.clone().sum::<f64>() / programs.len() as f64,
            programs.fold(0.0, f64::max) * (1.0 + timing.program_jitter),
        ],
        [erase, erase + erase_steps * wear.erase_step.nanos as f64],
    ]
    .map(|pair| pair.map(|nanos| U32::new(nanos as u32)))
}
