//! Opening, writing and searching a hosted index.

use std::mem::MaybeUninit;
use std::sync::Arc;

use chainleaf_vectorindex::{DocumentId, HostedIndex};

use super::host::{ForeignHost, HostCallbacks};
use super::open_index::OpenIndex;
use crate::arguments::{array, give, growable, growable_with, present, required};
use crate::calls::Call;
use crate::database::linker;
use crate::documents::hits::Hits;
use crate::documents::index_options::IndexSettings;
use crate::documents::search::{SearchRequest, shard};
use crate::status::{Failure, Result, Status, free, guard};

/// A vector index whose data a host stores. Its functions block until the host replies. So a thread
/// that the host needs in order to reply must use the chainleaf_call_index_* functions instead.
pub struct IndexHandle(Arc<OpenIndex>);

#[repr(C)]
pub struct RowList {
    struct_size: usize,
    count: usize,
    /// The id of each row. Searches are fastest if the ids are small.
    rows: *const u64,
    /// `dimensions` numbers for each row, one row after another. With null and 0, the rows are deleted.
    vectors: *const f32,
    dimensions: usize,
    /// The shard that the rows are in. Each search covers one shard.
    shard: usize,
    /// Passed to the host's `write`, so that the host can commit its own changes in the same batch.
    token: u64,
}

fn index_of(handle: Option<&IndexHandle>) -> Result<&Arc<OpenIndex>> {
    Ok(&required(handle, "index")?.0)
}

/// # Safety
///
/// `host` follows the header's rule for structs that grow.
unsafe fn adopt(host: *const HostCallbacks) -> Result<ForeignHost> {
    // SAFETY: this function's contract.
    unsafe {
        growable_with(present(host, "host")?, "host", |given| {
            ForeignHost::new(&given)
        })
    }
}

/// # Safety
///
/// `list` follows the header's rules.
unsafe fn write(
    index: Option<&IndexHandle>,
    list: *const RowList,
) -> Result<impl FnOnce() -> Result<()> + use<>> {
    // SAFETY: the caller guarantees that the struct and the arrays it points to are valid.
    let (rows, vectors, list) = unsafe {
        let list = growable(present(list, "vectors")?, "vectors")?;
        let numbers = list.count.saturating_mul(list.dimensions);
        (
            array(list.rows, list.count, "rows")?.to_vec(),
            array(list.vectors, numbers, "vectors")?.to_vec(),
            list,
        )
    };
    let (index, shard, deletes) = (
        index_of(index)?.clone(),
        shard(list.shard)?,
        list.vectors.is_null(),
    );
    let RowList {
        dimensions, token, ..
    } = list;
    Ok(move || {
        let vector = |at: usize| (!deletes).then(|| &vectors[at * dimensions..][..dimensions]);
        let rows = rows
            .iter()
            .enumerate()
            .map(|(at, &row)| (shard, DocumentId(row), vector(at)));
        Ok(index.write(rows, token).map(drop)?)
    })
}

/// Creates an index in `host`, which must be empty. `threads` is how many threads build the graph;
/// 0 means one per core.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_index_create(
    host: *const HostCallbacks,
    options: *const IndexSettings,
    threads: usize,
    out: Option<&mut MaybeUninit<*mut IndexHandle>>,
) -> Status {
    // SAFETY: the header's rule for structs that grow.
    let (host, options) = unsafe { (adopt(host), growable(options, "options")) };
    give(out, || {
        Ok(IndexHandle(OpenIndex::new(HostedIndex::create(
            host?,
            options?.read()?,
            &linker(threads)?,
        )?)))
    })
}

/// Opens the index that is in `host`, which must not be open already.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_index_open(
    host: *const HostCallbacks,
    threads: usize,
    out: Option<&mut MaybeUninit<*mut IndexHandle>>,
) -> Status {
    // SAFETY: the header's rule for structs that grow.
    let host = unsafe { adopt(host) };
    give(out, || {
        Ok(IndexHandle(OpenIndex::new(HostedIndex::open(
            host?,
            &linker(threads)?,
        )?)))
    })
}

/// Returns immediately. Once no call is using the index, its background work stops after the
/// current step. The host must keep answering until its `release` is called, and only then may the
/// index be opened again.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_index_free(index: Option<Box<IndexHandle>>) {
    free(index);
}

/// Sets or deletes the vectors of rows, in one write to the host. If background work has failed,
/// this function instead returns that failure, once, and writes nothing.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_index_write(
    index: Option<&IndexHandle>,
    vectors: *const RowList,
) -> Status {
    // SAFETY: the header's rules.
    guard(|| unsafe { write(index, vectors)? }())
}

/// Prepares chainleaf_index_write(). These calls run one at a time, and occupy no thread while they
/// are queued.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_call_index_write(
    index: Option<&IndexHandle>,
    vectors: *const RowList,
    out: Option<&mut MaybeUninit<*mut Call>>,
) -> Status {
    give(out, || {
        // SAFETY: the header's rules.
        let (write, index) = (unsafe { write(index, vectors)? }, index_of(index)?.clone());
        Ok(Call::new(async move {
            let _turn = index.writing.lock().await;
            write()
        }))
    })
}

/// Finds the rows whose vectors are nearest to the search's `vector`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_index_search(
    index: Option<&IndexHandle>,
    search: *const SearchRequest,
    out: Option<&mut MaybeUninit<*mut Hits>>,
) -> Status {
    give(out, || {
        // SAFETY: the header's rules.
        chainleaf_vectorindex::block_on(
            unsafe { SearchRequest::read(search)? }.in_hosted(index_of(index)?.clone())?,
        )
    })
}

/// Prepares chainleaf_index_search(). While it waits for the host, the call occupies no thread and
/// can be cancelled. The outcome has the `hits`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_call_index_search(
    index: Option<&IndexHandle>,
    search: *const SearchRequest,
    out: Option<&mut MaybeUninit<*mut Call>>,
) -> Status {
    give(out, || {
        // SAFETY: the header's rules.
        unsafe { SearchRequest::read(search)? }
            .in_hosted(index_of(index)?.clone())
            .map(Call::new)
    })
}

/// Waits until background linking has applied every write to the graph. If that work fails, this
/// function returns the failure, and the next call retries the work.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_index_catch_up(index: Option<&IndexHandle>) -> Status {
    guard(|| Ok(index_of(index)?.catch_up()?))
}

/// Reads all of the index's data, and returns CHAINLEAF_STATUS_UNREADABLE if it is inconsistent.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_index_check(index: Option<&IndexHandle>) -> Status {
    guard(|| match index_of(index)?.check()?.problems.first() {
        Some(problem) => Err(Failure::new(Status::Unreadable, problem)),
        None => Ok(()),
    })
}
