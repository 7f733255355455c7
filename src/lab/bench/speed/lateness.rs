//! How long after the model's time a host sees its completions.
//!
//! Reads go to a daemon at a steady rate. The same reads then go, at the very instants at which
//! they were sent, to a twin of the drive in virtual time, which tells when each was due.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::race::RUN;
use super::server::{FLAWLESS, SEED, Server, create};
use super::vectors::keep_in_flight;
use crate::base::chance::{Draw, Topic};
use crate::base::time::{Time, Timing};
use crate::host::{Command, CommandId, Completion, Host};
use crate::lab::harness::Attach;
use crate::lab::report::{Section, Series, Style};
use crate::media::profile::{ChunkAddr, Profile, SECTOR_BYTES};

const INTERVAL: Duration = Duration::from_micros(10);
const READS_PER_ROUND: u32 = 25_000;

pub fn measure(folder: &Path, rounds: usize) -> Result<Section> {
    let mut section = Section::new(
        "Lateness of completions",
        "4 KiB reads at 100,000 IOPS over the PUs of westlake at --timing real: from the model's \
         time of completion until the host-side driver sees it. Target: never early, and a median \
         under 5 us.",
    );
    // Reading ahead would let reads overtake each other, which the twin cannot follow.
    let profile = Profile::load("westlake", &[FLAWLESS, "controller.read_ahead=false"])?;
    let server = Server::ocssd(&create(folder, &profile)?, Attach::Nvme, Timing::REAL)?;
    let _apart = server.keep_apart()?;
    let mut host = Host::connect(&server.socket)?;
    let mut twin = Host::in_memory(&profile, SEED, Timing::REAL)?;
    let lbas = prepare(&mut host, READS_PER_ROUND * rounds as u32)?;
    prepare(&mut twin, 0)?;

    let steady = (0..).map(|index| INTERVAL * index);
    let seen = read_at(&mut host, &lbas, steady)?;
    let due = read_at(&mut twin, &lbas, seen.iter().map(|read| read.sent))?;
    let late = |(seen, due): (&Read, &Read)| micros(seen.latency) - micros(due.latency);
    let mut lateness = Vec::from_iter(seen.iter().zip(&due).map(late));
    lateness.sort_by(f64::total_cmp);

    let percentile = |percent: f64| lateness[(percent / 100.0 * (lbas.len() - 1) as f64) as usize];
    let early = lateness.partition_point(|&late| late < 0.0) as f64;
    let iops = lbas.len() as f64 / seen[lbas.len() - 1].sent.as_secs_f64();
    section.add("lateness, rate of reads", iops, "IOPS", None);
    section.add("lateness, early completions", early, "commands", None);
    section.add("lateness, least", percentile(0.0), "us", None);
    section.add("lateness, median", percentile(50.0), "us", None);
    section.add("lateness, 99th percentile", percentile(99.0), "us", None);
    let points = (0..100).map(f64::from).map(|at| (at, percentile(at)));
    let series = vec![Series::new("ocssd", Style::Line, points)];
    section.chart("Lateness", ["percentile", "us"], series);
    Ok(section)
}

fn micros(span: Duration) -> f64 {
    span.as_nanos() as f64 / 1e3
}

/// Writes and reads the start of a chunk on each PU, and returns `count` of those sectors: from
/// one PU after the other, each on another channel than the last.
///
/// None is in the page that its PU read last. Such a read is quicker and can overtake another, and
/// then the twin, whose reads start a little sooner, would not be sure to finish each one first.
fn prepare(host: &mut Host, count: u32) -> Result<Vec<u64>> {
    let geometry = host.geometry()?;
    let pus = geometry.groups * geometry.pus;
    let chunk = |pu| ChunkAddr::new(pu % geometry.groups, pu / geometry.groups, 0);
    let runs = Vec::from_iter((0..pus).map(|pu| geometry.lbas(chunk(pu), 0..RUN)));
    let data = vec![1; RUN as usize * SECTOR_BYTES];
    let writes = runs.iter().map(|run| Command::vector_write(run, &data));
    keep_in_flight(host, runs.len(), writes)?;
    let reads = runs.iter().map(|run| Command::vector_read(run));
    keep_in_flight(host, runs.len(), reads)?;

    let sector = |index: u32| {
        let in_page = Draw::new(SEED, Topic::Speed, &[index.into()]).below(geometry.ws_opt);
        index / pus * geometry.ws_opt % RUN + in_page
    };
    let lba = |index| runs[(index % pus) as usize][sector(index) as usize];
    Ok((0..count).map(lba).collect())
}

#[derive(Clone, Copy)]
struct Read {
    /// Since the first was due to be sent.
    sent: Duration,
    latency: Duration,
}

/// Sends each read at its time, or as soon after as it can.
fn read_at(
    host: &mut Host,
    lbas: &[u64],
    times: impl Iterator<Item = Duration>,
) -> Result<Vec<Read>> {
    let mut done = vec![None; lbas.len()];
    let mut slots = done.iter_mut();
    let start = host.now();
    let mut note = |read: Completion<'_>| -> Result<()> {
        let read = read.success()?;
        *slots.next().expect("each read completes once") = Some(timed(&read, start));
        Ok(())
    };
    for (lba, time) in lbas.iter().zip(times) {
        while let Some(read) = host.wait_until(start + time)? {
            note(read)?;
        }
        if host.in_flight() == Host::QUEUE_DEPTH {
            note(host.wait()?)?;
        }
        host.submit(&Command::vector_read(&[*lba]))?;
    }
    while host.in_flight() > 0 {
        note(host.wait()?)?;
    }
    done.sort_by_key(|read| read.map(|(id, _)| id));
    Ok(done.into_iter().flatten().map(|(_, read)| read).collect())
}

fn timed(read: &Completion<'_>, start: Time) -> (CommandId, Read) {
    let (sent, latency) = (read.submitted - start, read.latency());
    (read.id, Read { sent, latency })
}
