//! The zoned view against the open-channel view, under the same commands.

use std::path::Path;
use std::time::Instant;

use anyhow::Result;

use super::race::{BLOCKS, RUN, Race, contents, rate, shuffled_blocks, verify};
use super::server::{FLAWLESS, Server, create};
use super::vectors::keep_in_flight;
use crate::base::time::Timing;
use crate::device::nvme::spec::io;
use crate::host::{Command, Host};
use crate::lab::harness::Attach;
use crate::lab::report::Section;
use crate::media::nand::View;
use crate::media::profile::Profile;

const VIEWS: [View; 2] = [View::Zoned, View::OpenChannel];
const WRITE_DEPTH: usize = 4;
const READ_DEPTH: usize = 32;

type Measure<'a> = dyn Fn(&mut Host, View) -> Result<f64> + 'a;

pub fn against_open_channel(folder: &Path, rounds: usize) -> Result<Section> {
    let mut section = Section::new(
        "Zones over vfio-user",
        "256 MiB at --timing off, in writes of 256 KiB at depth 4 after a reset, and in random reads \
         of 4 KiB at depth 32. The reference is the open-channel view of the same NAND under the \
         same commands, without metadata. Target: 0.9x.",
    );
    // Its zones and its chunks have the same LBAs. It has few to spare, because wear levelling takes
    // zones round all of them, and the two sides should write to as much of the page cache.
    let shape = ["geometry.groups=1", "geometry.pus=1", "geometry.chunks=68"];
    let profile = Profile::load("small", &[&shape[..], &[FLAWLESS]].concat())?;
    let (mut servers, mut hosts) = (Vec::new(), Vec::new());
    for view in VIEWS {
        let own = folder.join(view.to_string());
        std::fs::create_dir_all(&own)?;
        let image = create(&own, &profile)?;
        let server = Server::with(
            &image,
            Attach::Nvme,
            Timing::OFF,
            &[&format!("--view={view}")],
        )?;
        std::fs::remove_file(image)?;
        hosts.push(server.connect(false)?);
        servers.push(server);
    }
    let (data, blocks) = (contents(0, RUN), shuffled_blocks());
    let write_all = |host: &mut Host, view| {
        for lba in (0..BLOCKS).step_by(profile.geometry.sectors as usize) {
            let reset = Command::io(io::ZONE_SEND)
                .dword(10, lba)
                .dword(13, io::ZONE_RESET.into());
            match view {
                View::Zoned => _ = host.execute(&reset)?.success()?,
                _ => host.deallocate(lba.into(), profile.geometry.sectors)?,
            }
        }
        let writes = (0..BLOCKS).step_by(RUN as usize);
        let start = Instant::now();
        keep_in_flight(
            host,
            WRITE_DEPTH,
            writes.map(|lba| Command::write(lba.into(), &data)),
        )?;
        Ok(f64::from(BLOCKS) / start.elapsed().as_secs_f64())
    };
    let read_all = |host: &mut Host, _| {
        let reads = blocks
            .iter()
            .map(|&lba| Command::read(lba.into(), 1).receive_metadata(0));
        verify(1, &host.read((RUN + 1).into(), 1)?.data)?;
        rate(blocks.len(), || {
            keep_in_flight(host, READ_DEPTH, reads.clone())
        })
    };
    let cases: [(&str, &Measure); 2] = [("zoned writes", &write_all), ("zoned reads", &read_all)];
    for (name, measure) in cases {
        let mut one = |side: usize| {
            let _apart = servers[side].keep_apart()?;
            measure(&mut hosts[side], VIEWS[side])
        };
        let race = Race::run(rounds, || Ok([one(0)?, one(1)?]))?;
        race.report(&mut section, name, "blocks/s", "the open-channel view");
    }
    Ok(section)
}
