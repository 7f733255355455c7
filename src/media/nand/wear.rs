//! How cells wear: errors against the ECC, slower erases, and the end of a block's life.

use crate::base::cast::{floor, to_u8};
use crate::base::chance::{Draw, Topic};
use crate::media::image::{Chunk, ChunkFlags};
use crate::media::profile::{Profile, SECTOR_BYTES, Wear};

/// Cells that hold one bit have wider margins, and take this many times the wear.
const SLC_MODE_ENDURANCE: f64 = 10.0;
/// Charge leaks from new cells too: as from cells with this much of their rated wear.
const LEAST_LEAKY_WEAR: f64 = 0.1;

pub struct WearModel {
    wear: Wear,
    seed: u64,
    /// Up to this mean, even the weakest page is corrected at the first try.
    harmless_errors: f64,
}

impl WearModel {
    pub fn new(profile: &Profile, seed: u64) -> Self {
        let wear = profile.wear.clone();
        let weakest = (wear.error_spread * Draw::NORMAL_LIMIT).exp();
        Self {
            harmless_errors: f64::from(wear.ecc_bits) / weakest,
            wear,
            seed,
        }
    }

    /// Erase cycles as a multiple of the rated endurance.
    fn worn(&self, chunk: &Chunk) -> f64 {
        f64::from(chunk.erase_count) / f64::from(self.wear.endurance)
    }

    /// From 0 when new to 255 at the rated endurance and beyond.
    pub fn index(&self, chunk: &Chunk) -> u8 {
        to_u8(floor(self.worn(chunk) * 255.0))
    }

    /// Whether the chunk has had all the erases it can take.
    pub fn is_spent(&self, index: usize, chunk: &Chunk) -> bool {
        let luck = Draw::new(self.seed, Topic::Life, &[index as u64]).normal();
        self.worn(chunk) >= self.wear.life * (self.wear.life_spread * luck).exp()
    }

    /// What wear adds to the time of an erase, in nanoseconds.
    pub fn extra_erase_nanos(&self, chunk: &Chunk) -> f64 {
        (self.worn(chunk) / self.wear.erase_step_every).floor() * self.wear.erase_step.nanos as f64
    }

    fn error_rate(&self, chunk: &Chunk, age_hours: u32) -> f64 {
        let wear = &self.wear;
        let mut worn = self.worn(chunk);
        if chunk.flags.contains(ChunkFlags::SLC) {
            worn /= SLC_MODE_ENDURANCE;
        }
        let days = f64::from(age_hours.saturating_sub(chunk.written_at_hour)) / 24.0;
        let cycling = if worn > 0.0 {
            worn.powf(wear.error_exponent)
        } else {
            0.0
        };
        wear.error_rate
            + wear.error_rate_rated * cycling
            + wear.read_disturb * f64::from(chunk.reads)
            + wear.retention * days * worn.max(LEAST_LEAKY_WEAR)
    }

    /// The retries that reading one plane's page takes, or `None` if no number is enough.
    pub fn retries(&self, index: usize, chunk: &Chunk, page: u32, age_hours: u32) -> Option<u32> {
        let mean = self.error_rate(chunk, age_hours) * (8 * SECTOR_BYTES) as f64;
        if mean <= self.harmless_errors {
            return Some(0);
        }
        let place = [index as u64, page.into(), chunk.erase_count.into()];
        let weakness = Draw::new(self.seed, Topic::PageErrors, &place).normal();
        let errors = mean * (self.wear.error_spread * weakness).exp();
        (0..=self.wear.retries).find(|&retries| {
            let retries = i32::try_from(retries).unwrap_or(i32::MAX);
            errors / self.wear.retry_gain.powi(retries) <= f64::from(self.wear.ecc_bits)
        })
    }
}
