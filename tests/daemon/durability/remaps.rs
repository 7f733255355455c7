//! PebbleSSD's commands, one at a time. The BAM is so small that it is copied again and again.

use ocssd::host::{Command, Host};

use super::*;

const SECTORS: usize = 256;
const MAP_ENTRIES: usize = 200;

#[derive(Clone, Debug, PartialEq)]
struct State {
    stamps: Vec<u64>,
    /// The LBAs of the file map's entries.
    map: Vec<u64>,
}

pub struct Remaps {
    state: State,
    /// What a command that did not succeed may have made of it, and whether only as a whole.
    undecided: Option<(State, bool)>,
    commands: u64,
}

impl Remaps {
    fn one(&mut self, host: &mut Host, dice: &mut Dice) -> Result<(), Stop> {
        let (count, mut after) = (1 + dice.below(16) as usize, self.state.clone());
        let [from, to] = [(); 2].map(|()| dice.below((SECTORS - count) as u64) as usize);
        self.commands += 1;
        let (data, is_remap) = (
            Vec::from_iter((0..count as u64).flat_map(|it| sector_of(self.commands << 8 | it))),
            dice.below(4) > 0,
        );
        let command = if is_remap {
            after.stamps[from..][..count].fill(0);
            after.stamps[to..][..count].copy_from_slice(&self.state.stamps[from..][..count]);
            Command::remap(from as u64, to as u64, count as u32)
        } else if after.map.len() + count > MAP_ENTRIES {
            after.map.clear();
            Command::io(0x88).dword(10, 7)
        } else {
            (0..count).for_each(|it| after.stamps[to + it] = self.commands << 8 | it as u64);
            after.map.extend((to as u64..).take(count));
            Command::file_write(to as u64, &data, 7, 0)
        };
        self.undecided = Some((after.clone(), is_remap));
        match host
            .execute(&command)
            .map_err(|_| Stop::DaemonHasGone)?
            .status
        {
            Status::SUCCESS => (self.state, self.undecided) = (after, None),
            Status::WRITE_FAULT => return Err(Stop::NotStored),
            status => panic!("{status}"),
        }
        Ok(())
    }
}

impl Load for Remaps {
    const SOCKET: &str = "--nvme";
    const VIEW: &str = "ftl";
    const DRIVE: &str = "geometry.groups=1 geometry.pus=2 geometry.chunks=16 geometry.sectors=32 \
                         rules.mw_cunits=8 ftl.bam=true ftl.file_map=200";
    type Client = Host;

    fn new() -> Self {
        let state = State {
            stamps: vec![0; SECTORS],
            map: Vec::new(),
        };
        Self {
            state,
            undecided: None,
            commands: 0,
        }
    }

    fn connect(daemon: &Daemon) -> Host {
        daemon.connect()
    }

    fn batch(&mut self, host: &mut Host, dice: &mut Dice) -> Result<(), Stop> {
        (0..8).try_for_each(|_| self.one(host, dice))
    }

    fn verify(&mut self, host: &mut Host, is_restarted: bool) {
        let data = [0, 128]
            .map(|lba| host.read(lba, 128).unwrap().data)
            .concat();
        let stamp_of = |sector: &[u8]| u64::from_le_bytes(sector.as_chunks().0[0]);
        let seen = State {
            stamps: data.chunks(SECTOR_BYTES).map(stamp_of).collect(),
            map: host
                .file_map(None)
                .unwrap()
                .iter()
                .map(|it| it.lba)
                .collect(),
        };
        // Without its entries, an fs_write is a plain write.
        let is_allowed = self.undecided.as_ref().is_some_and(|(after, is_atomic)| {
            let is_either =
                |at: usize| [self.state.stamps[at], after.stamps[at]].contains(&seen.stamps[at]);
            seen == *after
                || (!is_atomic && seen.map == self.state.map && (0..SECTORS).all(is_either))
        });
        assert!(
            is_allowed || seen == self.state,
            "{seen:?} is not {:?}",
            self.state
        );
        // What a failed write has left in the cache may still be lost.
        let before = std::mem::replace(&mut self.state, seen);
        self.undecided = (!is_restarted).then_some((before, false));
    }

    fn acknowledged(&self) -> u64 {
        self.commands
    }
}
