//! A log-structured file store in the manner of F2FS.
//!
//! The first segment has two checkpoints, which are written by turns. Each names the roots of the
//! files' trees. Every other block is appended to a segment, and a segment is used again only once a
//! checkpoint has nothing in it.

mod blocks;
mod cleaning;
mod recovery;

use std::collections::{BTreeMap, BTreeSet};

use ocssd::host::{Command, Error, Host, Status};

pub use self::blocks::Block;
use self::blocks::{FANOUT, Lba, Move, Node, seal};

pub const FILES: u32 = 64;
const SEGMENT: u32 = 64;
const CHECKPOINT_BLOCKS: u32 = SEGMENT / 2;
/// Kept free for cleaning and checkpoints.
const RESERVE: u32 = 4 * SEGMENT;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Otherwise it reads and writes what it moves.
    pub cleans_by_remap: bool,
    /// Otherwise an fsync also writes the leaves that have changed.
    pub syncs_by_file_map: bool,
}

pub struct FileStore {
    pub host: Host,
    pub blocks_written: u64,
    options: Options,
    segments: u32,
    /// Of the last checkpoint.
    version: u32,
    roots: BTreeMap<u32, Node>,
    /// By inode, and position in its root.
    leaves: BTreeMap<(u32, u32), Node>,
    /// By inode and offset.
    unsynced: BTreeMap<(u32, u32), Box<Block>>,
    /// The next block to append. At the start of a segment it is in none.
    head: Lba,
    free: Vec<u32>,
    /// Where the next leaf that an fsync writes will go. Each names the place of the one after it.
    chain: Lba,
}

impl FileStore {
    /// It is durable after an fsync. A file has up to a million blocks.
    pub fn write(&mut self, inode: u32, offset: u32, data: &Block) {
        assert!(inode < FILES && (offset as usize) < FANOUT * FANOUT);
        self.unsynced.insert((inode, offset), Box::new(*data));
    }

    pub fn read(&mut self, inode: u32, offset: u32) -> Result<Vec<u8>, Error> {
        let leaf = self.leaves.get(&(inode, offset / FANOUT as u32));
        match (
            self.unsynced.get(&(inode, offset)),
            leaf.map_or(0, |it| it.pointers[offset as usize % FANOUT]),
        ) {
            (Some(data), _) => Ok(data.to_vec()),
            (None, 0) => Ok(vec![0; size_of::<Block>()]),
            (None, lba) => Ok(self.host.read(lba.into(), 1)?.data),
        }
    }

    pub fn fsync(&mut self, inode: u32) -> Result<(), Error> {
        let of_file = (inode, 0)..(inode + 1, 0);
        while let Some((&(_, first), _)) = self.unsynced.range(of_file.clone()).next() {
            self.make_room()?;
            let run = (first..).map_while(|it| self.unsynced.get(&(inode, it)));
            let room = SEGMENT - self.head % SEGMENT;
            let data = Vec::from_iter(run.take(room as usize).flat_map(|it| it.iter().copied()));
            let count = (data.len() / size_of::<Block>()) as u32;
            let lba = self.allocate(count)?;
            self.write_data(lba, &data, inode, first)?;
            for step in 0..count {
                self.unsynced.remove(&(inode, first + step));
                self.point(inode, first + step, lba + step);
            }
        }
        match self.options.syncs_by_file_map {
            true => Ok(()),
            false => self.chain_leaves(inode),
        }
    }

    fn write_data(&mut self, lba: Lba, data: &[u8], inode: u32, offset: u32) -> Result<(), Error> {
        if self.options.syncs_by_file_map {
            match self.put(&Command::file_write(lba.into(), data, inode, offset), data) {
                // A checkpoint makes the map needless. This segment is the head's, so it stays ours.
                Err(error) if error.status() == Some(Status::CAPACITY_EXCEEDED) => {
                    self.store_checkpoint(&[])?
                }
                outcome => return outcome,
            }
            return self.put(&Command::file_write(lba.into(), data, inode, offset), data);
        }
        self.put(&Command::write(lba.into(), data), data)
    }

    /// Writes the file's changed leaves where recovery will look for them, and not its root.
    fn chain_leaves(&mut self, inode: u32) -> Result<(), Error> {
        // A leaf must not outlast the data that it points to.
        self.flush()?;
        for position in self.dirty_leaves().into_iter().filter(|it| it.0 == inode) {
            let next = self.allocate(1)?;
            let lba = std::mem::replace(&mut self.chain, next);
            self.store_leaf(position, lba, &[self.version, position.0, position.1, next])?;
        }
        self.flush()
    }

