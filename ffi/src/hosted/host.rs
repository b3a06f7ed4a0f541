//! Passes the index's reads and writes to C.

use std::ffi::c_void;
use std::ops::Range;
use std::sync::Arc;

use chainleaf_vectorindex::{Host, HostFuture, HostSnapshot};

use super::reply::{Answer, Reply};
use crate::arguments::{Context, OwnedContext, Slice, required};
use crate::status::Result;

/// An ordered map of byte strings, which holds the terms of one index. Keys have at most 64 bytes.
///
/// Any thread may make these calls, several at once. `read`, `scan` and `write` each get a reply,
/// which the host must finish: at once or later, on any thread. Their other arguments last until then.
#[repr(C)]
pub struct HostCallbacks {
    struct_size: usize,
    /// Passed to each callback.
    context: *mut c_void,
    /// Gives a token for the map as it is now: with every write whose reply is finished, and no part of any.
    snapshot: Option<unsafe extern "C" fn(context: *mut c_void) -> *mut c_void>,
    /// Called once for each snapshot, when no reply needs it.
    release_snapshot: Option<unsafe extern "C" fn(context: *mut c_void, snapshot: *mut c_void)>,
    /// Answers with chainleaf_reply_values() for those of `keys` that the snapshot has.
    read: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            snapshot: *mut c_void,
            keys: *const Slice,
            count: usize,
            reply: *mut Reply,
        ),
    >,
    /// Answers with chainleaf_reply_entries() for the first keys from `start` to before `end`. It may
    /// stop short of `limit`, but gives none only if there are none.
    scan: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            snapshot: *mut c_void,
            start: Slice,
            end: Slice,
            limit: usize,
            reply: *mut Reply,
        ),
    >,
    /// Sets each key to its value, or deletes it if the value's `data` is null: all of them or none.
    /// One write is under way at a time. `token` is that of the chainleaf_vectors that caused it, or
    /// 0 for the index's own work. A crash may lose writes, if it keeps none that came after a lost one.
    write: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            keys: *const Slice,
            values: *const Slice,
            count: usize,
            token: u64,
            reply: *mut Reply,
        ),
    >,
    /// Called once, after all the others, even if the open fails. It may be null.
    release: Option<unsafe extern "C" fn(context: *mut c_void)>,
}

struct Callbacks {
    context: OwnedContext,
    snapshot: unsafe extern "C" fn(*mut c_void) -> *mut c_void,
    release_snapshot: unsafe extern "C" fn(*mut c_void, *mut c_void),
    read: unsafe extern "C" fn(*mut c_void, *mut c_void, *const Slice, usize, *mut Reply),
    scan: unsafe extern "C" fn(*mut c_void, *mut c_void, Slice, Slice, usize, *mut Reply),
    write: unsafe extern "C" fn(*mut c_void, *const Slice, *const Slice, usize, u64, *mut Reply),
}

pub struct ForeignHost(Arc<Callbacks>);

struct ForeignSnapshot {
    host: Arc<Callbacks>,
    token: Context,
}

impl ForeignHost {
    pub fn new(given: &HostCallbacks) -> Result<Self> {
        Ok(Self(Arc::new(Callbacks {
            context: OwnedContext::new(given.context, given.release),
            snapshot: required(given.snapshot, "host->snapshot")?,
            release_snapshot: required(given.release_snapshot, "host->release_snapshot")?,
            read: required(given.read, "host->read")?,
            scan: required(given.scan, "host->scan")?,
            write: required(given.write, "host->write")?,
        })))
    }
}

impl Host for ForeignHost {
    fn snapshot(&self) -> Arc<dyn HostSnapshot> {
        // SAFETY: C gave the function with this context.
        let token = Context(unsafe { (self.0.snapshot)(self.0.context.get()) });
        Arc::new(ForeignSnapshot {
            host: self.0.clone(),
            token,
        })
    }

    fn write(&self, writes: Vec<(Vec<u8>, Option<Vec<u8>>)>, token: Option<u64>) -> HostFuture<()> {
        let (host, count) = (&self.0, writes.len());
        let (keys, values): (Vec<_>, Vec<_>) = writes
            .into_iter()
            .map(|(key, value)| (Some(key), value))
            .unzip();
        let arguments = keys.into_iter().chain(values).collect();
        let answer = Reply::ask(host.clone(), arguments, Answer::Nothing, |slices, reply| {
            // SAFETY: as above, and the reply keeps `2 * count` slices until C finishes it.
            unsafe {
                (host.write)(
                    host.context.get(),
                    slices,
                    slices.add(count),
                    count,
                    token.unwrap_or(0),
                    reply,
                )
            }
        });
        Box::pin(async { answer.await.map(drop) })
    }
}

impl HostSnapshot for ForeignSnapshot {
    fn read(self: Arc<Self>, keys: Vec<Vec<u8>>) -> HostFuture<Vec<Option<Vec<u8>>>> {
        let (host, count) = (&self.host, keys.len());
        let (arguments, blank) = (
            keys.into_iter().map(Some).collect(),
            Answer::Values(vec![None; count]),
        );
        let answer = Reply::ask(self.clone(), arguments, blank, |keys, reply| {
            // SAFETY: C gave the function with this context, and the reply keeps the snapshot and the keys.
            unsafe { (host.read)(host.context.get(), self.token.get(), keys, count, reply) }
        });
        Box::pin(async { answer.await.map(Answer::into_values) })
    }

    fn scan(
        self: Arc<Self>,
        range: Range<Vec<u8>>,
        limit: usize,
    ) -> HostFuture<Vec<(Vec<u8>, Vec<u8>)>> {
        let (host, arguments) = (&self.host, vec![Some(range.start), Some(range.end)]);
        let answer = Reply::ask(
            self.clone(),
            arguments,
            Answer::Entries(Vec::new()),
            |ends, reply| {
                // SAFETY: as for a read. There are two slices.
                unsafe {
                    (host.scan)(
                        host.context.get(),
                        self.token.get(),
                        ends.read(),
                        ends.add(1).read(),
                        limit,
                        reply,
                    )
                }
            },
        );
        Box::pin(async { answer.await.map(Answer::into_entries) })
    }
}

impl Drop for ForeignSnapshot {
    fn drop(&mut self) {
        // SAFETY: C gave the function with this context, and this is the token's last use.
        unsafe { (self.host.release_snapshot)(self.host.context.get(), self.token.get()) }
    }
}
