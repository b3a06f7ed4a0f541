//! A request that a host has yet to answer.
//!
//! C owns a reply from the callback until it calls `chainleaf_reply_finish`. The reply owns the
//! callback's arguments and a reference to the host. So the pointers that C holds stay valid even
//! if the call is cancelled or the index is freed.

use std::sync::Arc;

use chainleaf_lss::sync::{Mutex, lock};
use chainleaf_vectorindex::HostError;

use crate::arguments::{Pair, Slice, Text, array, required};
use crate::calls::mailbox::{Receiver, Sender, mailbox};
use crate::status::{Failure, Result, Status, guard};

type Answered = std::result::Result<Answer, HostError>;

/// Collects the host's answer to one request. If a chainleaf_reply_* function fails, the request
/// fails too.
pub struct Reply {
    answer: Mutex<Answered>,
    sender: Sender<Answered>,
    source: Arc<dyn Send + Sync>,
    /// The callback's arguments, and the slices that point into them, which C is using.
    _lent: (Vec<Option<Vec<u8>>>, Vec<Slice>),
}

pub enum Answer {
    Nothing,
    Values(Vec<Option<Vec<u8>>>),
    Entries(Vec<(Vec<u8>, Vec<u8>)>),
}

impl Answer {
    pub fn into_values(self) -> Vec<Option<Vec<u8>>> {
        match self {
            Self::Values(values) => values,
            _ => Vec::new(),
        }
    }

    pub fn into_entries(self) -> Vec<(Vec<u8>, Vec<u8>)> {
        match self {
            Self::Entries(entries) => entries,
            _ => Vec::new(),
        }
    }
}

impl Reply {
    /// Makes a request. `call` passes C a slice for each of `arguments`, and a reply whose answer
    /// starts as `blank`.
    pub fn ask(
        source: Arc<dyn Send + Sync>,
        arguments: Vec<Option<Vec<u8>>>,
        blank: Answer,
        call: impl FnOnce(*const Slice, *mut Self),
    ) -> Receiver<Answered> {
        let slice = |bytes: &Option<Vec<u8>>| bytes.as_deref().map_or(Slice::NULL, Slice::lending);
        let (slices, (sender, receiver)) =
            (arguments.iter().map(slice).collect::<Vec<_>>(), mailbox());
        let first = slices.as_ptr();
        let reply = Self {
            answer: Mutex::new(Ok(blank)),
            sender,
            source,
            _lent: (arguments, slices),
        };
        call(first, Box::into_raw(Box::new(reply)));
        receiver
    }
}

fn fill(reply: Option<&Reply>, fill: impl FnOnce(&mut Answer) -> Result<()>) -> Status {
    guard(|| {
        let mut answer = lock(&required(reply, "reply")?.answer);
        let outcome = answer.as_mut().map_or(Ok(()), fill);
        outcome.inspect_err(|failure| *answer = Err(failure.message.to_string_lossy().into()))
    })
}

/// Supplies the values for a read's keys, starting at position `first`. Call it for one or many
/// keys at a time, in any order. A value whose `data` is null, or that is never supplied, means
/// that the key does not exist. The values are copied.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_reply_values(
    reply: Option<&Reply>,
    first: usize,
    values: *const Slice,
    count: usize,
) -> Status {
    fill(reply, |answer| {
        let Answer::Values(all) = answer else {
            return Err(Failure::invalid(
                "values were given for a request that is no read",
            ));
        };
        let places = all.get_mut(first..first.saturating_add(count));
        let places = places
            .ok_or_else(|| Failure::invalid("values were given beyond the last key of a read"))?;
        // SAFETY: the C caller guarantees `count` values.
        let values = unsafe { array(values, count, "values")? };
        for (place, value) in places.iter_mut().zip(values) {
            *place = value.optional("a value")?.map(<[u8]>::to_vec);
        }
        Ok(())
    })
}

/// Adds the next entries of a scan, in order of key. They are copied.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_reply_entries(
    reply: Option<&Reply>,
    entries: *const Pair,
    count: usize,
) -> Status {
    fill(reply, |answer| {
        let Answer::Entries(all) = answer else {
            return Err(Failure::invalid(
                "entries were given for a request that is no scan",
            ));
        };
        // SAFETY: the C caller guarantees `count` entries.
        for Pair { key, value } in unsafe { array(entries, count, "entries")? } {
            all.push((key.get("a key")?.to_vec(), value.get("a value")?.to_vec()));
        }
        Ok(())
    })
}

/// Whether the request has been abandoned, so that its answer is not needed. The reply must still
/// be finished.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_reply_is_cancelled(reply: Option<&Reply>) -> bool {
    reply.is_none_or(|reply| reply.sender.is_abandoned())
}

/// Completes the request and frees the reply. Call it only after every other use of the reply has
/// returned. `error` says why the request failed, or is null on success. This function may call
/// `release_snapshot` and `release`.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_reply_finish(reply: Option<Box<Reply>>, error: Text) -> Status {
    guard(|| {
        let Reply {
            answer,
            sender,
            source,
            ..
        } = *required(reply, "reply")?;
        let answer = match error.as_c_str() {
            Some(message) => Err(message.to_string_lossy().into()),
            None => std::mem::replace(&mut *lock(&answer), Ok(Answer::Nothing)),
        };
        // Drop this first, so that the requester holds the last reference, unless it was cancelled.
        drop(source);
        sender.send(answer);
        Ok(())
    })
}
