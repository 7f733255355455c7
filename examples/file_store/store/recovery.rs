//! Mounting: the last checkpoint, and then what has been synced since.

use std::collections::{BTreeMap, BTreeSet};

use ocssd::host::{Command, Error, Host};

use super::blocks::{FANOUT, Lba, Node, unseal};
use super::{CHECKPOINT_BLOCKS, FILES, FileStore, Options, SEGMENT};

impl FileStore {
    /// On the first `blocks` of a disk that has `ftl.bam`. One without a checkpoint is a new store.
    pub fn mount(host: Host, blocks: u32, options: Options) -> Result<Self, Error> {
        let mut store = Self {
            host,
            blocks_written: 0,
            options,
            segments: blocks / SEGMENT,
            version: 0,
            roots: BTreeMap::new(),
            leaves: BTreeMap::new(),
            unsynced: BTreeMap::new(),
            head: 0,
            free: Vec::new(),
            chain: 0,
        };
        store.remount().map(|()| store)
    }

    /// Forgets all that is in memory, as after a power cut.
    pub fn remount(&mut self) -> Result<(), Error> {
        (self.roots, self.leaves, self.unsynced) = Default::default();
        (self.version, self.head, self.chain) = (0, 0, 0);
        let [first, second] =
            [0, CHECKPOINT_BLOCKS].map(|lba| self.words_at(lba, CHECKPOINT_BLOCKS));
        // Their versions come first.
        let newest = first?.max(second?).unwrap_or_default();
        if let Some((&[version, chain], rest)) = newest.split_first_chunk() {
            (self.version, self.chain) = (version, chain);
            let (roots, moves) = rest.split_at(FILES as usize);
            moves
                .as_chunks()
                .0
                .iter()
                .try_for_each(|&it| self.finish_move(it))?;
            for (inode, &lba) in (0..).zip(roots).filter(|it| *it.1 != 0) {
                self.load_tree(inode, lba)?;
            }
        }
        // Until the next checkpoint, another recovery needs all that this one does.
        let mut used = BTreeSet::from_iter(self.live());
        used.extend(newest.iter().skip(2 + FILES as usize).step_by(3));
        self.follow_chain(&mut used)?;
        for block in self.host.file_map(None)? {
            self.point(block.inode, block.offset, block.lba as Lba);
        }
        self.find_free(&used);
        self.checkpoint()
    }

    fn finish_move(&mut self, [from, to, count]: [u32; 3]) -> Result<(), Error> {
        match self
            .host
            .read(to.into(), count as usize)?
            .data
            .iter()
            .all(|&byte| byte == 0)
        {
            true => self.put(&Command::remap(from.into(), to.into(), count), &[]),
            false => Ok(()),
        }
    }

    fn load_tree(&mut self, inode: u32, lba: Lba) -> Result<(), Error> {
        let root = self.node_at(lba)?;
        for (index, &lba) in (0..).zip(&root.pointers).filter(|it| *it.1 != 0) {
            let leaf = self.node_at(lba)?;
            self.leaves.insert((inode, index), leaf);
        }
        self.roots.insert(inode, root);
        Ok(())
    }

    fn follow_chain(&mut self, used: &mut BTreeSet<Lba>) -> Result<(), Error> {
        while self.chain != 0
            && let Some(words) = self.words_at(self.chain, 1)?
            && let Some((pointers, &[version, inode, index, next])) = words.split_at_checked(FANOUT)
            && version == self.version
        {
            let lba = std::mem::replace(&mut self.chain, next);
            self.place_leaf(
                (inode, index),
                Node {
                    pointers: pointers.into(),
                    lba,
                    is_dirty: false,
                },
            );
            used.insert(lba);
        }
        Ok(())
    }

    fn node_at(&mut self, lba: Lba) -> Result<Node, Error> {
        let damaged = || Error::Unexpected(format!("the node at block {lba} is damaged"));
        let mut pointers = self
            .words_at(lba, 1)?
            .filter(|it| it.len() >= FANOUT)
            .ok_or_else(damaged)?;
        pointers.truncate(FANOUT);
        Ok(Node {
            pointers,
            lba,
            is_dirty: false,
        })
    }

    fn words_at(&mut self, lba: Lba, blocks: u32) -> Result<Option<Vec<u32>>, Error> {
        Ok(unseal(&self.host.read(lba.into(), blocks as usize)?.data))
    }
}
