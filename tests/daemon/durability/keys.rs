//! Batches of stores and deletions, several in flight at once.

use ocssd::host::kv::{Batch, Client};

use super::*;

/// Each has four keys, and at most one batch in flight.
const GROUPS: usize = 4;

/// The stamp of each key, or 0 if it is absent.
type Group = [u64; 4];

#[derive(Default)]
pub struct Keys {
    groups: [Group; GROUPS],
    /// What a batch that did not succeed may have made of its group.
    undecided: Vec<(usize, Group)>,
    stamps: u64,
    acknowledged: u64,
}

/// From 8 bytes to a few sectors.
fn value_of(stamp: u64) -> Vec<u8> {
    stamp
        .to_le_bytes()
        .repeat(1 + (stamp * 389 % 1500) as usize)
}

impl Load for Keys {
    const SOCKET: &str = "--nvme";
    const VIEW: &str = "kv";
    const DRIVE: &str = "geometry.groups=1 geometry.pus=4 geometry.chunks=12 geometry.sectors=48 \
                         rules.mw_cunits=8 kv.buffer=128KiB kv.streams=1";
    type Client = Client;

    fn new() -> Self {
        Self::default()
    }

    fn connect(daemon: &Daemon) -> Client {
        Client::new(daemon.connect())
    }

    fn batch(&mut self, client: &mut Client, dice: &mut Dice) -> Result<(), Stop> {
        let (host, mut sent) = (client.host().unwrap(), Vec::new());
        for (number, mut after) in self.groups.into_iter().enumerate() {
            let mut batch = Batch::new();
            for _ in 0..=dice.below(4) {
                let member = dice.below(4) as usize;
                let key = [number as u8, member as u8];
                self.stamps += 1;
                after[member] = self.stamps * dice.below(5).min(1);
                match after[member] {
                    0 => batch.delete(1, &key).unwrap(),
                    stamp => batch.store(1, &key, &value_of(stamp)).unwrap(),
                };
            }
            self.undecided.push((number, after));
            sent.push((
                host.submit(&batch.command())
                    .map_err(|_| Stop::DaemonHasGone)?,
                after,
            ));
        }
        let mut outcome = Ok(());
        for _ in 0..GROUPS {
            let done = host.wait().map_err(|_| Stop::DaemonHasGone)?;
            let number = sent.iter().position(|it| it.0 == done.id).unwrap();
            match done.status {
                Status::SUCCESS => {
                    self.groups[number] = sent[number].1;
                    self.undecided.retain(|it| it.0 != number);
                    self.acknowledged += 1;
                }
                Status::WRITE_FAULT => outcome = Err(Stop::NotStored),
                status => panic!("{status}"),
            }
        }
        outcome
    }

    fn verify(&mut self, client: &mut Client, is_restarted: bool) {
        for (number, group) in self.groups.iter_mut().enumerate() {
            let seen = [0, 1, 2, 3].map(|member| {
                let value = client.get(1, &[number as u8, member]).unwrap();
                let stamp = value
                    .as_ref()
                    .map_or(0, |it| u64::from_le_bytes(it.as_chunks().0[0]));
                assert!(value.is_none_or(|it| it == value_of(stamp)), "a torn value");
                stamp
            });
            let is_allowed = seen == *group || self.undecided.contains(&(number, seen));
            assert!(is_allowed, "group {number} is {seen:?}, not {group:?}");
            *group = seen;
        }
        if is_restarted {
            self.undecided.clear();
        }
    }

    fn acknowledged(&self) -> u64 {
        self.acknowledged
    }
}
