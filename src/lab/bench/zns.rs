//! The zoned view beside the fio results that Doekemeijer et al. published with "Performance
//! Characterization of NVMe Flash Devices with Zoned Namespaces" (CLUSTER 2023).

use anyhow::{Result, ensure};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::closed_loop::{self, Achieved};
use super::{Subject, ZN540};
use crate::base::time::Timing;
use crate::device::nvme::spec::io;
use crate::host::{Command, Host};
use crate::lab::report::{Report, Section, Series, Style};
use crate::media::nand::Nand;
use crate::media::profile::{Partition, SECTOR_BYTES};
use crate::store::zones::Layout;

const MOST_ZONES: usize = 14;
const COMMANDS: usize = 20_000;
const FILL_BLOCKS: u64 = 64;
static ZEROS: [u8; FILL_BLOCKS as usize * SECTOR_BYTES] = [0; _];

pub fn run(subject: &Subject) -> Result<Report> {
    let mut sections = sections(subject)?;
    if !subject.is(ZN540) {
        sections.iter_mut().for_each(Section::drop_references);
    } else {
        sections[1].summarise_errors("not fitted");
    }
    Ok(subject.report("ZNS", sections.into()))
}

fn sections(subject: &Subject) -> Result<[Section; 2]> {
    let note = "controller.overhead was chosen to meet this figure.";
    let mut fitted = Section::new("Fitted", note);
    let write = |blocks, zones| Zones::new(subject)?.write(io::WRITE, blocks, zones);
    let mean = write(1, 1)?.latencies.mean();
    fitted.add("4 KiB write, depth 1", mean, "us", Some(11.36));

    let note = "Writes go in order, with one thread for each zone. Reads are random, in one full \
                zone. The references are of a 1 TB ZN540 under fio and SPDK.";
    let mut others = Section::new("Not fitted", note);
    let mut zones = Zones::new(subject)?;
    zones.fill_first()?;
    let deep = zones.read(1, 128)?;
    let append = Zones::new(subject)?.write(io::ZONE_APPEND, 1, 1)?;
    let mean = |it: Achieved| it.latencies.mean();
    for (name, value, unit, published) in [
        ("16 KiB write, depth 1", mean(write(4, 1)?), "us", 16.25),
        ("4 KiB append, depth 1", mean(append), "us", 14.83),
        (
            "4 KiB writes, 14 zones",
            write(1, MOST_ZONES)?.iops,
            "1/s",
            182_386.0,
        ),
        ("4 KiB read, depth 1", mean(zones.read(1, 1)?), "us", 72.64),
        (
            "16 KiB read, depth 1",
            mean(zones.read(4, 1)?),
            "us",
            101.59,
        ),
        (
            "4 KiB reads, depth 16",
            zones.read(1, 16)?.iops,
            "1/s",
            174_321.0,
        ),
        ("4 KiB reads, depth 128", deep.iops, "1/s", 424_460.0),
        (
            "4 KiB read p99, depth 128",
            deep.latencies.percentile(99.0),
            "us",
            1122.3,
        ),
        (
            "16 KiB reads, depth 128",
            zones.read(4, 128)?.iops,
            "1/s",
            160_415.0,
        ),
    ] {
        others.add(name, value, unit, Some(published));
    }
    let slowest = Series::new("4 KiB, depth 128", Style::Line, deep.latencies.slowest());
    let axes = ["% of reads that are slower", "latency (us)"];
    others.chart("The slowest 5% of reads", axes, vec![slowest]);
    Ok([fitted, others])
}

/// A new drive with just enough zones.
struct Zones {
    host: Host,
    layout: Layout,
    random: Xoshiro256PlusPlus,
}

impl Zones {
    fn new(subject: &Subject) -> Result<Self> {
        let mut profile = subject.profile.clone();
        let (lanes, pus) = (profile.zoned.chunks_per_zone, profile.geometry.total_pus());
        profile.geometry.chunks = (MOST_ZONES as u32 * lanes).div_ceil(pus as u32) + 2;
        profile.defects = Default::default();
        (
            profile.zoned.max_open,
            profile.zoned.max_active,
            profile.zoned.spare,
        ) = (0, 0, 0.0);
        let nand = Nand::in_memory(&profile, subject.seed);
        let layout = Layout::new(&nand, Partition::whole(&profile.geometry))?;
        ensure!(
            layout.capacity >= FILL_BLOCKS,
            "a zone must hold {FILL_BLOCKS} blocks for this benchmark: raise geometry.sectors"
        );
        Ok(Self {
            host: Host::in_memory_with_zones(&profile, subject.seed, Timing::REAL)?,
            layout,
            random: Xoshiro256PlusPlus::seed_from_u64(subject.seed),
        })
    }

    /// Those of a zone that are used.
    fn blocks(&self) -> u64 {
        self.layout.capacity / FILL_BLOCKS * FILL_BLOCKS
    }

    fn fill_first(&mut self) -> Result<()> {
        for lba in (0..self.blocks()).step_by(FILL_BLOCKS as usize) {
            self.host.write(lba, &ZEROS, &[])?;
        }
        Ok(())
    }

    fn write(mut self, opcode: u8, blocks: u64, zones: usize) -> Result<Achieved> {
        let (data, size) = (&ZEROS[..blocks as usize * SECTOR_BYTES], self.layout.size);
        // Threads need not get the same number of turns.
        let count = COMMANDS.min((self.blocks() / blocks - 1) as usize / 2);
        let mut written = vec![0; zones];
        closed_loop::run(&mut self.host, zones, count, |host, zone| {
            let offset = if opcode == io::WRITE {
                written[zone]
            } else {
                0
            };
            written[zone] += blocks;
            let command = Command::io(opcode).qword(10, zone as u64 * size + offset);
            host.submit(&command.dword(12, blocks as u32 - 1).send(data))
        })
    }

    fn read(&mut self, blocks: u64, depth: usize) -> Result<Achieved> {
        let places = self.blocks() / blocks;
        closed_loop::run(&mut self.host, depth, COMMANDS, |host, _| {
            let lba = self.random.random_range(0..places) * blocks;
            host.submit(&Command::read(lba, blocks as usize))
        })
    }
}
