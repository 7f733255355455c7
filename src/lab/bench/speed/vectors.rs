//! Vector commands from the driver, over a daemon's vfio-user socket.

use std::fs;
use std::hint::black_box;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use vm_memory::{FileOffset, MmapRegion, VolatileMemory};

use super::race::{BLOCKS, RUN, Race, contents, rate, shuffled_blocks, verify};
use super::server::{Apart, FLAWLESS, IMAGE, Server, create};
use crate::base::time::Timing;
use crate::host::{Command, Host};
use crate::lab::harness::{Attach, interrupt};
use crate::lab::report::Section;
use crate::media::image::{Layout, RECORD_BYTES};
use crate::media::profile::{Profile, SECTOR_BYTES};

const TOTAL_BYTES: u64 = BLOCKS as u64 * SECTOR_BYTES as u64;
const WRITE_DEPTH: usize = 4;
/// In the order they run, each with whether the driver refills its buffers.
const WRITE_CASES: [(&str, bool); 3] = [
    ("vector writes, new chunks", false),
    ("vector writes, reset chunks", false),
    ("vector writes, refilled buffers", true),
];

const BARE_CASES: [&str; 2] = [
    "the format's cost, new chunks",
    "the format's cost, reset chunks",
];

/// A new `small` drive, served with its timing off.
struct Drive {
    host: Host,
    /// Of each block. They fill whole chunks.
    lbas: Vec<u64>,
    chunk_sectors: usize,
    _apart: Apart,
    _server: Server,
}

impl Drive {
    fn new(folder: &Path, like_spdk: bool) -> Result<Self> {
        let profile = Profile::load("small", &[FLAWLESS])?;
        let server = Server::ocssd(&create(folder, &profile)?, Attach::Nvme, Timing::OFF)?;
        let mut host = server.connect(like_spdk)?;
        let (geometry, sectors) = (host.geometry()?, profile.geometry.sectors);
        let chunk = |block: u32| profile.geometry.chunk_at((block / sectors) as usize);
        let lba = |block| geometry.lba(chunk(block).sector(block % sectors));
        Ok(Self {
            host,
            lbas: (0..BLOCKS).map(lba).collect(),
            chunk_sectors: sectors as usize,
            _apart: server.keep_apart()?,
            _server: server,
        })
    }

    fn reset_chunks(&mut self) -> Result<()> {
        for &lba in self.lbas.iter().step_by(self.chunk_sectors) {
            self.host.vector_reset(&[lba])?;
        }
        Ok(())
    }

    /// Writes `data` to every run of blocks. Unless it is to `refill` them for each command, the
    /// driver fills its buffers once, as fio does.
    fn write_all(&mut self, data: &[u8], refill: bool) -> Result<()> {
        let runs = self.lbas.chunks(RUN as usize).enumerate();
        let writes = runs.map(|(index, lbas)| match Command::vector_write(lbas, data) {
            write if refill || index < WRITE_DEPTH => write,
            // The driver leaves a buffer for receiving as it is.
            write => write.receive(data.len()),
        });
        keep_in_flight(&mut self.host, WRITE_DEPTH, writes)
    }

    fn verify_writes(&mut self, data: &[u8]) -> Result<()> {
        for lbas in self.lbas.chunks(RUN as usize).rev().take(WRITE_DEPTH) {
            let is_stored = self.host.vector_read(lbas)?.data == data;
            ensure!(is_stored, "a write read back wrong");
        }
        Ok(())
    }
}

/// Runs all the commands, `depth` at a time. Each must succeed.
pub fn keep_in_flight<'a>(
    host: &mut Host,
    depth: usize,
    commands: impl Iterator<Item = Command<'a>>,
) -> Result<()> {
    for command in commands {
        if host.in_flight() == depth {
            host.wait()?.success()?;
        }
        host.submit(&command)?;
    }
    while host.in_flight() > 0 {
        host.wait()?.success()?;
    }
    Ok(())
}

pub fn reads(folder: &Path, rounds: usize) -> Result<Section> {
    let mut section = Section::new(
        "Vector reads over vfio-user",
        "Random 4 KiB sectors of 256 MiB, with their metadata, at --timing off. The reference is a \
         loop that copies the same blocks from a mapped file into as many buffers. Targets: 0.8x for \
         one sector, and 0.5x for 64.",
    );
    let one = ("vector reads of 1 sector, depth 32", 1, 32);
    let many = ("vector reads of 64 sectors, depth 4", RUN as usize, 4);
    race_reads(&mut section, folder, rounds, false, &[one, many])?;
    let polled = (
        "vector reads of 1 sector, depth 32, like SPDK",
        one.1,
        one.2,
    );
    race_reads(&mut section, folder, rounds, true, &[polled])?;
    Ok(section)
}

