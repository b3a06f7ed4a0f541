//! One read of a page, which any number of tasks and threads can wait for.
//!
//! The read belongs to none of its waiters, so dropping one never affects the others. The result
//! and the wakers are under one lock, so a waiter either sees the result or is woken for it.

use std::cell::Cell;
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use crate::Result;
use crate::storage::Buffer;
use crate::sync::{Mutex, lock};

thread_local! {
    static WAKING: Cell<bool> = const { Cell::new(false) };
}

/// A page's bytes, checked against their CRC.
#[derive(Clone, Debug)]
pub struct PageBytes(pub(super) Arc<Buffer>);

impl Deref for PageBytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

/// A page read that may still be in flight. As a future it works on any executor.
#[derive(Clone, Debug)]
pub struct PageRead(Arc<Mutex<State>>);

#[derive(Debug)]
enum State {
    Waiting(Vec<Waker>),
    Done(Result<PageBytes>),
}

impl PageRead {
    pub(super) fn waiting() -> Self {
        Self(Arc::new(Mutex::new(State::Waiting(Vec::new()))))
    }

    pub(super) fn done(result: Result<PageBytes>) -> Self {
        Self(Arc::new(Mutex::new(State::Done(result))))
    }

    pub(super) fn complete(&self, result: Result<PageBytes>) {
        let before = std::mem::replace(&mut *lock(&self.0), State::Done(result));
        if let State::Waiting(wakers) = before {
            let was_waking = WAKING.replace(true);
            for waker in wakers {
                // A waker is the caller's code, and other reads are waiting for this thread.
                let _reported = catch_unwind(AssertUnwindSafe(|| waker.wake()));
            }
            WAKING.set(was_waking);
        }
    }

    /// Whether this thread is inside the waker of a read. Other reads may be waiting for it.
    pub fn is_waking() -> bool {
        WAKING.get()
    }
}

impl Future for PageRead {
    type Output = Result<PageBytes>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        match &mut *lock(&self.0) {
            State::Done(result) => Poll::Ready(result.clone()),
            State::Waiting(wakers) => {
                if !wakers.iter().any(|waker| waker.will_wake(context.waker())) {
                    wakers.push(context.waker().clone());
                }
                Poll::Pending
            }
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_waker_that_panics_keeps_no_other_from_waking() {
        struct Panics;
        impl std::task::Wake for Panics {
            fn wake(self: Arc<Self>) {
                panic!("the executor has gone");
            }
        }
        let (read, wakers) = (PageRead::waiting(), [Arc::new(Panics), Arc::new(Panics)]);
        for waker in wakers.clone() {
            assert!(
                Pin::new(&mut read.clone())
                    .poll(&mut Context::from_waker(&waker.into()))
                    .is_pending()
            );
        }
        read.complete(Ok(PageBytes(Arc::new(Buffer::zeroed(3, 1)))));
        assert!(wakers.iter().all(|waker| Arc::strong_count(waker) == 1) && !PageRead::is_waking());
    }
}

#[cfg(all(test, loom))]
mod schedules {
    use super::*;

    #[test]
    fn every_waiter_on_a_shared_read_is_woken_though_another_is_cancelled() {
        loom::model(|| {
            let read = PageRead::waiting();
            let wait = |read| loom::thread::spawn(|| loom::future::block_on(read));
            let waiters = [read.clone(), read.clone()].map(wait);
            let _ = Pin::new(&mut read.clone()).poll(&mut Context::from_waker(Waker::noop()));
            read.complete(Ok(PageBytes(Arc::new(Buffer::zeroed(3, 1)))));
            for waiter in waiters {
                assert_eq!(*waiter.join().unwrap().unwrap(), [0; 3]);
            }
        });
    }
}
