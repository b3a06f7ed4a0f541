//! Transactions that run again after a conflict, and the atomic operations that are made of them.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use crate::engine::yield_now;
use crate::{Database, Entry, Error, Keyspace, Result, Transaction};

const ATTEMPTS_MAX: u32 = 100;
/// The longest pause is 2 to the power of this, in microseconds or in yields to the executor.
const PAUSE_DOUBLINGS_MAX: u32 = 14;
const YIELD_DOUBLINGS_MAX: u32 = 6;

/// A random number up to 2 to the power of `doublings`, so that rivals do not retry in step.
fn jitter(doublings: u32) -> u64 {
    RandomState::new().hash_one(doublings) % (1 << doublings)
}

/// What [`Keyspace::compare_and_swap`] returns, unless it fails.
type Swapped = std::result::Result<(), Option<Vec<u8>>>;

impl Database {
    /// Runs `work` in a transaction, and commits that. After a conflict it pauses and runs `work` again, so `work`
    /// should have no other effects. The pauses are random, and grow to 16 ms.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, Error, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// let was_new = db.transact(|transaction| {
    ///     let is_new = transaction.get(&users, "ada")?.is_none();
    ///     transaction.put(&users, "ada", "London")?;
    ///     Ok::<_, Error>(is_new)
    /// })?;
    /// assert!(was_new);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// An error of `work` discards the transaction. The errors of [`Transaction::commit`] apply too, but
    /// [`Error::Conflict`] only after 100 attempts.
    pub fn transact<T, E: From<Error>>(
        &self,
        mut work: impl FnMut(&mut Transaction) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        for attempt in 1..=ATTEMPTS_MAX {
            let mut transaction = self.transaction();
            let outcome = work(&mut transaction)?;
            match transaction.commit() {
                Err(Error::Conflict) => {}
                committed => return Ok(committed.map(|()| outcome)?),
            }
            if attempt > 1 {
                std::thread::sleep(Duration::from_micros(jitter(
                    attempt.min(PAUSE_DOUBLINGS_MAX),
                )));
            }
        }
        Err(Error::Conflict.into())
    }

    /// [`Self::transact`], without blocking. It has no timer, so it pauses by yielding to the executor.
    ///
    /// # Errors
    ///
    /// As for [`Self::transact`].
    pub async fn transact_async<T, E: From<Error>>(
        &self,
        mut work: impl AsyncFnMut(&mut Transaction) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        for attempt in 1..=ATTEMPTS_MAX {
            let mut transaction = self.transaction();
            let outcome = work(&mut transaction).await?;
            match transaction.commit_async().await {
                Err(Error::Conflict) => {}
                committed => return Ok(committed.map(|()| outcome)?),
            }
            for _ in 0..jitter(attempt.min(YIELD_DOUBLINGS_MAX)) {
                yield_now().await;
            }
        }
        Err(Error::Conflict.into())
    }
}

impl Keyspace {
    /// Sets `key` to `new` if its value is `expected`, where `None` means that the key is absent.
    /// Otherwise it changes nothing, and returns the value that it found as the inner error.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// # let users = db.keyspace("users", KeyspaceOptions::new())?;
    /// assert_eq!(users.compare_and_swap("ada", None, Some(b"London"))?, Ok(()));
    /// let refused = users.compare_and_swap("ada", None, Some(b"Paris"))?;
    /// assert_eq!(refused, Err(Some(b"London".to_vec())));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`Self::get`] and [`Self::put`]. It retries after a conflict, and so never returns
    /// [`Error::Conflict`].
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<Swapped> {
        self.transact_until_done(|transaction| {
            let found = transaction.get(self, &key)?;
            self.swap(transaction, key.as_ref(), found, expected, new)
        })
    }

    /// [`Self::compare_and_swap`], without blocking. If the future is dropped, the swap may or may not happen.
    ///
    /// # Errors
    ///
    /// As for [`Self::compare_and_swap`].
    pub async fn compare_and_swap_async(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<Swapped> {
        loop {
            let mut transaction = self.database().transaction();
            let found = transaction.get_async(self, key.as_ref()).await?;
            let swapped = self.swap(&mut transaction, key.as_ref(), found, expected, new)?;
            match transaction.commit_async().await {
                Err(Error::Conflict) => {}
                committed => return committed.map(|()| swapped),
            }
        }
    }

    fn swap(
        &self,
        transaction: &mut Transaction,
        key: &[u8],
        found: Option<Vec<u8>>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<Swapped> {
        match new {
            _ if found.as_deref() != expected => Ok(Err(found)),
            Some(value) => transaction.put(self, key, value).map(Ok),
            None => transaction.delete(self, key).map(Ok),
        }
    }

    /// Removes the entry with the least key, and returns it. No two callers get the same entry.
    ///
    /// ```
    /// # use chainleaf_bwtree::{Database, KeyspaceOptions};
    /// # let folder = tempfile::tempdir()?;
    /// # let db = Database::open(folder.path())?;
    /// let jobs = db.keyspace("jobs", KeyspaceOptions::new())?;
    /// jobs.put("1", "send the report")?;
    /// assert_eq!(jobs.pop_first()?.unwrap().value(), b"send the report");
    /// assert!(jobs.pop_first()?.is_none());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`Self::compare_and_swap`].
    pub fn pop_first(&self) -> Result<Option<Entry>> {
        self.transact_until_done(|transaction| {
            let first = transaction.prefix(self, []).next().transpose()?;
            if let Some(entry) = &first {
                transaction.delete(self, entry.key())?;
            }
            Ok(first)
        })
    }

    fn transact_until_done<T>(
        &self,
        mut work: impl FnMut(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        loop {
            match self.database().transact(&mut work) {
                Err(Error::Conflict) => {}
                outcome => return outcome,
            }
        }
    }
}
