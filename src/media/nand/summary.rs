//! A drive at a glance. The field names are the keys of `ocssd info --json`.

use serde::Serialize;

use super::{Chunk, ChunkState, Counters, FtlCounters, Namespace, Nand, View};
use crate::media::profile::{Profile, SECTOR_BYTES};

#[derive(Debug, Serialize)]
pub struct Summary {
    pub format_version: u32,
    pub seed: u64,
    pub capacity_bytes: u64,
    pub age_days: f64,
    pub chunks: ChunkCounts,
    /// Of the chunks that are not offline.
    pub erase_counts: EraseCounts,
    pub counters: Counters,
    /// Who wrote the NAND last, if anyone has; or the view that a table gives every namespace.
    pub view: Option<View>,
    /// Present if the built-in FTL has a part of the drive.
    pub ftl_stats: Option<FtlStats>,
    #[serde(flatten)]
    pub profile: Profile,
}

#[derive(Debug, Serialize)]
pub struct ChunkCounts {
    pub free: usize,
    pub open: usize,
    pub closed: usize,
    pub offline: usize,
    pub factory_bad: usize,
    pub grown_bad: usize,
}

#[derive(Debug, Serialize)]
pub struct EraseCounts {
    pub min: u32,
    pub mean: f64,
    pub max: u32,
}

#[derive(Debug, Serialize)]
pub struct FtlStats {
    pub write_amplification: Option<f64>,
    #[serde(flatten)]
    pub counters: FtlCounters,
}

impl FtlStats {
    pub fn new(counters: FtlCounters) -> Self {
        Self {
            write_amplification: counters.write_amplification(),
            counters,
        }
    }

    /// Of all namespaces together, if the FTL has any.
    pub fn of(nand: &Nand) -> Option<Self> {
        let has_ftl = nand.namespaces().iter().any(|it| it.view.has_log());
        has_ftl.then(|| Self::new(nand.image().total_ftl_counters()))
    }
}

impl Summary {
    /// With `only`, the chunks and the FTL are that namespace's.
    pub fn of(nand: &Nand, only: Option<Namespace>) -> Self {
        let range = only.map_or(0..nand.chunks().len(), |it| {
            it.partition(nand.geometry()).chunks()
        });
        let chunks = || nand.chunks()[range.clone()].iter();
        let [free, open, closed, offline] =
            ChunkState::ALL.map(|state| chunks().filter(|chunk| chunk.state == state).count());
        let factory_bad = chunks().filter(|chunk| chunk.is_factory_bad()).count();
        let in_use = |chunk: &&Chunk| chunk.state != ChunkState::Offline;
        let erase_counts = || chunks().filter(in_use).map(|chunk| chunk.erase_count);
        Self {
            format_version: nand.image().version(),
            seed: nand.seed(),
            capacity_bytes: nand.geometry().total_sectors() * SECTOR_BYTES as u64,
            age_days: f64::from(nand.age_hours()) / 24.0,
            chunks: ChunkCounts {
                free,
                open,
                closed,
                offline,
                factory_bad,
                grown_bad: chunks().filter(|chunk| chunk.is_bad()).count() - factory_bad,
            },
            erase_counts: EraseCounts {
                min: erase_counts().min().unwrap_or(0),
                mean: erase_counts().map(f64::from).sum::<f64>()
                    / (free + open + closed).max(1) as f64,
                max: erase_counts().max().unwrap_or(0),
            },
            counters: *nand.counters(),
            view: if nand.has_table() {
                nand.view()
            } else {
                nand.written_as()
            },
            ftl_stats: match only {
                Some(it) => it
                    .view
                    .has_log()
                    .then(|| FtlStats::new(*nand.ftl_counters(it.nsid))),
                None => FtlStats::of(nand),
            },
            profile: nand.profile().clone(),
        }
    }
}
