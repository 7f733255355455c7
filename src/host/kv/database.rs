//! KAML's caching layer. A transaction changes private copies, and commits with one atomic Put.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt;
use std::num::NonZeroU32;

use super::cache::{Cache, Name};
use super::locks::{Holder, Locks, Mode};
use super::{Batch, Client, checked};
use crate::base::time::Time;
use crate::host::Error;

/// What a [`Database`] has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Statistics {
    /// Transactions that were committed.
    pub commits: u64,
    /// Times that one was aborted to end a deadlock.
    pub deadlocks: u64,
    /// Reads that the cache answered.
    pub hits: u64,
    /// Reads that went to the drive.
    pub misses: u64,
}

/// Serializable transactions on a drive that nothing else changes meanwhile. They are futures, and
/// only [`run`](Self::run) can drive them. After a power cut, take the client back, reset its host
/// and make a new database.
pub struct Database {
    client: Client,
    cache: RefCell<Cache>,
    locks: Locks,
    records_per_lock: NonZeroU32,
    statistics: Cell<Statistics>,
}

/// It holds its locks until it ends. Dropping it aborts it.
pub struct Transaction<'a> {
    database: &'a Database,
    locks: Holder<'a>,
    /// `None` deletes.
    changes: BTreeMap<Name, Option<Vec<u8>>>,
}

impl Database {
    /// The cache holds so many bytes of keys and values.
    pub fn new(client: Client, cache_bytes: usize) -> Self {
        Self {
            client,
            cache: Cache::new(cache_bytes).into(),
            locks: Locks::default(),
            records_per_lock: NonZeroU32::MIN,
            statistics: Cell::default(),
        }
    }

    /// Has one lock guard so many neighbouring keys, read as big-endian numbers.
    #[must_use]
    pub fn with_records_per_lock(self, records_per_lock: NonZeroU32) -> Self {
        Self {
            records_per_lock,
            ..self
        }
    }

    /// Runs tasks side by side, and returns what each gave. If the drive stops answering, this
    /// fails, and a commit that was under way is whole or absent.
    pub fn run<F: Future>(
        &self,
        tasks: impl IntoIterator<Item = F>,
    ) -> Result<Vec<F::Output>, Error> {
        self.client.port.run(tasks)
    }

    /// For a caller that commits, and deals with [`Error::Deadlock`], itself.
    pub fn begin(&self) -> Transaction<'_> {
        Transaction {
            database: self,
            locks: self.locks.begin(&self.client.port),
            changes: BTreeMap::new(),
        }
    }

    /// Runs `body` in a transaction and commits that, or aborts it if `body` fails. After a
    /// deadlock it runs `body` again.
    pub async fn transact<T>(
        &self,
        mut body: impl AsyncFnMut(&mut Transaction<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut transaction = self.begin();
        loop {
            let outcome = body(&mut transaction).await;
            if transaction.locks.check().is_ok() {
                let value = outcome?;
                return transaction.commit().await.map(|()| value);
            }
            transaction.locks.release();
            transaction.changes.clear();
        }
    }

    /// Since it was made.
    pub fn statistics(&self) -> Statistics {
        self.statistics.get()
    }

    /// By the host's clock, unless the drive is a device.
    pub fn now(&self) -> Option<Time> {
        self.client.port.with_host(|host| host.now())
    }

    /// Drops the cache.
    pub fn into_client(self) -> Client {
        self.client
    }

    fn count(&self, counter: fn(&mut Statistics) -> &mut u64) {
        let mut statistics = self.statistics.get();
        *counter(&mut statistics) += 1;
        self.statistics.set(statistics);
    }
}

impl Transaction<'_> {
    /// A key's value, with this transaction's own changes. Others may read it too meanwhile.
    pub async fn read(&mut self, namespace: u32, key: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        let name = self.lock(namespace, key, Mode::Shared).await?;
        self.value_of(name).await
    }

    /// The same for a key that is about to be changed. It keeps others out at once, which spares
    /// the deadlock of two readers that both go on to write.
    pub async fn read_for_update(
        &mut self,
        namespace: u32,
        key: &[u8],
    ) -> Result<Option<Vec<u8>>, Error> {
        let name = self.lock(namespace, key, Mode::Exclusive).await?;
        self.value_of(name).await
    }

    /// Inserts or updates.
    pub async fn write(&mut self, namespace: u32, key: &[u8], value: &[u8]) -> Result<(), Error> {
        let name = self.lock(namespace, key, Mode::Exclusive).await?;
        self.changes.insert(name, Some(value.into()));
        Ok(())
    }

    /// The key need not exist.
    pub async fn delete(&mut self, namespace: u32, key: &[u8]) -> Result<(), Error> {
        let name = self.lock(namespace, key, Mode::Exclusive).await?;
        self.changes.insert(name, None);
        Ok(())
    }

    /// The changes must fit one [`Batch`]. If the drive refuses them, nothing has changed.
    pub async fn commit(self) -> Result<(), Error> {
        self.locks.check()?;
        let (database, mut batch) = (self.database, Batch::new());
        for (name @ (namespace, key), value) in &self.changes {
            batch.add(*namespace, key.bytes(), value.as_deref())?;
            // If no answer comes, only the drive knows what the value is.
            database.cache.borrow_mut().remove(name);
        }
        database.client.send(&batch).await?;
        let mut cache = database.cache.borrow_mut();
        self.changes
            .into_iter()
            .for_each(|(name, value)| cache.insert(name, value));
        database.count(|it| &mut it.commits);
        Ok(())
    }

    async fn lock(&mut self, namespace: u32, key: &[u8], mode: Mode) -> Result<Name, Error> {
        let name = (namespace, checked(key)?);
        self.locks.check()?;
        let number = key
            .iter()
            .fold(0, |number, &byte| number << 8 | u128::from(byte));
        let group = number / u128::from(self.database.records_per_lock.get());
        let locked = self.locks.lock((namespace, group), mode).await;
        locked
            .inspect_err(|_| self.database.count(|it| &mut it.deadlocks))
            .map(|()| name)
    }

    async fn value_of(&self, name: Name) -> Result<Option<Vec<u8>>, Error> {
        let database = self.database;
        if let Some(own) = self.changes.get(&name) {
            return Ok(own.clone());
        } else if let Some(cached) = database.cache.borrow_mut().get(&name) {
            database.count(|it| &mut it.hits);
            return Ok(cached);
        }
        database.count(|it| &mut it.misses);
        let value = database.client.retrieve(name.0, name.1.bytes()).await?;
        database.cache.borrow_mut().insert(name, value.clone());
        Ok(value)
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Database")
            .field("statistics", &self.statistics()))
        .finish_non_exhaustive()
    }
}

impl fmt::Debug for Transaction<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Transaction")
            .field("changes", &self.changes.len()))
        .finish_non_exhaustive()
    }
}
