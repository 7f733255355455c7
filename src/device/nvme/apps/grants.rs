//! Direct-IO: the extents that a submission queue may reach, once it has been given any.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::base::units::{Extent, Nsid};
use crate::device::nvme::Failure;
use crate::device::nvme::io_command::IoCommand;
use crate::device::nvme::spec::Status;
use crate::device::nvme::spec::willow::{MAY_READ, MAY_WRITE};

/// For each queue, as in Willow's table.
const MAX_GRANTS: usize = 768;

#[derive(Clone)]
struct Grant {
    nsid: Nsid,
    blocks: Range<u64>,
    rights: u16,
}

/// By queue: in order, and apart from each other.
#[derive(Default)]
pub struct Grants(BTreeMap<u16, Vec<Grant>>);

impl Grants {
    /// The blocks have exactly these rights from now on.
    pub fn set(
        &mut self,
        sq: u16,
        nsid: Nsid,
        blocks: Range<u64>,
        rights: u16,
    ) -> Result<(), Failure> {
        let mut after = Vec::new();
        for old in self.0.get(&sq).into_iter().flatten() {
            let Range { start, end } = old.blocks;
            let left = match old.nsid == nsid {
                true => [start..end.min(blocks.start), start.max(blocks.end)..end],
                false => [start..end, 0..0],
            };
            after.extend(left.map(|blocks| Grant { blocks, ..*old }));
        }
        after.push(Grant {
            nsid,
            blocks,
            rights,
        });
        after.retain(|it| it.rights != 0 && !it.blocks.is_empty());
        after.sort_unstable_by_key(|it| (it.nsid, it.blocks.start));
        after.dedup_by(|next, kept| {
            let joins = (next.nsid, next.rights, next.blocks.start)
                == (kept.nsid, kept.rights, kept.blocks.end);
            if joins {
                kept.blocks.end = next.blocks.end;
            }
            joins
        });
        if after.len() > MAX_GRANTS {
            let cause = format_args!("a queue has at most {MAX_GRANTS} extents; take some back");
            return Err(Failure::new(Status::TABLE_FULL, cause));
        }
        self.0.insert(sq, after);
        Ok(())
    }

    /// A new queue of this number is the kernel's.
    pub fn forget(&mut self, sq: u16) {
        self.0.remove(&sq);
    }

    pub fn check(&self, sq: u16, nsid: Nsid, extent: Extent, rights: u16) -> Result<(), Failure> {
        let (Some(grants), mut rest) = (self.0.get(&sq), extent.blocks()) else {
            return Ok(());
        };
        for grant in grants
            .iter()
            .filter(|it| it.nsid == nsid && it.rights & rights == rights)
        {
            if grant.blocks.contains(&rest.start) {
                rest.start = grant.blocks.end;
            }
        }
        if rest.is_empty() {
            return Ok(());
        }
        let verb = if rights & MAY_WRITE != 0 {
            "change"
        } else {
            "read"
        };
        let cause = format_args!("queue {sq} has no grant to {verb} this block");
        Err(Failure::new(Status::ACCESS_DENIED, cause).at(rest.start))
    }

    /// A call is checked as its app reaches for blocks.
    #[inline]
    pub fn check_command(&self, sq: u16, nsid: Nsid, command: &IoCommand) -> Result<(), Failure> {
        use IoCommand::*;
        if !self.0.contains_key(&sq) {
            return Ok(());
        }
        let all = |extents: &[Extent], rights| {
            extents
                .iter()
                .try_for_each(|&it| self.check(sq, nsid, it, rights))
        };
        match *command {
            Flush | NoOperation | Call(_) => Ok(()),
            Read(extent, _) | Compare(extent, _) | Verify(extent, _) => all(&[extent], MAY_READ),
            Write(extent, _)
            | WriteZeroes(extent, _)
            | WriteUncorrectable(extent)
            | FileWrite { extent, .. } => all(&[extent], MAY_WRITE),
            Deallocate(ref extents) => all(extents, MAY_WRITE),
            Copy { ref from, to, .. } => all(from, MAY_READ).and(all(&[to], MAY_WRITE)),
            Remap { from, to } => all(&[from], MAY_READ | MAY_WRITE).and(all(&[to], MAY_WRITE)),
            _ => {
                let cause = format_args!(
                    "queue {sq} has grants, and this command is not confined to blocks"
                );
                Err(Failure::new(Status::ACCESS_DENIED, cause))
            }
        }
    }
}
