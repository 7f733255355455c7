//! Writes on the FTL view, before its GC has any work.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use vm_memory::{Bytes, FileOffset, MmapRegion, VolatileMemory};

use super::blk::{keep_busy, succeeded};
use super::race::{BLOCKS, Race, contents, shuffled_blocks};
use super::server::{FLAWLESS, STORAGE_DAEMON, Server, create};
use super::vectors::keep_in_flight;
use crate::base::time::Timing;
use crate::host::Command;
use crate::host::blk::{Client, Options, Request};
use crate::lab::harness::Attach;
use crate::lab::report::Section;
use crate::media::profile::{Profile, SECTOR_BYTES};

const BYTES: usize = BLOCKS as usize * SECTOR_BYTES;
/// Sectors in 128 KiB.
const LARGE: u32 = 32;
const SMALL_DEPTH: usize = 32;
const LARGE_DEPTH: usize = 4;

fn blocks_per_second(write_all: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    write_all()?;
    Ok(f64::from(BLOCKS) / start.elapsed().as_secs_f64())
}

/// On a new drive. Its image goes with it.
fn serve(folder: &Path, attach: Attach, keeping: &[&str]) -> Result<Server> {
    let image = create(folder, &Profile::load("small", &[FLAWLESS])?)?;
    let server = Server::with(
        &image,
        attach,
        Timing::OFF,
        &[&["--view=ftl"], keeping].concat(),
    )?;
    fs::remove_file(image)?;
    Ok(server)
}

fn over_nvme(
    folder: &Path,
    keeping: &[&str],
    firsts: &[u32],
    data: &[u8],
    depth: usize,
) -> Result<f64> {
    let server = serve(folder, Attach::Nvme, keeping)?;
    let (mut host, _apart) = (server.connect(false)?, server.keep_apart()?);
    let writes = firsts
        .iter()
        .map(|&first| Command::write(first.into(), data));
    let rate = blocks_per_second(|| keep_in_flight(&mut host, depth, writes))?;
    let read = host.read(firsts[0].into(), data.len() / SECTOR_BYTES)?.data;
    ensure!(
        (read == data) != keeping.contains(&"--no-data"),
        "a write read back wrong"
    );
    Ok(rate)
}

fn over_blk(server: &Server, blocks: &[u32], data: &[u8]) -> Result<f64> {
    let mut client = Client::connect(&server.socket, Options::default())?;
    let write = |block: u32| Request::Write {
        block: block.into(),
        data,
    };
    let rate = blocks_per_second(|| keep_busy(&mut client, blocks, SMALL_DEPTH, write))?;
    let (block, mut read) = (blocks[0].into(), vec![0; data.len()]);
    let done = succeeded(client.run(Request::Read { block, count: 1 })?)?;
    client.copy_data(done.slot, &mut read)?;
    ensure!(read == data, "a write read back wrong");
    Ok(rate)
}

fn sparse(file: File) -> Result<File> {
    file.set_len(BYTES as u64)?;
    Ok(file)
}

pub fn measure(folder: &Path, rounds: usize) -> Result<Section> {
    let mut section = Section::new(
        "Writes on the FTL view",
        "256 MiB to a new drive at --timing off, and to a new sparse file for each reference: at \
         random in 4 KiB at depth 32, or in order in 128 KiB at depth 4. The driver fills its buffer \
         for each command. Targets: 1.0x of pwrite, 2.0x of qemu-storage-daemon, and 0.5x of a copy \
         into a mapped file.",
    );
    let (blocks, small, large) = (shuffled_blocks(), contents(0, 1), contents(0, LARGE));
    let firsts = Vec::from_iter((0..BLOCKS).step_by(LARGE as usize));
    let pwrite = || {
        let file = sparse(tempfile::tempfile_in(folder)?)?;
        let write = |&block| file.write_all_at(&small, u64::from(block) * SECTOR_BYTES as u64);
        blocks_per_second(|| Ok(blocks.iter().try_for_each(write)?))
    };
    let copy = || {
        let file = FileOffset::new(sparse(tempfile::tempfile_in(folder)?)?, 0);
        let map = MmapRegion::<()>::from_file(file, BYTES)?;
        let write = |&first| {
            map.as_volatile_slice()
                .write_slice(&large, first as usize * SECTOR_BYTES)
        };
        blocks_per_second(|| Ok(firsts.iter().try_for_each(write)?))
    };
    for keeping in [&[][..], &["--in-memory"], &["--no-data"]] {
        let suffix = String::from_iter(keeping.iter().map(|it| format!(", {it}")));
        let race = Race::run(rounds, || {
            Ok([
                over_nvme(folder, keeping, &blocks, &small, SMALL_DEPTH)?,
                pwrite()?,
            ])
        })?;
        race.report(
            &mut section,
            &format!("FTL writes of 4 KiB{suffix}"),
            "blocks/s",
            "pwrite",
        );
        let race = Race::run(rounds, || {
            Ok([
                over_nvme(folder, keeping, &firsts, &large, LARGE_DEPTH)?,
                copy()?,
            ])
        })?;
        race.report(
            &mut section,
            &format!("FTL writes of 128 KiB{suffix}"),
            "blocks/s",
            "a copy",
        );
    }
    let race = Race::run(rounds, || {
        let (own, raw) = (
            over_blk(&serve(folder, Attach::Blk, &[])?, &blocks, &small)?,
            folder.join("baseline.raw"),
        );
        sparse(File::create(&raw)?)?;
        let baseline = Server::storage_daemon(&raw)?;
        fs::remove_file(raw)?;
        Ok([own, over_blk(&baseline, &blocks, &small)?])
    })?;
    race.report(
        &mut section,
        "virtio writes of 4 KiB",
        "blocks/s",
        STORAGE_DAEMON,
    );
    Ok(section)
}
