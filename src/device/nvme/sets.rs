//! The namespaces as the controller sees them: each with the command set that it speaks.

use std::collections::BTreeSet;

use super::command_set::{CommandSet, Opcodes};
use super::kv::{self, KeyValue};
use super::nvm::{self, Nvm};
use super::ocssd1::Ocssd1;
use super::ocssd2::Ocssd2;
use super::spec::{CSI_KEY_VALUE, CSI_ZONED};
use super::zns::{self, Zns};
use super::{Failure, MAX_KEY_TRANSFER, MAX_TRANSFER, Request};
use crate::base::units::Nsid;
use crate::drive::{Drive, Served};
use crate::media::image::Wipe;
use crate::media::nand::View;
use crate::media::profile::Spec;
use crate::store::zones::Layout;

/// With every feature at its default.
pub fn command_set_for(drive: &Drive, served: &Served) -> Box<dyn CommandSet> {
    let (profile, partition) = (drive.nand().profile(), served.partition);
    match (served.namespace.view, profile.spec) {
        (View::OpenChannel, Spec::V1_2) => Box::new(Ocssd1::new(partition, profile)),
        (View::OpenChannel, Spec::V2_0) => Box::new(Ocssd2::new(partition)),
        (View::Zoned, _) => {
            let layout = Layout::new(drive.nand(), partition);
            Box::new(Zns::new(
                layout.expect("its store has started, and a layout never changes"),
            ))
        }
        (View::Kv, _) => Box::new(KeyValue::new(partition.nsid, drive.nand())),
        (View::Ftl, _) => Box::new(Nvm::extended(partition.nsid, profile)),
    }
}

pub struct Allocated {
    pub nsid: Nsid,
    pub is_active: bool,
    pub set: Box<dyn CommandSet>,
}

#[derive(Default)]
pub struct Sets {
    /// In the order of their numbers.
    allocated: Vec<Allocated>,
    /// Since the host last read the list of these.
    pub changed: BTreeSet<Nsid>,
    /// One has been a key-value namespace. Hosts remember the transfer limit, so it never falls.
    has_had_keys: bool,
}

impl Sets {
    /// Whether the controller says that it has a volatile cache. A drive without namespaces does,
    /// for the disks that it is about to get.
    pub fn offers_cache(drive: &Drive) -> bool {
        let served = drive.all_served();
        served.is_empty() || served.iter().any(|it| it.namespace.view == View::Ftl)
    }

    /// In bytes.
    pub fn max_transfer(&self) -> usize {
        if self.has_had_keys {
            MAX_KEY_TRANSFER
        } else {
            MAX_TRANSFER
        }
    }

    /// Takes note of the namespaces that the drive has gained, lost, attached or detached.
    pub fn follow(&mut self, drive: &Drive) {
        let mut known = std::mem::take(&mut self.allocated);
        for served in drive.all_served() {
            let (nsid, is_active) = (served.namespace.nsid, served.namespace.is_attached);
            self.has_had_keys |= served.namespace.view == View::Kv;
            if served.namespace.wipe != Some(Wipe::Delete) {
                let kept = known.iter().position(|it| it.nsid == nsid);
                let set =
                    kept.map_or_else(|| command_set_for(drive, served), |it| known.remove(it).set);
                self.allocated.push(Allocated {
                    nsid,
                    is_active,
                    set,
                });
            }
        }
    }

    pub fn reset(&mut self) {
        self.changed.clear();
        self.allocated.iter_mut().for_each(|it| it.set.reset());
    }

    pub fn all(&self) -> &[Allocated] {
        &self.allocated
    }

    pub fn allocated_mut(&mut self, nsid: Nsid) -> Option<&mut Allocated> {
        self.allocated.iter_mut().find(|it| it.nsid == nsid)
    }

    pub fn allocated(&self, nsid: Nsid) -> Option<&Allocated> {
        self.allocated.iter().find(|it| it.nsid == nsid)
    }

    #[inline]
    pub fn active(&self, nsid: Nsid) -> Result<&dyn CommandSet, Failure> {
        let found = self.allocated(nsid).filter(|it| it.is_active);
        found
            .map(|it| &*it.set)
            .ok_or_else(|| Failure::invalid_namespace(nsid))
    }

    #[inline]
    pub fn active_mut(&mut self, nsid: Nsid) -> Result<&mut dyn CommandSet, Failure> {
        match self.all_active_mut().find(|it| it.nsid == nsid) {
            Some(found) => Ok(&mut *found.set),
            None => Err(Failure::invalid_namespace(nsid)),
        }
    }

    pub fn all_active_mut(&mut self) -> impl Iterator<Item = &mut Allocated> {
        self.allocated.iter_mut().filter(|it| it.is_active)
    }

    /// The active namespace that a command names, or all of them if it names none or all.
    pub fn addressed(&self, request: Request<'_>) -> Result<Vec<Nsid>, Failure> {
        match request.named() {
            Some(nsid) => self.active(nsid).map(|_| vec![nsid]),
            None => Ok(self
                .allocated
                .iter()
                .filter(|it| it.is_active)
                .map(|it| it.nsid)
                .collect()),
        }
    }

    /// The first of those whose set `knows` the command.
    pub fn first_to_know(
        &mut self,
        request: Request<'_>,
        knows: impl Fn(&Opcodes) -> bool,
    ) -> Result<Option<&mut Allocated>, Failure> {
        let addressed = self.addressed(request)?;
        Ok(self
            .all_active_mut()
            .find(|it| addressed.contains(&it.nsid) && knows(it.set.opcodes())))
    }

    /// The commands that the controller announces for a command set.
    pub fn offered(
        &self,
        id: u8,
        has_cache: bool,
    ) -> impl Iterator<Item = &'static Opcodes> + Clone {
        let in_use = self
            .allocated
            .iter()
            .filter(move |it| it.set.identifier() == id);
        // A host reads these once, and may make a namespace later.
        let future = match id {
            CSI_KEY_VALUE => Some(&kv::OPCODES),
            CSI_ZONED => Some(&zns::OPCODES),
            _ => has_cache.then_some(&nvm::OPCODES),
        };
        in_use.map(|it| it.set.opcodes()).chain(future)
    }
}
