//! How fast the daemon itself is. Unlike the other benchmarks this one follows the wall clock, with
//! real daemons on real sockets, and measures each baseline in turns with them.

mod blk;
mod footprint;
mod ftl_writes;
mod growth;
mod guest;
mod lateness;
mod race;
mod server;
mod simulate;
mod vectors;
mod zones;

use std::path::Path;

use anyhow::Result;
use clap::ValueEnum;

use crate::lab::harness::{self, Attach, PlatformOptions, interrupt};
use crate::lab::report::{Report, Section};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Row {
    /// Time and memory to create and open drives of 2 to 70 TB
    Capacity,
    /// The processor time of an attached daemon with nothing to do
    Idle,
    /// Vector reads over vfio-user, against a loop of copies
    Reads,
    /// Vector writes over vfio-user, against pwrite
    Writes,
    /// Writes on the FTL view, against pwrite, a copy and qemu-storage-daemon
    FtlWrites,
    /// Zoned reads and writes, against the open-channel view
    Zones,
    /// The cost of a command with ten times the queues, namespaces, PUs or fault rules
    Growth,
    /// How long after the model's time completions arrive
    Lateness,
    /// Reads over vhost-user, against qemu-storage-daemon
    Blk,
    /// Requests that `simulate` gets through, against only reading them
    Simulate,
    /// fio in a guest, against QEMU's own NVMe
    GuestNvme,
    /// The same with 16 bytes of metadata on both sides
    GuestMetadata,
    /// fio in a guest, against qemu-storage-daemon
    GuestBlk,
}

#[derive(clap::Args)]
pub struct Options {
    /// Measure just these rows, with commas between them
    #[arg(long, value_enum, value_name = "ROWS", value_delimiter = ',')]
    only: Vec<Row>,
    /// How often to measure each figure; the median is reported
    #[arg(long, value_name = "N", default_value_t = 5)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=100))]
    rounds: u8,
    #[command(flatten)]
    platform: PlatformOptions,
}

impl Row {
    fn name(self) -> String {
        let value = self.to_possible_value().expect("no row is hidden");
        value.get_name().into()
    }

    fn measure(self, folder: &Path, options: &Options) -> Result<Section> {
        let (platform, rounds) = (&options.platform, options.rounds.into());
        match self {
            Self::Capacity => footprint::capacity(folder, rounds),
            Self::Idle => footprint::idle(folder),
            Self::Reads => vectors::reads(folder, rounds),
            Self::Writes => vectors::writes(folder, rounds),
            Self::FtlWrites => ftl_writes::measure(folder, rounds),
            Self::Zones => zones::against_open_channel(folder, rounds),
            Self::Lateness => lateness::measure(folder, rounds),
            Self::Blk => blk::measure(folder, rounds),
            Self::Simulate => simulate::measure(rounds),
            Self::Growth => growth::measure(rounds),
            Self::GuestNvme => guest::measure(folder, Attach::Nvme, 0, platform, rounds),
            Self::GuestMetadata => guest::measure(folder, Attach::Nvme, 16, platform, rounds),
            Self::GuestBlk => guest::measure(folder, Attach::Blk, 0, platform, rounds),
        }
    }
}

/// A row that cannot run is left out of the results, and added to `not_run` with the reason.
pub fn run(options: &Options, not_run: &mut Vec<String>) -> Result<Report> {
    if cfg!(debug_assertions) {
        log::warn!("this is a debug build: build with --release for figures that mean something");
    }
    let mut sections = Vec::new();
    let is_chosen = |row: &&Row| options.only.is_empty() || options.only.contains(row);
    for row in Row::value_variants().iter().filter(is_chosen) {
        log::info!("measuring {}", row.name());
        let measured = row.measure(harness::scratch_dir()?.path(), options);
        interrupt::check()?;
        match measured {
            Ok(section) => sections.push(section),
            Err(error) => not_run.push(format!("{}: {error:#}", row.name())),
        }
    }
    let build = match cfg!(debug_assertions) {
        true => "debug",
        false => "release",
    };
    Ok(Report {
        title: "Speed".into(),
        facts: vec![
            ("build", build.into()),
            ("cpus", std::thread::available_parallelism()?.get().into()),
            ("rounds", options.rounds.into()),
            ("not_run", not_run.clone().into()),
        ],
        sections,
    })
}
