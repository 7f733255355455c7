//! One namespace's keys, in order, and where each one's newest record is. Entries lie in sorted runs
//! with little room to spare, since a tree of single entries would be half empty.

use std::collections::BTreeMap;

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::record::Content;
use crate::store::keys::Key;
use crate::store::log::records::BODY_BYTES;

const MAX_RUN: usize = 128;
const MIN_RUN: usize = MAX_RUN / 4;
const GROWTH: usize = 8;

/// A snapshot holds these as they are.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Entry {
    pub key: Key,
    pub content: Content,
    pub page: U32,
    pub offset: U16,
    pub first_blob: U32,
    /// The key's older values that pages still hold. A deletion is kept while there are any.
    pub shadowed: U32,
}

impl Entry {
    pub fn is_deleted(&self) -> bool {
        self.content == Content::DELETED
    }

    pub fn is_at(&self, page: u32, offset: usize) -> bool {
        (self.page.get(), usize::from(self.offset.get())) == (page, offset)
    }

    /// In its page.
    pub fn tail_start(&self) -> usize {
        usize::from(self.offset.get()) + self.content.head_bytes(&self.key)
    }

    /// The bytes of its tail that are in another page.
    pub fn spilt_bytes(&self) -> usize {
        (self.tail_start() + self.content.tail_bytes()).saturating_sub(BODY_BYTES)
    }
}

/// Each run is under a key that none of its own is below.
#[derive(Default)]
pub struct KeyIndex(BTreeMap<Key, Vec<Entry>>);

fn search(run: &[Entry], key: &Key) -> Result<usize, usize> {
    run.binary_search_by(|entry| entry.key.cmp(key))
}

impl KeyIndex {
    pub fn get(&self, key: &Key) -> Option<&Entry> {
        let (_, run) = self.0.range(..=key).next_back()?;
        run.get(search(run, key).ok()?)
    }

    pub fn get_mut(&mut self, key: &Key) -> Option<&mut Entry> {
        let (_, run) = self.0.range_mut(..=key).next_back()?;
        search(run, key).ok().map(|position| &mut run[position])
    }

    /// Makes it the key's newest record, and returns the one that was.
    pub fn supersede(&mut self, mut entry: Entry) -> Option<Entry> {
        let Some((_, run)) = self.0.range_mut(..=entry.key).next_back() else {
            self.0.insert(Key::default(), vec![entry]);
            return None;
        };
        let position = match search(run, &entry.key) {
            Ok(position) => {
                let older = run[position];
                let shadowed = older
                    .shadowed
                    .get()
                    .saturating_add((!older.is_deleted()).into());
                entry.shadowed.set(shadowed);
                run[position] = entry;
                return Some(older);
            }
            Err(position) => position,
        };
        if run.len() == run.capacity() {
            run.reserve_exact(GROWTH);
        }
        run.insert(position, entry);
        if run.len() > MAX_RUN {
            let upper = run.split_off(run.len() / 2);
            run.shrink_to_fit();
            self.0.insert(upper[0].key, upper);
        }
        None
    }

    pub fn remove(&mut self, key: &Key) -> Option<Entry> {
        let mut runs = self.0.range_mut(..=key);
        let (&bound, run) = runs.next_back()?;
        let entry = run.remove(search(run, key).ok()?);
        if run.len() < MIN_RUN
            && let Some((_, before)) = runs.next_back().filter(|it| it.1.len() <= MAX_RUN)
        {
            before.reserve_exact(run.len());
            before.append(run);
            self.0.remove(&bound);
        } else if run.capacity() > run.len() + GROWTH {
            run.shrink_to_fit();
        }
        Some(entry)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.0.values().flatten()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Entry> {
        self.0.values_mut().flatten()
    }

    /// Those that are not below `first`.
    pub fn starting_at(&self, first: Key) -> impl Iterator<Item = &Entry> {
        let bound = self.0.range(..=first).next_back().map_or(first, |it| *it.0);
        let entries = self.0.range(bound..).flat_map(|(_, run)| run);
        entries.skip_while(move |entry| entry.key < first)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use zerocopy::FromZeros;

    use super::*;
    use crate::base::chance::{Draw, Topic};

    #[test]
    fn it_holds_what_a_set_would_while_it_grows_and_shrinks() {
        let (mut index, mut set) = (KeyIndex::default(), BTreeSet::new());
        for step in 0..40_000 {
            let draw = |what, limit| Draw::new(0, Topic::Speed, &[step, what]).below(limit);
            let key = Key::new(draw(0, 5000).to_string().as_bytes()).unwrap();
            if draw(1, 10) < [9, 1][(step / 10_000 % 2) as usize] {
                let entry = Entry {
                    key,
                    ..Entry::new_zeroed()
                };
                assert_eq!(index.supersede(entry).is_none(), set.insert(key));
            } else {
                assert_eq!(index.remove(&key).is_some(), set.remove(&key));
            }
            let keys = index.starting_at(key).map(|it| &it.key);
            assert!(keys.take(3).eq(set.range(key..).take(3)));
        }
        assert!(index.iter().map(|it| &it.key).eq(&set));
        assert!(index.0.len() <= 2 * set.len() / MIN_RUN);
    }
}
