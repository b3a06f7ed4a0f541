//! Lets an executor run its other tasks. It works on any executor.

use std::future::poll_fn;
use std::task::Poll;

/// Returns `Pending` once, after asking to be polled again.
pub(crate) async fn yield_now() {
    let mut has_yielded = false;
    poll_fn(|context| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
