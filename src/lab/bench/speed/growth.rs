//! How the cost of a command grows with the drive. The controller runs in this process and in
//! virtual time, so nothing but its own work is measured.

use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::race::Race;
use super::server::{FLAWLESS, SEED};
use crate::base::chance::{Draw, Topic};
use crate::base::input::Source;
use crate::base::time::{Time, Timing};
use crate::base::units::Nsid;
use crate::device::dma::AddressSpace;
use crate::device::nvme::spec::register::*;
use crate::device::nvme::spec::{PAGE_SIZE, SubmissionEntry, admin, io};
use crate::device::nvme::{BitSet, Controller, Ring};
use crate::drive::{Drive, Startup};
use crate::host::queue::QueuePair;
use crate::lab::report::Section;
use crate::lab::untimed::Untimed;
use crate::media::Media;
use crate::media::faults::Plan;
use crate::media::nand::{Namespace, Nand, View};
use crate::media::profile::{Profile, PuRange};

const DEPTH: u16 = 40;
const COMMANDS: u32 = 40_000;
const COMMANDS_PER_WRITE: u32 = 4;
/// That have data, in all the namespaces together.
const BLOCKS: u32 = 40_960;
const PUS_PER_GROUP: u32 = 4;
/// A page of commands.
const RING_ENTRIES: u16 = 64;

#[derive(Clone, Copy)]
struct Size {
    queues: u16,
    namespaces: u32,
    pus: u32,
    rules: u32,
}

const USUAL: Size = Size {
    queues: 4,
    namespaces: 2,
    pus: 80,
    rules: 10,
};

pub fn measure(rounds: usize) -> Result<Section> {
    let mut section = Section::new(
        "Growth",
        "Random 4 KiB commands, one in four a write, at depth 40 on the FTL view at --timing real, \
         without data, sockets or GC. The reference has 4 queues, 2 namespaces, 80 PUs and 10 fault \
         rules that do not fire. Each case has ten times as many of one.",
    );
    let mut sizes = [USUAL; 4];
    sizes[0].queues *= 10;
    sizes[1].namespaces *= 10;
    sizes[2].pus *= 10;
    sizes[3].rules *= 10;
    for (size, what) in sizes
        .into_iter()
        .zip(["queues", "namespaces", "PUs", "fault rules"])
    {
        let race = Race::run(rounds, || Ok([rate(size)?, rate(USUAL)?]))?;
        let name = format!("ten times the {what}");
        race.report(&mut section, &name, "commands/s", "the usual");
    }
    Ok(section)
}

fn drive(size: Size) -> Result<Drive> {
    let groups = format!("geometry.groups={}", size.pus / PUS_PER_GROUP);
    let profile = Profile::load("small", &[FLAWLESS, &groups])?;
    let pus = size.pus / size.namespaces;
    let namespace = |index| {
        let pus = PuRange::new(index * pus, pus);
        Namespace::new(Nsid(index + 1), View::Ftl, pus, &profile)
    };
    let namespaces = Vec::from_iter((0..size.namespaces).map(namespace));
    let mut media = Media::new(Nand::in_memory(&profile, SEED));
    media.nand.store_namespaces(&namespaces)?;
    media.nand.set_timing(Timing::REAL);
    let mut drive = Drive::start(media, Startup::new(View::Ftl))?;
    for namespace in &namespaces {
        let mut disk = Untimed::new(&mut drive, Time::ZERO);
        disk.nsid = namespace.nsid;
        for block in (0..BLOCKS / size.namespaces).step_by(64) {
            disk.write_blank(block.into(), 64)?;
        }
    }
    let rule = "[[rule]]\neffect = 'uncorrectable-read'\nafter_erases = 1000\n";
    let plan = Source::new("plan", &rule.repeat(size.rules as usize));
    for rule in Plan::parse(&plan, &profile.geometry)?.rules {
        drive.media.faults.add(rule, SEED);
    }
    Ok(drive)
}

