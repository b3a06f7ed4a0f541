//! A lock for group commit, whose waiters leave as soon as another thread has done their work.
//!
//! With a plain mutex, each waiter would have to take the lock to learn that its record has been
//! synced. Meanwhile the last holder could start its next sync, and keep them all waiting for that.

use std::sync::PoisonError;

use crate::sync::{Condvar, Mutex, lock};

#[derive(Debug, Default)]
pub(super) struct Turns {
    is_taken: Mutex<bool>,
    ended: Condvar,
}

/// The turn ends when this is dropped.
pub(super) struct Turn<'t>(&'t Turns);

impl Turns {
    /// Waits for the turn, or returns `None` once `is_done`. That may become true only during a turn.
    pub fn take_unless(&self, is_done: impl Fn() -> bool) -> Option<Turn<'_>> {
        if is_done() {
            return None;
        }
        let mut is_taken = lock(&self.is_taken);
        while !is_done() {
            if !std::mem::replace(&mut *is_taken, true) {
                return Some(Turn(self));
            }
            is_taken = self
                .ended
                .wait(is_taken)
                .unwrap_or_else(PoisonError::into_inner);
        }
        None
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        *lock(&self.0.is_taken) = false;
        self.0.ended.notify_all();
    }
}
