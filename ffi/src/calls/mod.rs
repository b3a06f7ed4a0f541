//! Asynchronous calls, which return immediately and report their result to a callback.

pub mod mailbox;
pub mod pool;
mod task;

use std::ffi::{c_char, c_void};
use std::sync::Arc;
use std::task::Poll;

use self::task::Task;
use crate::arguments::{Context, required};
use crate::buffer::Buffer;
use crate::documents::hits::Hits;
use crate::status::{Failure, Result, Status, catch, free, guard};

/// An operation that a chainleaf_call_* function has prepared. It has its own copy of the arguments,
/// and its own references to the handles.
pub struct Call(Arc<Task<Result<Product>>>);

/// The result of a call. It is valid until the callback returns. The callback takes ownership of
/// `buffer` and `hits`, which must be freed.
#[repr(C)]
pub struct Outcome {
    status: Status,
    /// The error message, or "" on success.
    message: *const c_char,
    buffer: *mut Buffer,
    hits: *mut Hits,
    /// After a failure, what chainleaf_last_error_was_applied() would say.
    was_applied: bool,
}

#[derive(Default)]
pub struct Product {
    buffer: Option<Buffer>,
    hits: Option<Hits>,
}

impl From<()> for Product {
    fn from((): ()) -> Self {
        Self::default()
    }
}

impl From<Option<Buffer>> for Product {
    fn from(buffer: Option<Buffer>) -> Self {
        Self { buffer, hits: None }
    }
}

impl From<Hits> for Product {
    fn from(hits: Hits) -> Self {
        Self {
            buffer: None,
            hits: Some(hits),
        }
    }
}

impl Call {
    /// A call that can be cancelled at any await point of `work`.
    pub fn new<T: Into<Product>>(work: impl Future<Output = Result<T>> + Send + 'static) -> Self {
        let mut work = Box::pin(work);
        let caught = std::future::poll_fn(move |context| {
            let polled = catch(|| Ok(work.as_mut().poll(context)));
            polled
                .unwrap_or_else(|panic| Poll::Ready(Err(panic)))
                .map_ok(T::into)
        });
        Self(Task::new(Box::pin(caught), pool::spawn))
    }

    /// A call that can be cancelled only before it begins.
    pub fn blocking<T: Into<Product>>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Self {
        Self::new(async move { work() })
    }
}

fn hand_over<T>(value: Option<T>) -> *mut T {
    value.map_or(std::ptr::null_mut(), |value| Box::into_raw(Box::new(value)))
}

/// Starts `call`. A call can be started only once. If this function succeeds, `callback` is called
/// exactly once, possibly before this function returns. It runs on one of the library's threads, or
/// on yours if no thread can be started. The callback may use the library and free any handle, but
/// should not wait for another call. If this function fails, the callback is never called.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_call_start(
    call: *const Call,
    callback: Option<unsafe extern "C" fn(context: *mut c_void, outcome: *const Outcome)>,
    context: *mut c_void,
) -> Status {
    guard(|| {
        // SAFETY: `call` is a live handle. The callback may free it, so no reference to it is kept.
        let task = required(unsafe { call.as_ref() }, "call")?.0.clone();
        let (callback, context) = (required(callback, "callback")?, Context(context));
        let report = move |result: Option<Result<Product>>| {
            let cancelled = || Err(Failure::new(Status::Cancelled, "the call was cancelled"));
            let (failure, product) = match result.unwrap_or_else(cancelled) {
                Ok(product) => (Failure::new(Status::Ok, ""), product),
                Err(failure) => (failure, Product::default()),
            };
            let outcome = Outcome {
                status: failure.status,
                message: failure.message.as_ptr(),
                buffer: hand_over(product.buffer),
                hits: hand_over(product.hits),
                was_applied: failure.was_applied,
            };
            // SAFETY: C gave the function with this context, and the message outlives the call.
            unsafe { callback(context.get(), &raw const outcome) };
        };
        let started = task.start(Box::new(report)).then_some(());
        started.ok_or_else(|| Failure::invalid("the call has been started before"))
    })
}

/// Ends `call` with CHAINLEAF_STATUS_CANCELLED at its next cancellation point, unless it finishes
/// first. A write, or a search of a collection, cannot be cancelled once it has begun. This
/// function does not wait for the callback.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn chainleaf_call_cancel(call: *const Call) -> Status {
    guard(|| {
        // SAFETY: as for `chainleaf_call_start`.
        required(unsafe { call.as_ref() }, "call")?
            .0
            .clone()
            .cancel();
        Ok(())
    })
}

/// Frees the handle. If the call has been started, it keeps running.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_call_free(call: Option<Box<Call>>) {
    free(call);
}
