//! A namespace's part of the SMART log.

use crate::media::nand::{ChunkState, Nand};

#[derive(Clone, Copy, Debug)]
pub struct Health {
    pub sectors_read: u64,
    pub sectors_written: u64,
    pub media_errors: u64,
    pub power_cuts: u64,
    pub percent_used: u8,
    pub percent_spare: u8,
    pub read_only: bool,
}

impl Health {
    /// What the NAND knows. As every chunk is the host's to use, the spare is the share of the
    /// chunks that left the factory good and still are.
    pub fn of(nand: &Nand) -> Self {
        let (mut shipped, mut good, mut erases) = (0, 0, 0);
        for chunk in nand.chunks().iter().filter(|chunk| !chunk.is_factory_bad()) {
            shipped += 1;
            good += u64::from(chunk.state != ChunkState::Offline);
            erases += u64::from(chunk.erase_count);
        }
        let rated_erases = shipped * u64::from(nand.profile().wear.endurance);
        let percent =
            |part: u64, whole: u64| u8::try_from(part * 100 / whole.max(1)).unwrap_or(255);
        let counters = nand.counters();
        Self {
            sectors_read: counters.sectors_read,
            sectors_written: counters.sectors_written,
            media_errors: counters.read_failures + counters.write_failures,
            power_cuts: nand.power_cuts(),
            percent_used: percent(erases, rated_erases),
            percent_spare: percent(good, shipped),
            read_only: false,
        }
    }
}
