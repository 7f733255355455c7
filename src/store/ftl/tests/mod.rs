mod behaviour;
mod crashes;
mod host_disk;
mod parity;

use super::*;
use crate::base::chance::{Draw, Topic};
use crate::base::time::Timing;
use crate::media::faults::PowerCut;
use crate::media::profile::{Profile, SECTOR_BYTES};
use crate::store::{Disk, Request};

/// 2 x 2 PUs of 24 chunks of 64 sectors, none bad, unless `settings` say otherwise.
fn nand(settings: &[&str], seed: u64) -> Nand {
    let tiny = [
        "geometry.pus=2",
        "geometry.chunks=24",
        "geometry.sectors=64",
        "defects.factory_bad=0",
    ];
    Nand::in_memory(
        &Profile::load("small", &[&tiny, settings].concat()).unwrap(),
        seed,
    )
}

/// `keys` are those of one fault rule, with commas between them.
fn add_rule(nand: &mut Nand, keys: &str, seed: u64) {
    let rule: toml::Value = format!("{{ {keys} }}").parse().unwrap();
    nand.faults_mut().add(rule.try_into().unwrap(), seed);
}

/// A repeatable stream of numbers.
struct Dice(Draw);

impl Dice {
    fn new(seed: u64) -> Self {
        Self(Draw::new(seed, Topic::Life, &[]))
    }

    fn below(&mut self, limit: u64) -> u64 {
        self.0 = self.0.and(1);
        self.0.below(limit as u32).into()
    }

    fn one_in(&mut self, chances: u64) -> bool {
        self.below(chances) == 0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }
}

/// Each block's content stands for one number, and zeros for 0.
fn blocks_of(stamps: impl IntoIterator<Item = u64>) -> Vec<u8> {
    let blocks = stamps
        .into_iter()
        .map(|stamp| stamp.to_le_bytes().repeat(SECTOR_BYTES / 8));
    blocks.collect::<Vec<_>>().concat()
}

fn stamp_of(block: &[u8]) -> u64 {
    assert!(
        block[8..] == block[..SECTOR_BYTES - 8],
        "a block is mixed up"
    );
    u64::from_le_bytes(block[..8].try_into().unwrap())
}

/// An FTL with one request in flight at a time.
struct Rig {
    ftl: Ftl,
    now: Time,
}

impl Rig {
    fn new(settings: &[&str]) -> Self {
        Self::on(nand(settings, 0), Time::ZERO)
    }

    fn on(nand: Nand, now: Time) -> Self {
        Self {
            ftl: Ftl::open(nand, now).unwrap(),
            now,
        }
    }

    fn run(&mut self, request: Request) -> Result<(), DiskError> {
        self.ftl.submit(self.now, 0, request);
        loop {
            if let Some(completion) = self.ftl.poll(self.now) {
                return completion.result;
            }
            self.now = self
                .now
                .max(self.ftl.next_event().expect("the request hangs"));
        }
    }

    fn settle(&mut self) {
        while let Some(at) = self.ftl.next_event() {
            self.now = self.now.max(at);
            assert_eq!(self.ftl.poll(self.now), None);
        }
    }

    fn write(&mut self, block: u64, stamp: u64) -> Result<(), DiskError> {
        let mut data = blocks_of([stamp]);
        self.run(Request::Write {
            block,
            from: &data.as_mut_slice().into(),
            durable: false,
        })
    }

    /// Gives each of the blocks its own number plus one.
    fn fill(&mut self, blocks: std::ops::Range<u64>) {
        blocks.for_each(|block| self.write(block, block + 1).unwrap());
    }

    fn assert_filled(&mut self, blocks: std::ops::Range<u64>) {
        blocks.for_each(|block| assert_eq!(self.read(block), Ok(block + 1)));
    }

    /// Writes `count` random blocks of the range again, as `fill` would.
    fn churn(&mut self, blocks: std::ops::Range<u64>, count: u64) {
        let mut dice = Dice::new(count);
        for block in (0..count).map(|_| blocks.start + dice.below(blocks.end - blocks.start)) {
            self.write(block, block + 1).unwrap();
        }
    }

    fn read(&mut self, block: u64) -> Result<u64, DiskError> {
        let mut data = [0xee; SECTOR_BYTES];
        self.run(Request::Read {
            block,
            into: &(&mut data[..]).into(),
        })?;
        Ok(stamp_of(&data))
    }

    fn trim(&mut self, block: u64, count: u64) {
        self.run(Request::Discard {
            extents: &[(block, count)],
            durable: false,
        })
        .unwrap();
    }

    fn flush(&mut self) {
        self.run(Request::Flush).unwrap();
    }

    fn crash(mut self) -> Self {
        self.ftl
            .nand
            .cut_power(self.now, PowerCut::default())
            .unwrap();
        self.ftl.nand.restore_power();
        Self::on(self.ftl.nand, self.now)
    }

    fn restart(mut self) -> Self {
        self.ftl.stop(self.now).unwrap();
        Self::on(self.ftl.nand, self.ftl.now)
    }

    fn inject(&mut self, rule: &str) {
        add_rule(&mut self.ftl.nand, rule, 0);
    }

    fn place_of(&self, block: u64) -> shape::Spot {
        let Place::Stored(number) = self.ftl.map.get(block) else {
            panic!("{block} is not stored")
        };
        self.ftl.shape.spot(number)
    }
}
