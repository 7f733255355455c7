//! The identity page.

use zerocopy::FromZeros;
use zerocopy::little_endian::U32;

use super::spec::{Identity, PpaFormat};
use crate::device::nvme::ocssd::announced_nanos;
use crate::media::nand::pages::{self, Level};
use crate::media::profile::{Cell, Profile, SECTOR_BYTES, Suspend};

pub fn pages_per_block(profile: &Profile) -> u32 {
    profile.geometry.sectors / profile.rules.ws_opt
}

pub fn format(profile: &Profile) -> PpaFormat {
    let geometry = &profile.geometry;
    PpaFormat::new([
        profile.rules.ws_min,
        geometry.planes,
        pages_per_block(profile),
        geometry.chunks,
        geometry.pus,
        geometry.groups,
    ])
}

/// A profile that says 1.2 has been checked to fit these fields.
pub fn identity(profile: &Profile) -> Identity {
    let (geometry, cell) = (&profile.geometry, profile.media.cell);
    let bit_if = |wanted, bit| if wanted { bit } else { 0 };
    let mut page = Identity::new_zeroed();
    (page.version, page.configuration_groups) = (1, 1);
    page.capabilities = Identity::BAD_BLOCK_TABLE.into();
    page.format = format(profile);
    page.cell_type = cell.bits() as u8 - 1;
    page.channels = geometry.groups as u8;
    page.luns = geometry.pus as u8;
    page.planes = geometry.planes as u8;
    page.blocks = (geometry.chunks as u16).into();
    page.pages = (pages_per_block(profile) as u16).into();
    page.page_bytes = (profile.rules.ws_min as u16 * SECTOR_BYTES as u16).into();
    page.sector_bytes = (SECTOR_BYTES as u16).into();
    page.metadata_bytes = (geometry.metadata as u16).into();
    [page.read_nanos, page.program_nanos, page.erase_nanos] = announced_nanos(profile);
    // Linux takes any drive that offers dual mode to have two planes, so one with four must not.
    page.plane_modes = U32::new(Identity::SINGLE_PLANE * (1 | geometry.planes));
    page.media_capabilities = U32::new(
        bit_if(cell != Cell::Slc, Identity::SLC_MODE)
            | bit_if(profile.timing.suspend != Suspend::Never, Identity::SUSPEND),
    );
    page.channel_parallelism = (geometry.pus as u16).into();
    if cell == Cell::Mlc {
        let pairs = pairs(profile);
        page.pair_count = (pairs.len() as u16).into();
        page.pairs[..pairs.len()].copy_from_slice(&pairs);
    }
    page
}

/// For each lower page: the distance to its upper page, then the step from the last lower page.
fn pairs(profile: &Profile) -> Vec<u8> {
    let mut previous = 0;
    (pages::layout(profile).iter())
        .filter(|page| page.level == Level::Lower)
        .map(|page| {
            let step = page.lower - std::mem::replace(&mut previous, page.lower);
            ((page.completed_by - page.lower) << 4 | step) as u8
        })
        .collect()
}