/// Commands a second.
fn rate(size: Size) -> Result<f64> {
    let mut rig = Rig::new(drive(size)?, size.queues)?;
    let command = |number: u32| {
        let draw = Draw::new(SEED, Topic::Speed, &[number.into()]);
        let block = draw.below(BLOCKS);
        let mut entry = SubmissionEntry {
            opcode: match number % COMMANDS_PER_WRITE {
                0 => io::WRITE,
                _ => io::READ,
            },
            namespace: (1 + block % size.namespaces).into(),
            ..SubmissionEntry::default()
        };
        entry.dwords[0].set(block / size.namespaces);
        entry
    };
    let mut idle = Vec::from_iter((0..DEPTH).map(|slot| 1 + slot % size.queues));
    let start = Instant::now();
    for number in 0..COMMANDS {
        let queue = loop {
            match idle.pop() {
                Some(queue) => break queue,
                None => rig.reap(&mut idle)?,
            }
        };
        rig.submit(queue, &command(number));
    }
    Ok(f64::from(COMMANDS) / start.elapsed().as_secs_f64())
}

/// A driver with many queues. All its data is the first page of memory, which holds zeros.
struct Rig {
    controller: Controller,
    memory: AddressSpace,
    queues: Vec<QueuePair>,
    now: Time,
}

impl Rig {
    fn new(drive: Drive, queues: u16) -> Result<Self> {
        let rings = |queue: u16| {
            [1, 2].map(|page| Ring {
                base: u64::from(2 * queue + page) * PAGE_SIZE as u64,
                entries: RING_ENTRIES,
            })
        };
        let (file, len) = (tempfile::tempfile()?, rings(queues + 1)[0].base);
        file.set_len(len)?;
        let mut memory = AddressSpace::default();
        memory.map(0, len, Some((file, 0)), true)?;
        let mut rig = Self {
            controller: Controller::new(drive, 0),
            queues: Vec::from_iter((0..=queues).map(|it| QueuePair::new(rings(it), &memory))),
            memory,
            now: Time::ZERO,
        };
        let last = u32::from(RING_ENTRIES - 1);
        rig.set(AQA, last << 16 | last);
        rig.set(ASQ, rings(0)[0].base as u32);
        rig.set(ACQ, rings(0)[1].base as u32);
        rig.set(CC, CC_ENTRY_SIZES | CC_ENABLE);
        for queue in 1..=queues {
            let ([sq, cq], id) = (rings(queue), u32::from(queue));
            // Contiguous, and with the vector or the completion queue of its own number.
            for (opcode, ring, flags) in [(admin::CREATE_CQ, cq, 3), (admin::CREATE_SQ, sq, 1)] {
                let mut entry = SubmissionEntry::default();
                (entry.opcode, entry.prp1) = (opcode, ring.base.into());
                entry.dwords[0].set(last << 16 | id);
                entry.dwords[1].set(id << 16 | flags);
                rig.submit(0, &entry);
                rig.reap(&mut Vec::new())?;
            }
        }
        Ok(rig)
    }

    fn set(&mut self, register: u64, value: u32) {
        (self.controller).write_register(self.now, register, value, &self.memory);
    }

    fn submit(&mut self, queue: u16, entry: &SubmissionEntry) {
        let pair = &mut self.queues[usize::from(queue)];
        pair.push(entry, &self.memory);
        let tail = pair.tail;
        self.set(DOORBELLS + tail_doorbell(queue), tail.into());
    }

    /// Gives the controller a turn, and adds the queue of each command that has completed.
    fn reap(&mut self, completed: &mut Vec<u16>) -> Result<()> {
        let progress = self.controller.run(self.now, &self.memory);
        if !progress.busy {
            self.now = self.controller.next_event().context("the drive is stuck")?;
        }
        for queue in BitSet::iter(progress.vectors) {
            let pair = &mut self.queues[usize::from(queue)];
            while let Some(entry) = pair.pop(&self.memory) {
                ensure!(entry.status.get() >> 1 == 0, "a command failed");
                completed.push(queue);
            }
            let head = pair.head;
            self.set(DOORBELLS + head_doorbell(queue), head.into());
        }
        Ok(())
    }
}
