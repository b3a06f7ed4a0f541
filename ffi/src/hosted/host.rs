//! Passes the index's reads and writes to C.

use std::ffi::c_void;
use std::ops::Range;
use std::sync::Arc;

use chainleaf_vectorindex::{Host, HostFuture, HostSnapshot};

use super::reply::{Answer, Reply};
use crate::arguments::{Context, OwnedContext, Slice, required};
use crate::status::Result;

/// An ordered map of byte strings that you implement, in which one index stores its data. Keys have
/// at most 64 bytes.
///
/// Any thread may call these callbacks, and several may run at once. `read`, `scan` and `write`
/// each receive a reply, which the host must finish, immediately or later, on any thread. Their
/// other arguments stay valid until then.
#[repr(C)]
pub struct HostCallbacks {
    struct_size: usize,
    /// Passed to each callback.
    context: *mut c_void,
    /// Returns a token for a snapshot of the map. The snapshot must include every write whose reply
    /// is finished, and must not include only part of any write.
    snapshot: Option<unsafe extern "C" fn(context: *mut c_void) -> *mut c_void>,
    /// Called once for each snapshot, when no reply needs it.
    release_snapshot: Option<unsafe extern "C" fn(context: *mut c_void, snapshot: *mut c_void)>,
    /// Looks up `keys` in the snapshot, and answers with chainleaf_reply_values() for those that
    /// exist.
    read: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            snapshot: *mut c_void,
            keys: *const Slice,
            count: usize,
            reply: *mut Reply,
        ),
    >,
    /// Answers with chainleaf_reply_entries() for the first keys from `start` to before `end`. It
    /// may return fewer than `limit` entries, but must return at least one unless the range is
    /// empty.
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
    /// Atomically sets each key to its value, or deletes the key if the value's `data` is null.
    /// Only one write is in progress at a time. `token` comes from the chainleaf_vectors that
    /// caused the write, and is 0 for the index's background work. A crash may lose the latest
    /// writes, but the host must not keep a write that came after a lost one.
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
    /// Called once, after all other callbacks, even if opening the index fails. It may be null.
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
                // SAFETY: as in `read`. The reply keeps both slices, for the start and the end.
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
