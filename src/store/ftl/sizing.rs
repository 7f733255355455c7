//! From the size of a disk to the profile that gives it.

use super::capacity::{grain, of_new_disk, with_bam};
use crate::base::cast::to_u32;
use crate::base::units::SECTOR_BYTES;
use crate::media::nand::factory_bad_plane;
use crate::media::profile::{MAX_CHUNKS, MAX_OVER_PROVISIONING, Profile};
use crate::store::log::{Shape, Unsuitable};

/// By how much a disk may be larger than was asked for.
const TOLERANCE: f64 = 0.02;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum NoSuchSize {
    #[error("the FTL cannot use this drive: {0}")]
    Unsuitable(#[from] Unsuitable),
    #[error("that takes more than {MAX_CHUNKS} chunks; raise geometry.sectors")]
    TooManyChunks,
    #[error("that is too small for chunks of this size; lower geometry.sectors")]
    TooSmall,
    #[error("a disk of this size is whole mebibytes; round the size to those")]
    Uneven,
    #[error("the FTL can keep at most {0} MiB on this NAND; ask for less, or add chunks")]
    TooLarge(u64),
}

/// The payload of the drive with one chunk in each PU, with two, and so on.
fn usable_by_chunks(mut shape: Shape, profile: &Profile, seed: u64) -> impl Iterator<Item = u64> {
    let is_good =
        move |pu, chunk| factory_bad_plane(profile, seed, shape.chunk(pu, chunk)).is_none();
    let (mut good_on, mut held_on, mut held) = (vec![0; shape.pus], vec![0; shape.pus], 0);
    (0..).take(MAX_CHUNKS / shape.pus).map_while(move |chunk| {
        for (pu, good) in good_on.iter_mut().enumerate() {
            *good += u64::from(is_good(pu, chunk));
        }
        shape.geometry.chunks = chunk + 1;
        while held < with_bam(shape, profile).ok()?.held_chunks {
            held_on[held % shape.pus] +=
                u64::from(is_good(held % shape.pus, to_u32(held / shape.pus)));
            held += 1;
        }
        Some(shape.usable(|pu| good_on[pu].saturating_sub(held_on[pu])))
    })
}

fn blocks_for(bytes: u64) -> u64 {
    let blocks = bytes.div_ceil(SECTOR_BYTES as u64);
    blocks.next_multiple_of(grain(blocks))
}

/// The settings that give a disk of at least `bytes`, and at most 2% more: the fewest chunks that do.
/// Where one chunk in each PU is too coarse a step, the excess becomes over-provisioning.
pub fn by_chunks(profile: &Profile, seed: u64, bytes: u64) -> Result<Vec<String>, NoSuchSize> {
    let (shape, blocks) = (Shape::new(profile)?, blocks_for(bytes));
    let is_close = |blocks| blocks as f64 * SECTOR_BYTES as f64 <= bytes as f64 * (1.0 + TOLERANCE);
    if !is_close(blocks) {
        return Err(NoSuchSize::Uneven);
    }
    for (chunks, usable) in (1..).zip(usable_by_chunks(shape, profile, seed)) {
        let capacity = of_new_disk(&shape, usable, profile.ftl.over_provisioning).unwrap_or(0);
        if capacity >= blocks {
            let mut settings = vec![format!("geometry.chunks={chunks}")];
            if !is_close(capacity) {
                settings.push(over_provisioning(&shape, usable, blocks)?);
            }
            return Ok(settings);
        }
    }
    Err(match profile.ftl.bam {
        true => Unsuitable::TooLargeForBam.into(),
        false => NoSuchSize::TooManyChunks,
    })
}

/// The setting that gives a disk of `bytes` on the chunks that the profile has.
pub fn by_over_provisioning(
    profile: &Profile,
    seed: u64,
    bytes: u64,
) -> Result<String, NoSuchSize> {
    let shape = Shape::new(profile)?;
    let usable = usable_by_chunks(shape, profile, seed).take(profile.geometry.chunks as usize);
    over_provisioning(&shape, usable.last().unwrap_or(0), blocks_for(bytes))
}

fn over_provisioning(shape: &Shape, usable: u64, blocks: u64) -> Result<String, NoSuchSize> {
    let most = of_new_disk(shape, usable, 0.0)?;
    if most < blocks {
        return Err(NoSuchSize::TooLarge((most * SECTOR_BYTES as u64) >> 20));
    }
    // Aimed between this size and the next, and then given as few digits as still hit it.
    let aim = (blocks as f64 + grain(blocks) as f64 / 2.0).min(usable as f64);
    let roundings = (1..16).map(|digits| format!("{:.digits$}", 1.0 - aim / usable as f64));
    let hits = |share: &f64| {
        *share <= MAX_OVER_PROVISIONING && of_new_disk(shape, usable, *share) == Ok(blocks)
    };
    let share = roundings.filter_map(|text| text.parse().ok()).find(hits);
    Ok(format!(
        "ftl.over_provisioning={:?}",
        share.ok_or(NoSuchSize::TooSmall)?
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::nand::{Namespace, Nand, View};

    fn disk_bytes(name: &str, settings: &[String], seed: u64) -> u64 {
        let nand = Nand::in_memory(&Profile::load(name, settings).unwrap(), seed);
        crate::store::ftl::bytes_of(&nand, &Namespace::whole(View::Ftl, nand.profile())).unwrap()
    }

    #[test]
    fn a_disk_is_never_smaller_than_asked_and_at_most_2_percent_larger() {
        for (name, setting) in [
            ("small", "policy=pblk"),
            ("small", "policy=rail-hc"),
            ("small", "bam=true"),
            ("westlake", "policy=rail"),
        ] {
            let mut settings = vec![format!("ftl.{setting}")];
            let profile = Profile::load(name, &settings).unwrap();
            for (seed, bytes) in (0..).zip([100 << 20, 1_000_000_001, 64 << 30, 500_000_000_000]) {
                settings.splice(1.., by_chunks(&profile, seed, bytes).unwrap());
                let disk = disk_bytes(name, &settings, seed);
                assert!(
                    (bytes..=bytes + bytes / 50).contains(&disk),
                    "{settings:?}: {disk}"
                );
            }
        }
    }

    #[test]
    fn over_provisioning_alone_gives_a_size_exactly_or_says_why_not() {
        let profile = Profile::load("small", &[""; 0]).unwrap();
        for bytes in [3 << 20, 1 << 30, 1800 << 20] {
            let setting = by_over_provisioning(&profile, 1, bytes).unwrap();
            assert_eq!(disk_bytes("small", &[setting], 1), bytes);
        }
        let refusal = |bytes| by_over_provisioning(&profile, 1, bytes).unwrap_err();
        assert!(matches!(refusal(2 << 30), NoSuchSize::TooLarge(1800..2048)));
        assert_eq!(refusal(4096), NoSuchSize::TooSmall);
    }
}
