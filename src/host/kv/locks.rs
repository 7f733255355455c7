//! Strict two-phase locks. They are granted in the order of asking, and a deadlock ends with the
//! youngest of its transactions.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};

use crate::host::Error;
use crate::host::port::Port;

/// A namespace, and a record or a group of records in it.
pub type LockId = (u32, u128);
/// Later transactions have greater ones.
type Age = u64;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd)]
pub enum Mode {
    Shared,
    Exclusive,
}

#[derive(Default)]
struct Table {
    /// A claim is granted once no other transaction has one ahead of it that conflicts.
    claims: HashMap<LockId, Vec<(Age, Mode)>>,
    waiting: HashMap<Age, (LockId, Mode)>,
}

impl Table {
    /// Those that a transaction waits for.
    fn blockers(&self, age: Age) -> impl Iterator<Item = Age> {
        self.waiting
            .get(&age)
            .into_iter()
            .flat_map(move |&(id, mode)| {
                let ahead = self.claims[&id]
                    .iter()
                    .take_while(move |&&it| it != (age, mode));
                let conflicts =
                    ahead.filter(move |it| it.0 != age && [it.1, mode] != [Mode::Shared; 2]);
                conflicts.map(|it| it.0)
            })
    }

    /// Whether it waits for itself by way of older transactions alone.
    fn is_victim(&self, age: Age) -> bool {
        let (mut seen, mut open) = (HashSet::new(), vec![age]);
        while let Some(next) = open.pop() {
            open.extend(
                self.blockers(next)
                    .filter(|&it| it <= age && seen.insert(it)),
            );
        }
        seen.contains(&age)
    }
}

#[derive(Default)]
pub struct Locks {
    table: RefCell<Table>,
    begun: Cell<Age>,
}

/// The locks of one transaction. Dropping it releases them.
pub struct Holder<'a> {
    locks: &'a Locks,
    port: &'a Port,
    age: Age,
    held: HashMap<LockId, Option<Mode>>,
    has_lost: bool,
}

impl Locks {
    pub fn begin<'a>(&'a self, port: &'a Port) -> Holder<'a> {
        self.begun.update(|it| it + 1);
        Holder {
            locks: self,
            port,
            age: self.begun.get(),
            held: HashMap::new(),
            has_lost: false,
        }
    }
}

impl Holder<'_> {
    /// After a deadlock it holds nothing, and gets nothing more until it is [released](Self::release).
    pub async fn lock(&mut self, id: LockId, mode: Mode) -> Result<(), Error> {
        self.check()?;
        let (age, held) = (self.age, *self.held.entry(id).or_default());
        if held >= Some(mode) {
            return Ok(());
        }
        self.claim(id, mode, held.is_some());
        let outcome = || {
            let table = self.locks.table.borrow();
            match table.blockers(age).next() {
                None => Some(true),
                Some(_) => table.is_victim(age).then_some(false),
            }
        };
        if self.port.until(outcome).await {
            self.locks.table.borrow_mut().waiting.remove(&age);
            self.held.insert(id, Some(mode));
        } else {
            self.release();
            self.has_lost = true;
        }
        self.check()
    }

    fn claim(&self, id: LockId, mode: Mode, is_upgrade: bool) {
        let mut table = self.locks.table.borrow_mut();
        let claims = table.claims.entry(id).or_default();
        // Behind a writer that waits for its shared lock, an upgrade would be a deadlock.
        let writer = claims
            .iter()
            .position(|it| is_upgrade && it.1 == Mode::Exclusive);
        claims.insert(writer.unwrap_or(claims.len()), (self.age, mode));
        table.waiting.insert(self.age, (id, mode));
        if table.blockers(self.age).next().is_some() {
            // Another may have become a victim.
            self.port.notify();
        }
    }

    /// Fails if it has lost its locks to a deadlock.
    pub fn check(&self) -> Result<(), Error> {
        if self.has_lost {
            Err(Error::Deadlock)
        } else {
            Ok(())
        }
    }

    /// It keeps its age, so a transaction that is run again and again ends up the oldest.
    pub fn release(&mut self) {
        let mut table = self.locks.table.borrow_mut();
        table.waiting.remove(&self.age);
        for (id, _) in self.held.drain() {
            let claims = table.claims.entry(id).or_default();
            claims.retain(|it| it.0 != self.age);
            match claims.is_empty() {
                true => drop(table.claims.remove(&id)),
                false => self.port.notify(),
            }
        }
        self.has_lost = false;
    }
}

impl Drop for Holder<'_> {
    fn drop(&mut self) {
        self.release();
    }
}