/// Each case is a name, the sectors in a command, and the depth.
fn race_reads(
    section: &mut Section,
    folder: &Path,
    rounds: usize,
    like_spdk: bool,
    cases: &[(&str, usize, usize)],
) -> Result<()> {
    let mut drive = Drive::new(folder, like_spdk)?;
    let file = tempfile::tempfile_in(folder)?;
    let runs = drive.lbas.chunks(RUN as usize);
    for (first, lbas) in (0..).step_by(RUN as usize).zip(runs) {
        let data = contents(first, RUN);
        drive.host.vector_write(lbas, &data, &[])?;
        file.write_all_at(&data, u64::from(first) * SECTOR_BYTES as u64)?;
    }
    let map = MmapRegion::<()>::from_file(FileOffset::new(file, 0), TOTAL_BYTES as usize)?;
    let blocks = shuffled_blocks();
    let lbas = Vec::from_iter(blocks.iter().map(|&block| drive.lbas[block as usize]));
    let host = &mut drive.host;

    for &(name, sectors, depth) in cases {
        let mut buffers = MmapRegion::<()>::new(depth * sectors * SECTOR_BYTES)?;
        let mut copy_all = || {
            let targets = (0..buffers.size()).step_by(SECTOR_BYTES).cycle();
            for (&block, target) in blocks.iter().zip(targets) {
                map.get_slice(block as usize * SECTOR_BYTES, SECTOR_BYTES)?
                    .copy_to_volatile_slice(buffers.get_slice(target, SECTOR_BYTES)?);
            }
            black_box(&mut buffers);
            Ok(())
        };
        let race = Race::run(rounds, || {
            let reads = || lbas.chunks(sectors).map(Command::vector_read);
            Ok([
                rate(blocks.len(), || keep_in_flight(host, depth, reads()))?,
                rate(blocks.len(), &mut copy_all)?,
            ])
        })?;
        race.report(section, name, "sectors/s", "a loop of copies");

        let data = host.vector_read(&lbas[..sectors])?.data;
        for (&block, data) in blocks.iter().zip(data.chunks(SECTOR_BYTES)) {
            verify(block, data)?;
        }
    }
    Ok(())
}

pub fn writes(folder: &Path, rounds: usize) -> Result<Section> {
    let mut section = Section::new(
        "Vector writes over vfio-user",
        "256 MiB in writes of 256 KiB at depth 4 and --timing off: to a new drive, and again after \
         its chunks are reset. The reference is pwrite of the same bytes to a new sparse file, and \
         again over them. Neither side syncs or refills its buffers. Target: 0.9x. In the last \
         case the driver does refill them, and the reference still does not. \
         The format's cost is a bare loop of the daemon's three writes, against the same reference.",
    );
    let data = contents(0, RUN);
    let mut races = WRITE_CASES.map(|_| Race::default());
    let mut bare_races = BARE_CASES.map(|_| Race::default());
    for round in 0..=rounds {
        interrupt::check()?;
        let (own, other) = (drive_rates(folder, &data)?, pwrite_rates(folder, &data)?);
        let bare = bare_format_rates(folder, &data)?;
        // The first round only warms up.
        for (races, own) in [(&mut races[..], own), (&mut bare_races[..], bare)] {
            for (case, race) in races.iter_mut().enumerate().filter(|_| round > 0) {
                race.0.push([own[case], other[case]]);
            }
        }
    }
    let names = WRITE_CASES.iter().map(|&(name, _)| name).chain(BARE_CASES);
    for (race, name) in races.iter().chain(&bare_races).zip(names) {
        race.report(&mut section, name, "MB/s", "pwrite");
    }
    Ok(section)
}

/// For each of [`WRITE_CASES`].
fn drive_rates(folder: &Path, data: &[u8]) -> Result<Vec<f64>> {
    let mut drive = Drive::new(folder, false)?;
    // So that its pages are given back before the baseline takes its own.
    fs::remove_file(folder.join(IMAGE))?;
    let measure = |&(_, refill)| {
        let rate = megabytes_per_second(|| drive.write_all(data, refill))?;
        drive.verify_writes(data)?;
        drive.reset_chunks()?;
        Ok(rate)
    };
    WRITE_CASES.iter().map(measure).collect()
}

fn pwrite_rates(folder: &Path, data: &[u8]) -> Result<Vec<f64>> {
    let file = tempfile::tempfile_in(folder)?;
    file.set_len(TOTAL_BYTES)?;
    let write_all = || {
        let mut offsets = (0..TOTAL_BYTES).step_by(data.len());
        Ok(offsets.try_for_each(|offset| file.write_all_at(data, offset))?)
    };
    let rates = WRITE_CASES.iter().map(|_| megabytes_per_second(write_all));
    rates.collect()
}

/// What the daemon asks of the kernel: each command's data, metadata and record, written to their
/// places in an image from as many buffers as the driver has.
fn bare_format_rates(folder: &Path, data: &[u8]) -> Result<Vec<f64>> {
    let geometry = Profile::load("small", &[FLAWLESS])?.geometry;
    let (layout, file) = (Layout::new(&geometry, 0), tempfile::tempfile_in(folder)?);
    file.set_len(layout.end_of(BLOCKS / geometry.sectors))?;
    let buffers = data.repeat(WRITE_DEPTH);
    let write_all = || {
        let blocks = (0..BLOCKS).step_by(RUN as usize);
        for (block, data) in blocks.zip(buffers.chunks(data.len()).cycle()) {
            let (chunk, sector) = (block / geometry.sectors, block % geometry.sectors);
            let metadata = &data[..(RUN * geometry.metadata) as usize];
            file.write_all_at(data, layout.data(chunk + 1, sector))?;
            file.write_all_at(metadata, layout.metadata(chunk + 1, sector))?;
            file.write_all_at(&data[..RECORD_BYTES], layout.record(chunk as usize))?;
        }
        Ok(())
    };
    let rates = BARE_CASES.iter().map(|_| megabytes_per_second(write_all));
    rates.collect()
}

fn megabytes_per_second(write_all: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    write_all()?;
    Ok(TOTAL_BYTES as f64 / 1e6 / start.elapsed().as_secs_f64())
}
