//! An open store.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use chainleaf_bwtree::{Append, Compression, Counter, KeyspaceOptions};
use chainleaf_docstore::{self as docstore, DatabaseOptions, Linker, Policy};
use pyo3::prelude::*;

use crate::collection::Collection;
use crate::errors::{Result, invalid};
use crate::json::{self, Json};
use crate::keyspace::Keyspace;
use crate::session::{Held, Session};

#[derive(FromPyObject)]
pub struct Options {
    path: PathBuf,
    memory_bytes: u64,
    threads: Option<NonZeroUsize>,
    read_only: bool,
    create: bool,
    direct_io: bool,
    lock_timeout_ms: u64,
}

impl Options {
    pub fn open<T: Send + Sync + 'static>(
        self,
        py: Python<'_>,
        wrap: fn(docstore::Store) -> T,
    ) -> Result<Held<T>> {
        let (session, linker) = (
            Session::new()?,
            self.threads.map_or_else(Linker::default, Linker::new),
        );
        let options = DatabaseOptions::new()
            .memory_bytes(self.memory_bytes)
            .read_only(self.read_only)
            .create(self.create)
            .direct_io(self.direct_io)
            .lock_timeout(Duration::from_millis(self.lock_timeout_ms));
        py.detach(|| {
            session.hold(
                wrap(docstore::Store::new(options.open(self.path)?, linker)),
                None,
            )
        })
    }
}

/// Returns the report, or `None` if `keep_going` cancelled the salvage. `options` has the path of
/// the source.
#[pyfunction]
pub fn salvage(
    py: Python<'_>,
    options: Options,
    destination: PathBuf,
    keep_going: Py<PyAny>,
) -> Result<Option<Json>> {
    // Hold a session, so that a child forked during the salvage knows that it lacks the stores'
    // threads.
    let _session = Session::new()?;
    let linker = options.threads.map_or_else(Linker::default, Linker::new);
    let database = DatabaseOptions::new()
        .memory_bytes(options.memory_bytes)
        .direct_io(options.direct_io);
    let ask = |_| crate::session::ask(&keep_going);
    let report = py.detach(move || {
        docstore::Store::salvage_while(options.path, destination, &database, &linker, ask)
    })?;
    Ok(report.map(|report| Json(report.to_json())))
}

#[pyclass(frozen)]
pub struct Store(Held<docstore::Store>);

impl Store {
    /// Ends a collection's handles and calls `change`. It tries again if another thread has opened one meanwhile.
    fn without_handles(&self, name: &str, change: impl Fn() -> docstore::Result<()>) -> Result<()> {
        let began = Instant::now();
        loop {
            self.0.release(name);
            match change() {
                Err(docstore::Error::InUse(_)) if began.elapsed() < Duration::from_secs(10) => {
                    std::thread::yield_now();
                }
                outcome => return Ok(outcome?),
            }
        }
    }
}

#[pymethods]
impl Store {
    #[new]
    fn new(py: Python<'_>, options: Options) -> Result<Self> {
        options.open(py, |store| store).map(Self)
    }

    fn close(&self, py: Python<'_>) -> Result<()> {
        self.0.close(py, |store| Ok(store.close()?))
    }

    fn sync(&self, py: Python<'_>) -> Result<()> {
        self.0.with(py, |store| Ok(store.sync()?))
    }

    fn compact(&self, py: Python<'_>) -> Result<()> {
        self.0.with(py, |store| Ok(store.database().compact()?))
    }

    fn backup(&self, py: Python<'_>, destination: PathBuf, base: Option<PathBuf>) -> Result<()> {
        self.0.with(py, |store| match base {
            Some(base) => Ok(store.database().backup_incremental(destination, base)?),
            None => Ok(store.database().backup(destination)?),
        })
    }

    fn refresh(&self, py: Python<'_>, wait_ms: u64) -> Result<Option<Self>> {
        let newer = self.0.with(py, |store| {
            Ok(store.refresh(Duration::from_millis(wait_ms))?)
        })?;
        newer
            .map(|newer| self.0.derive(py, |_| Ok(newer)).map(Self))
            .transpose()
    }

    fn collection_names(&self, py: Python<'_>) -> Result<Vec<String>> {
        self.0.with(py, |store| Ok(store.collection_names()?))
    }

    fn drop_collection(&self, py: Python<'_>, name: &str) -> Result<()> {
        self.0.with(py, |store| {
            self.without_handles(name, || store.drop_collection(name))
        })
    }

    fn rename_collection(&self, py: Python<'_>, name: &str, new_name: &str) -> Result<()> {
        self.0.with(py, |store| {
            // A rename that is certain to fail leaves the handles open.
            store.check_new_name(new_name)?;
            if store.database().is_read_only() {
                return Err(chainleaf_bwtree::Error::ReadOnly.into());
            }
            self.without_handles(name, || store.rename_collection(name, new_name))
        })
    }

    fn is_read_only(&self, py: Python<'_>) -> Result<bool> {
        self.0.with(py, |store| Ok(store.database().is_read_only()))
    }

    #[pyo3(signature = (name, policy, create=true))]
    fn collection(
        &self,
        py: Python<'_>,
        name: &str,
        policy: Option<&Bound<'_, PyAny>>,
        create: bool,
    ) -> Result<Collection> {
        let policy = policy
            .map(|policy| json::from_python(policy, "policy"))
            .transpose()?;
        let open = |store: &docstore::Store| {
            // While this is held, the collection can be neither dropped nor renamed.
            let existing = (!create).then(|| store.collection(name)).transpose()?;
            Ok(match (policy, existing) {
                (Some(policy), _existing) => {
                    store.collection_with_policy(name, &Policy::from_json(&policy)?)?
                }
                (None, Some(existing)) => existing,
                (None, None) if store.database().is_read_only() => store.collection(name)?,
                (None, None) => store.collection_or_create(name)?,
            })
        };
        self.0
            .derive_for(py, Some(name.into()), open)
            .map(Collection)
    }

    fn keyspace(
        &self,
        py: Python<'_>,
        name: &str,
        merge: Option<&str>,
        compression: Option<&str>,
        ttl_ms: Option<u64>,
    ) -> Result<Keyspace> {
        let options = match merge {
            None => KeyspaceOptions::new(),
            Some("append") => KeyspaceOptions::new().merge_operator(Append),
            Some("counter") => KeyspaceOptions::new().merge_operator(Counter),
            Some(_) => return Err(invalid("merge must be \"append\" or \"counter\"").into()),
        };
        let options = match compression {
            None => options,
            Some("none") => options.compression(Compression::None),
            Some("lz4") => options.compression(Compression::Lz4),
            Some("zstd") => options.compression(Compression::Zstd),
            Some(_) => {
                return Err(invalid("compression must be \"none\", \"lz4\" or \"zstd\"").into());
            }
        };
        let time_to_live = ttl_ms.map(Duration::from_millis).into_iter();
        let options = time_to_live.fold(options, KeyspaceOptions::time_to_live);
        self.0
            .derive(py, |store| {
                Ok((store.database().clone(), store.keyspace(name, options)?))
            })
            .map(Keyspace)
    }
}

#[pyfunction]
pub fn ignored_policy_keys(policy: &Bound<'_, PyAny>) -> PyResult<Vec<String>> {
    Ok(Policy::ignored_keys(&json::from_python(policy, "policy")?))
}
