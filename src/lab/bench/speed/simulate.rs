//! How fast `simulate` gets through a trace, on one core.

use std::io::Cursor;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;

use super::race::Race;
use crate::base::chance::{Draw, Topic};
use crate::base::units::Nsid;
use crate::drive::{Drive, Startup};
use crate::lab::report::Section;
use crate::lab::simulate::workload::{Reading, Workload};
use crate::lab::simulate::{Precondition, Simulation};
use crate::media::nand::Nand;
use crate::media::profile::{self, Profile, SECTOR_BYTES};

/// Fewer than the disk has blocks, so that writing them to a new drive needs no GC.
const REQUESTS: u64 = 400_000;

/// Each load's name, its share of writes, and the state of the drive that it meets.
const LOADS: [(&str, f64, Precondition); 4] = [
    ("simulated reads", 0.0, Precondition::Filled),
    ("simulated writes", 1.0, Precondition::None),
    ("simulated mix", 0.3, Precondition::Filled),
    ("simulated mix, steady state", 0.3, Precondition::Steady),
];

fn simulation(state: Precondition) -> Result<Simulation> {
    let nand = Nand::in_memory(&Profile::load(profile::DEFAULT, &[""; 0])?, 0);
    let mut simulation = Simulation {
        drives: vec![Drive::start(nand, Startup::disk(Nsid::FIRST))?],
        depth: Some(32),
        placement: Default::default(),
        speedup: 1.0,
    };
    simulation.precondition(state, &|_| {})?;
    Ok(simulation)
}

fn msr_trace(write_share: f64, blocks: u64) -> Arc<[u8]> {
    let line = |number: u64| {
        let draw = Draw::new(0, Topic::Speed, &[number]);
        let kind = if draw.fraction() < write_share {
            "Write"
        } else {
            "Read"
        };
        let offset = u64::from(draw.and(0).below(blocks as u32)) * SECTOR_BYTES as u64;
        format!(
            "{},web,0,{kind},{offset},4096,1000\n",
            128_166_372_000_000_000 + number
        )
    };
    String::from_iter((0..REQUESTS).map(line))
        .into_bytes()
        .into()
}

fn requests_per_second(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work()?;
    Ok(REQUESTS as f64 / start.elapsed().as_secs_f64())
}

pub fn measure(rounds: usize) -> Result<Section> {
    let note = "Random 4 KiB requests from an MSR trace, at depth 32 on the profile small. The mix \
                has 30% writes. Preconditioning is not counted. The baseline only reads the trace.";
    let mut section = Section::new("Simulating a trace", note);
    for (name, write_share, state) in LOADS {
        let trace = msr_trace(write_share, simulation(Precondition::None)?.disk_blocks());
        let open = || Workload::new(name, Cursor::new(trace.clone()), &Reading::default());
        let race = Race::run(rounds, || {
            let simulation = simulation(state)?;
            let own = requests_per_second(|| simulation.run(open()?).map(drop))?;
            Ok([own, requests_per_second(|| Ok(open()?.check()?))?])
        })?;
        race.report(&mut section, name, "requests/s", "reading the trace");
    }
    Ok(section)
}
