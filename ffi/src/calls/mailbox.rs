//! A one-shot channel that carries a reply from a host's thread to a future.
//!
//! The sender and the receiver share a reference count, so either can be dropped first. A reply
//! that arrives after the future was dropped is discarded. A waker is woken and dropped outside the
//! lock, since either action can run the task's own code.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use chainleaf_lss::sync::{Mutex, lock};

enum State<T> {
    Waiting(Option<Waker>),
    Answered(T),
    /// The receiver is gone.
    Closed,
}

pub struct Sender<T>(Arc<Mutex<State<T>>>);
pub struct Receiver<T>(Arc<Mutex<State<T>>>);

pub fn mailbox<T>() -> (Sender<T>, Receiver<T>) {
    let state = Arc::new(Mutex::new(State::Waiting(None)));
    (Sender(state.clone()), Receiver(state))
}

impl<T> Sender<T> {
    pub fn is_abandoned(&self) -> bool {
        matches!(*lock(&self.0), State::Closed)
    }

    pub fn send(self, answer: T) {
        let before = std::mem::replace(&mut *lock(&self.0), State::Answered(answer));
        if let State::Waiting(Some(waker)) = before {
            waker.wake();
        }
    }
}

impl<T> Future for Receiver<T> {
    type Output = T;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let waiting = State::Waiting(Some(context.waker().clone()));
        let before = std::mem::replace(&mut *lock(&self.0), waiting);
        match before {
            State::Answered(answer) => Poll::Ready(answer),
            _ => Poll::Pending,
        }
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        let _before = std::mem::replace(&mut *lock(&self.0), State::Closed);
    }
}
