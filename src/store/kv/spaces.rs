//! The namespaces of one store, and what their keys take up.

use std::collections::BTreeMap;

use super::index::{Entry, KeyIndex};
use super::record::Owner;
use super::usage::Usage;
use crate::base::units::Nsid;
use crate::store::keys::Key;

pub struct Space {
    pub owner: Owner,
    /// For `usage.bytes`.
    pub quota: Option<u64>,
    pub logs: u16,
    pub handle: u8,
    pub index: KeyIndex,
    pub usage: Usage,
}

#[derive(Default)]
pub struct Spaces(pub BTreeMap<Nsid, Space>);

impl Spaces {
    /// `None` if its records are dead.
    pub fn of(&mut self, owner: Owner) -> Option<&mut Space> {
        self.0.get_mut(&owner.nsid()).filter(|it| it.owner == owner)
    }

    /// Of a key that has a value, even if that is lost.
    pub fn entry(&self, nsid: Nsid, key: &Key) -> Option<&Entry> {
        self.0
            .get(&nsid)?
            .index
            .get(key)
            .filter(|it| !it.is_deleted())
    }

    pub fn usage(&self) -> Usage {
        self.0
            .values()
            .fold(Usage::default(), |sum, it| sum + it.usage)
    }
}
