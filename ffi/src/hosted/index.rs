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

/// A vector index whose terms a host keeps. Its functions wait for the host's replies, so a thread that
/// the host needs for those must use the chainleaf_call_index_* ones.
pub struct IndexHandle(Arc<OpenIndex>);

#[repr(C)]
pub struct RowList {
    struct_size: usize,
    count: usize,
    /// The number of each row. Searches are fastest if the numbers are small.
    rows: *const u64,
    /// `dimensions` numbers for each row, one row after another. With null and 0, the rows are deleted.
    vectors: *const f32,
    dimensions: usize,
    /// The part of the index that they are in. A search sees one.
    shard: usize,
    /// Passed to the host's `write`, so that it can commit changes of its own with the terms.
    token: u64,
}

fn index_of(handle: Option<&IndexHandle>) -> Result<&Arc<OpenIndex>> {
    Ok(&required(handle, "index")?.0)
}

/// # Safety
///
/// `host` follows the header's rule for structs that grow.
unsafe fn adopt(host: *const HostCallbacks) -> Result<ForeignHost> {
    // SAFETY: the caller vouches for it.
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
    // SAFETY: the caller vouches for the struct, and for the arrays that its fields describe.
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

/// Makes an index in `host`, which must be empty. `threads` build its graph; 0 is one for each core.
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

/// Returns at once. The background work stops after the step under way, once no call holds the index.
/// The host must go on answering until its `release` is called, and only then may the index be opened again.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_index_free(index: Option<Box<IndexHandle>>) {
    free(index);
}

/// Sets or deletes the vectors of rows, in one write of the host's. If background work has failed, that
/// failure is returned instead, once, and nothing is written.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_index_write(
    index: Option<&IndexHandle>,
    vectors: *const RowList,
) -> Status {
    // SAFETY: the header's rules.
    guard(|| unsafe { write(index, vectors)? }())
}

/// Prepares chainleaf_index_write(). Such calls take turns, and hold no thread until theirs.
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

/// Finds the rows whose vectors are nearest to the search's.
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

/// Prepares chainleaf_index_search(). It holds no thread while it waits for the host, and can be
/// cancelled then. The outcome has the `hits`.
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

/// Returns when the graph has caught up with the writes, or with a failure of that work, which the
/// next call retries.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_index_catch_up(index: Option<&IndexHandle>) -> Status {
    guard(|| Ok(index_of(index)?.catch_up()?))
}

/// Reads every term. If they contradict each other, it is CHAINLEAF_STATUS_UNREADABLE.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_index_check(index: Option<&IndexHandle>) -> Status {
    guard(|| match index_of(index)?.check()?.problems.first() {
        Some(problem) => Err(Failure::new(Status::Unreadable, problem)),
        None => Ok(()),
    })
}