    /// Makes the trees durable, and frees the segments that they do not reach.
    pub fn checkpoint(&mut self) -> Result<(), Error> {
        self.store_checkpoint(&[])?;
        self.find_free(&BTreeSet::new());
        Ok(())
    }

    /// `moves` are those that the trees already show, and that are about to be made.
    fn store_checkpoint(&mut self, moves: &[Move]) -> Result<(), Error> {
        for position in self.dirty_leaves() {
            let lba = self.allocate(1)?;
            self.store_leaf(position, lba, &[])?;
        }
        for inode in Vec::from_iter(self.roots.iter().filter(|it| it.1.is_dirty).map(|it| *it.0)) {
            let (lba, root) = (self.allocate(1)?, self.roots.entry(inode).or_default());
            (root.lba, root.is_dirty) = (lba, false);
            let block = seal(&root.pointers);
            self.put(&Command::write(lba.into(), &block), &block)?;
        }
        self.flush()?;
        (self.version, self.chain) = (self.version + 1, self.allocate(1)?);
        let mut words = vec![self.version, self.chain];
        words.extend((0..FILES).map(|inode| self.roots.get(&inode).map_or(0, |it| it.lba)));
        words.extend(moves.iter().flat_map(|it| [it.from, it.to, it.count]));
        let (lba, blocks) = (self.version % 2 * CHECKPOINT_BLOCKS, seal(&words));
        self.put(&Command::write(lba.into(), &blocks), &blocks)?;
        self.flush()?;
        self.host.clear_file_map(None)
    }

    fn dirty_leaves(&self) -> Vec<(u32, u32)> {
        self.leaves
            .iter()
            .filter(|it| it.1.is_dirty)
            .map(|it| *it.0)
            .collect()
    }

    fn store_leaf(&mut self, position: (u32, u32), lba: Lba, footer: &[u32]) -> Result<(), Error> {
        let pointers = self.leaves[&position].pointers.clone();
        let block = seal(&[&pointers, footer].concat());
        self.place_leaf(
            position,
            Node {
                pointers,
                lba,
                is_dirty: false,
            },
        );
        self.put(&Command::write(lba.into(), &block), &block)
    }

    fn place_leaf(&mut self, (inode, index): (u32, u32), leaf: Node) {
        let root = self.roots.entry(inode).or_default();
        (root.pointers[index as usize], root.is_dirty) = (leaf.lba, true);
        self.leaves.insert((inode, index), leaf);
    }

    fn point(&mut self, inode: u32, offset: u32, lba: Lba) {
        let leaf = self
            .leaves
            .entry((inode, offset / FANOUT as u32))
            .or_default();
        (leaf.pointers[offset as usize % FANOUT], leaf.is_dirty) = (lba, true);
    }

    /// They must fit the head's segment.
    fn allocate(&mut self, count: u32) -> Result<Lba, Error> {
        if self.head.is_multiple_of(SEGMENT) {
            self.head = SEGMENT
                * self
                    .free
                    .pop()
                    .ok_or(Error::BadCommand("the store is full".into()))?;
        }
        self.head += count;
        Ok(self.head - count)
    }

    /// Every block that the trees reach.
    fn live(&self) -> impl Iterator<Item = Lba> {
        let nodes = self
            .roots
            .values()
            .chain(self.leaves.values())
            .map(|it| it.lba);
        let data = self
            .leaves
            .values()
            .flat_map(|it| it.pointers.iter().copied());
        nodes.chain(data).chain([self.chain]).filter(|&it| it != 0)
    }

    fn find_free(&mut self, also_used: &BTreeSet<Lba>) {
        let used = BTreeSet::from_iter(
            self.live()
                .chain(also_used.iter().copied())
                .map(|it| it / SEGMENT),
        );
        self.free = (1..self.segments)
            .rev()
            .filter(|it| !used.contains(it))
            .collect();
    }

    fn put(&mut self, command: &Command<'_>, data: &[u8]) -> Result<(), Error> {
        self.host.execute(command)?.success()?;
        self.blocks_written += (data.len() / size_of::<Block>()) as u64;
        Ok(())
    }

    fn flush(&mut self) -> Result<(), Error> {
        const FLUSH: u8 = 0;
        self.put(&Command::io(FLUSH), &[])
    }
}
