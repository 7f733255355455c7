//! Reads from the library's virtio client, over a vhost-user socket.

use std::fs::File;
use std::path::Path;

use anyhow::{Result, ensure};

use super::race::{BLOCKS, RUN, Race, contents, rate, shuffled_blocks, verify};
use super::server::{STORAGE_DAEMON, Server, create};
use crate::base::time::Timing;
use crate::host::blk::{Client, Done, Options, Request};
use crate::lab::harness::Attach;
use crate::lab::report::Section;
use crate::media::profile::{Profile, SECTOR_BYTES};

/// The reads between two looks at the clock.
const PASS: usize = 2048;

pub fn measure(folder: &Path, rounds: usize) -> Result<Section> {
    let mut section = Section::new(
        "Reads over vhost-user-blk",
        "Random 4 KiB blocks of 256 MiB on the built-in FTL at --timing off, from a client that \
         sleeps until its interrupt. The reference is qemu-storage-daemon on a cached raw file. \
         Target: 1.5x.",
    );
    let raw = folder.join("baseline.raw");
    File::create(&raw)?.set_len(u64::from(BLOCKS) * SECTOR_BYTES as u64)?;
    let baseline = Server::storage_daemon(&raw)?;
    let image = create(folder, &Profile::load("small", &[""; 0])?)?;
    let own = Server::ocssd(&image, Attach::Blk, Timing::OFF)?;
    let mut clients = [filled(&own)?, filled(&baseline)?];

    let blocks = shuffled_blocks();
    for depth in [1, 32] {
        let mut passes = [(); 2].map(|()| blocks.chunks(PASS).cycle());
        let race = Race::run(rounds, || {
            let [own, other] = [0, 1].map(|side| {
                rate(PASS, || {
                    let blocks = passes[side].next().expect("a cycle has no end");
                    keep_busy(&mut clients[side], blocks, depth, |block| read(block, 1))
                })
            });
            Ok([own?, other?])
        })?;
        let name = format!("virtio reads, depth {depth}");
        race.report(&mut section, &name, "IOPS", STORAGE_DAEMON);
    }
    Ok(section)
}

/// A client whose disk has had every block written, and has given it back.
fn filled(server: &Server) -> Result<Client> {
    let mut client = Client::connect(&server.socket, Options::default())?;
    for first in (0..BLOCKS).step_by(RUN as usize) {
        let (block, data) = (first.into(), &contents(first, RUN));
        succeeded(client.run(Request::Write { block, data })?)?;
    }
    succeeded(client.run(Request::Flush)?)?;
    let mut data = vec![0; RUN as usize * SECTOR_BYTES];
    for first in (0..BLOCKS).step_by(RUN as usize) {
        let done = succeeded(client.run(read(first, RUN))?)?;
        client.copy_data(done.slot, &mut data)?;
        for (block, data) in (first..).zip(data.chunks(SECTOR_BYTES)) {
            verify(block, data)?;
        }
    }
    Ok(client)
}

fn read(first: u32, count: u32) -> Request<'static> {
    let block = first.into();
    Request::Read { block, count }
}

/// Runs a request for each block, `depth` at a time.
pub fn keep_busy<'a>(
    client: &mut Client,
    blocks: &[u32],
    depth: usize,
    request: impl Fn(u32) -> Request<'a>,
) -> Result<()> {
    for step in 0..blocks.len() + depth {
        if step >= depth {
            succeeded(client.wait()?)?;
        }
        if let Some(&block) = blocks.get(step) {
            client.submit(0, request(block))?;
        }
    }
    Ok(())
}

pub fn succeeded(done: Done) -> Result<Done> {
    let status = done.status;
    ensure!(status == 0, "a request failed with status {status}");
    Ok(done)
}
