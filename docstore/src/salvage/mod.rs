//! Copies all that can be read of a damaged store to a new one.
//!
//! Only records and full vectors are copied. Ids, counts, the property index, shards, codes and graphs
//! are rebuilt by the code that serves ordinary writes, so the new store is sound whatever was lost.
//!
//! 1. The source is open read-only, and its damaged keys read as absent. The list of damaged ranges
//!    tells a key that was lost from one that never existed.
//! 2. Whatever is inferred or made up, and not read, gets a note in the report.
//! 3. Memory is bounded by the stores' limits, the report's lists of ids, and one bit for each document
//!    of the collection being copied. Larger tables go in a [scratch keyspace](scratch).

mod copy;
pub(crate) mod damage;
mod destination;
mod indexes;
mod infer;
mod report;
mod scratch;
mod source;
mod survey;
mod target;

use std::collections::BTreeMap;
use std::path::Path;

use chainleaf_bwtree::{Error as DatabaseError, StorageError};

use self::damage::KeyspaceRole;
use self::destination::Destination;
pub use self::report::{Salvaged, SalvagedCollection, SalvagedKeyspace};
use self::scratch::Scratch;
use self::survey::Survey;
use crate::catalog::Catalog;
use crate::{Contents, Database, DatabaseOptions, Error, Linker, Result, Store};

/// Why a salvage ended early.
enum Stop {
    Failed(Error),
    /// The caller asked for it.
    Abandoned,
}

impl<E: Into<Error>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

/// Counts the documents that have been copied, and asks the caller whether to go on.
struct Progress<'a> {
    documents: u64,
    keep_going: &'a mut dyn FnMut(u64) -> bool,
}

impl Progress<'_> {
    fn advance(&mut self, documents: u64) -> std::result::Result<(), Stop> {
        self.documents += documents;
        (self.keep_going)(self.documents)
            .then_some(())
            .ok_or(Stop::Abandoned)
    }
}

impl Store {
    /// Copies all that can be read of the store in `source` to a new, sound store in `destination`,
    /// rebuilds its indexes, and reports what was lost. The source is not changed.
    ///
    /// Collections keep their policies, partitions and vector indexes, and documents keep their ids,
    /// versions and order. The caller's own keyspaces are copied too. A document that has lost an
    /// indexed vector is saved with `null` in its place.
    ///
    /// Both stores are opened with `options`, so each can use its memory limit.
    ///
    /// ```
    /// use chainleaf_docstore::{DatabaseOptions, Document, Linker, Store};
    /// use chainleaf_docstore::serde_json::json;
    ///
    /// # let folder = tempfile::tempdir()?;
    /// # let (damaged, saved) = (folder.path().join("books.db"), folder.path().join("saved.db"));
    /// # let store = Store::open(&damaged)?;
    /// # store.collection_or_create("books")?.upsert([Document::new("1", json!({}))])?;
    /// # store.close()?;
    /// let report = Store::salvage(&damaged, &saved, &DatabaseOptions::new(), &Linker::default())?;
    /// for collection in &report.collections {
    ///     println!("{}: import {:?} again", collection.name, collection.lost_ids);
    /// }
    /// assert_eq!(Store::open(&saved)?.collection("books")?.count()?, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::InvalidDestination`] unless `destination` is a missing or empty directory outside the
    /// source. It also fails if the source is open for writing, is from a later release, or cannot be
    /// opened at all, and if either disk fails. It then removes what it wrote. A process that is killed
    /// leaves an incomplete store in `destination`.
    pub fn salvage(
        source: impl AsRef<Path>,
        destination: impl AsRef<Path>,
        options: &DatabaseOptions,
        linker: &Linker,
    ) -> Result<Salvaged> {
        let report = Self::salvage_while(source, destination, options, linker, |_| true)?;
        Ok(report.expect("only the callback abandons a salvage"))
    }

    /// Like [`Self::salvage`], but stops if `keep_going` returns false. The callback is called
    /// between steps with the number of documents copied so far. If it stops the salvage, this
    /// removes what it wrote and returns `None`.
    pub fn salvage_while(
        source: impl AsRef<Path>,
        destination: impl AsRef<Path>,
        options: &DatabaseOptions,
        linker: &Linker,
        mut keep_going: impl FnMut(u64) -> bool,
    ) -> Result<Option<Salvaged>> {
        let damaged = options.open_for_salvage(source.as_ref())?;
        let destination = Destination::check(destination.as_ref(), source.as_ref())?;
        let options = options.clone().read_only(false).create(true);
        let database = options.open(destination.path()).inspect_err(|error| {
            // If another handle has the lock, the files are not ours to remove.
            if !matches!(error, DatabaseError::Storage(StorageError::Locked { .. })) {
                destination.clear();
            }
        })?;
        let store = Self::new(database, linker.clone());
        let mut progress = Progress {
            documents: 0,
            keep_going: &mut keep_going,
        };
        match copy_store(&damaged, store, &mut progress) {
            Ok(report) => Ok(Some(report)),
            Err(stop) => {
                destination.clear();
                match stop {
                    Stop::Failed(error) => Err(error),
                    Stop::Abandoned => Ok(None),
                }
            }
        }
    }

    /// Fails if [`Self::salvage`] would refuse `destination`. This is for callers that salvage into
    /// a temporary directory and then rename it.
    #[doc(hidden)]
    pub fn check_salvage_destination(source: &Path, destination: &Path) -> Result<()> {
        Destination::check(destination, source).map(drop)
    }
}

/// Fills `store` from `source`, and closes it.
fn copy_store(
    source: &Database,
    store: Store,
    progress: &mut Progress<'_>,
) -> std::result::Result<Salvaged, Stop> {
    let survey = Survey::new(source)?;
    let mut report = Salvaged::default();
    for name in source.keyspace_names() {
        if KeyspaceRole::of(&name).contents == Contents::Keys {
            progress.advance(0)?;
            let keys = source.copy_keyspace(&name, store.database())?;
            report.keyspaces.push(SalvagedKeyspace { name, keys });
        }
    }

    let mut names = BTreeMap::new();
    for number in survey.collection_numbers() {
        let collection = survey.open_collection(number)?;
        let scratch = Scratch::new(store.database());
        let saved = copy::collection(collection, &store.context, &scratch, progress)?;
        scratch.remove()?;
        if let Some(preferences) = survey.preferences(&saved.name) {
            let root = store.database();
            Catalog::open_or_create(root)?.put_preferences(root, &saved.name, &preferences)?;
        }
        names.insert(number, saved.name.clone());
        report.collections.push(saved);
    }
    report.collections.sort_by(|a, b| a.name.cmp(&b.name));

    let truncated_logs = source.log_damage().into_iter();
    report.notes.extend(truncated_logs.map(|damage| {
        format!("The writes after the damage in a write-ahead log are lost: {damage}.")
    }));
    report.damage = damage::describe(source, survey.into_damage(), &names);
    store.close()?;
    Ok(report)
}
