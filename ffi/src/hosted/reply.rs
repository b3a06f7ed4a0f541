//! A request that a host has yet to answer.
//!
//! C owns a reply from the callback until it finishes it. The reply owns everything that the callback
//! was lent, and a reference to the host. So nothing that C holds is freed under it, whatever has
//! become of the call that asked, or of the index.

use std::sync::Arc;

use chainleaf_lss::sync::{Mutex, lock};
use chainleaf_vectorindex::HostError;

use crate::arguments::{Pair, Slice, Text, array, required};
use crate::calls::mailbox::{Receiver, Sender, mailbox};
use crate::status::{Failure, Result, Status, guard};

type Answered = std::result::Result<Answer, HostError>;

/// Where a host puts its answer. If a function that is given it fails, so does the request.
pub struct Reply {
    answer: Mutex<Answered>,
    sender: Sender<Answered>,
    source: Arc<dyn Send + Sync>,
    /// The callback's arguments, and the slices of them that C has.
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
    /// Has `call` give C a slice of each of `arguments`, and a reply in which to fill in `blank`.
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

/// Answers a read's keys from number `first` on, one or many at a time, in any order. A value whose
/// `data` is null, or that is never given, means that there is no such key. The values are copied.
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
        // SAFETY: C lends that many.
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
        // SAFETY: C lends that many.
        for Pair { key, value } in unsafe { array(entries, count, "entries")? } {
            all.push((key.get("a key")?.to_vec(), value.get("a value")?.to_vec()));
        }
        Ok(())
    })
}

/// Whether nobody waits for the answer any more. The reply must be finished all the same.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_reply_is_cancelled(reply: Option<&Reply>) -> bool {
    reply.is_none_or(|reply| reply.sender.is_abandoned())
}

/// Ends the request and frees the reply, after every other use of it has returned. `error` says why
/// the request failed, or is null. This may call `release_snapshot` and `release`.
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
        // So that the one who asked holds the last reference, unless it has gone.
        drop(source);
        sender.send(answer);
        Ok(())
    })
}
