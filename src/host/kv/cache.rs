//! The values that were used last, up to a number of bytes.

use lru::LruCache;

use crate::store::keys::Key;

/// A namespace and a key.
pub type Name = (u32, Key);

/// A key that is known to be absent has `None`.
pub struct Cache {
    values: LruCache<Name, Option<Vec<u8>>>,
    bytes: usize,
    limit: usize,
}

fn weight(name: &Name, value: &Option<Vec<u8>>) -> usize {
    name.1.bytes().len() + value.as_ref().map_or(0, Vec::len)
}

impl Cache {
    pub fn new(limit: usize) -> Self {
        Self {
            values: LruCache::unbounded(),
            bytes: 0,
            limit,
        }
    }

    pub fn get(&mut self, name: &Name) -> Option<Option<Vec<u8>>> {
        self.values.get(name).cloned()
    }

    pub fn remove(&mut self, name: &Name) {
        self.bytes -= self.values.pop(name).map_or(0, |it| weight(name, &it));
    }

    pub fn insert(&mut self, name: Name, value: Option<Vec<u8>>) {
        self.remove(&name);
        self.bytes += weight(&name, &value);
        self.values.put(name, value);
        while self.bytes > self.limit
            && let Some((name, value)) = self.values.pop_lru()
        {
            self.bytes -= weight(&name, &value);
        }
    }
}
