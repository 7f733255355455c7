//! Emptying the segments that hold the least.

use std::collections::{BTreeMap, BTreeSet};

use ocssd::host::{Command, Error};

use super::blocks::{FANOUT, Lba, Move};
use super::{FileStore, RESERVE, SEGMENT};

/// So that their list fits a checkpoint.
const MOST_MOVED: u32 = 10_000;

impl FileStore {
    /// The free blocks that are left once every node has been written.
    fn room(&self) -> u32 {
        let nodes = (self.leaves.len() + self.roots.len()) as u32;
        (self.free.len() as u32 * SEGMENT).saturating_sub(2 * nodes + SEGMENT)
    }

    pub(super) fn make_room(&mut self) -> Result<(), Error> {
        if self.room() < RESERVE {
            while self.clean()? && self.room() < 2 * RESERVE {}
        }
        Ok(())
    }

    /// Tells whether it has freed anything.
    pub fn clean(&mut self) -> Result<bool, Error> {
        let before = self.free.len();
        // What is to move must be in the trees alone: a remap would leave the file map stale.
        self.checkpoint()?;
        let victims = self.choose_victims();
        if !victims.is_empty() {
            let moves = self.relocate(&victims)?;
            match self.options.cleans_by_remap {
                true => self.remap(&moves)?,
                false => self.copy(&moves)?,
            }
            self.checkpoint()?;
        }
        Ok(self.free.len() > before)
    }

    fn choose_victims(&self) -> BTreeSet<u32> {
        let mut live = BTreeMap::<u32, u32>::new();
        self.live()
            .for_each(|lba| *live.entry(lba / SEGMENT).or_default() += 1);
        live.retain(|&segment, count| *count < SEGMENT * 7 / 8 && segment != self.chain / SEGMENT);
        let mut candidates =
            Vec::from_iter(live.into_iter().map(|(segment, count)| (count, segment)));
        candidates.sort_unstable();
        let mut room = self.room().min(MOST_MOVED);
        let fits = |(count, segment): (u32, u32)| {
            room.checked_sub(count)
                .map(|left| room = left)
                .map(|()| segment)
        };
        candidates.into_iter().map_while(fits).collect()
    }

    /// Gives the victims' blocks new places in the trees. Their nodes move by being written again.
    fn relocate(&mut self, victims: &BTreeSet<u32>) -> Result<Vec<Move>, Error> {
        let is_victim = |lba: Lba| victims.contains(&(lba / SEGMENT));
        let nodes = self.roots.values_mut().chain(self.leaves.values_mut());
        nodes.for_each(|it| it.is_dirty |= is_victim(it.lba));
        let mut owners = BTreeMap::new();
        for (&(inode, index), leaf) in &self.leaves {
            let blocks = (index * FANOUT as u32..)
                .zip(&leaf.pointers)
                .filter(|it| is_victim(*it.1));
            owners.extend(blocks.map(|(offset, &lba)| (lba, (inode, offset))));
        }
        let mut moves: Vec<Move> = Vec::new();
        for (from, (inode, offset)) in owners {
            let to = self.allocate(1)?;
            self.point(inode, offset, to);
            match moves.last_mut() {
                Some(run)
                    if (run.from + run.count, run.to + run.count) == (from, to)
                        && run.count < SEGMENT =>
                {
                    run.count += 1
                }
                _ => moves.push(Move { from, to, count: 1 }),
            }
        }
        Ok(moves)
    }

    fn copy(&mut self, moves: &[Move]) -> Result<(), Error> {
        for run in moves {
            let data = self.host.read(run.from.into(), run.count as usize)?.data;
            self.put(&Command::write(run.to.into(), &data), &data)?;
        }
        Ok(())
    }

    /// A remap takes its blocks from where the last checkpoint has them. So a checkpoint first lists
    /// the moves, and recovery makes those whose destination is still empty.
    fn remap(&mut self, moves: &[Move]) -> Result<(), Error> {
        for run in moves {
            self.host.deallocate(run.to.into(), run.count)?;
        }
        self.store_checkpoint(moves)?;
        moves.iter().try_for_each(|it| {
            self.put(&Command::remap(it.from.into(), it.to.into(), it.count), &[])
        })
    }
}
