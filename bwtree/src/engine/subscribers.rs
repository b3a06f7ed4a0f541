//! Wakes the threads and tasks that wait for a commit.
//!
//! 1. While there is no subscription, a commit pays only for one load.
//! 2. A new subscription counts itself, and then takes the log's lock. So every batch that gets its
//!    sequence number later sees the count, and the subscription waits for the earlier ones itself.
//! 3. A subscriber takes a [`Ticket`] before it looks for news. Its wait then ends at once if there has
//!    been a commit since, so no wake-up is lost.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Instant;

use chainleaf_lss::sync::relaxed::Counter;
use parking_lot::{Condvar, Mutex};

use super::Engine;
use crate::Result;

#[derive(Debug, Default)]
pub(super) struct Subscribers {
    count: Counter,
    state: Mutex<State>,
    notified: Condvar,
}

#[derive(Debug, Default)]
struct State {
    notifications: u64,
    subscriptions_made: u64,
    wakers: BTreeMap<u64, Waker>,
}

/// How many notifications there had been.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ticket(u64);

#[derive(Debug)]
pub(crate) struct Subscription {
    subscribers: Arc<Subscribers>,
    id: u64,
}

impl Subscribers {
    #[inline]
    pub fn notify(&self) {
        if self.count.get() > 0 {
            self.wake_all();
        }
    }

    #[cold]
    fn wake_all(&self) {
        let mut state = self.state.lock();
        state.notifications += 1;
        let wakers = std::mem::take(&mut state.wakers);
        drop(state);
        self.notified.notify_all();
        wakers.into_values().for_each(Waker::wake);
    }
}

impl Engine {
    pub fn subscribe(&self) -> Result<Subscription> {
        let (log, subscribers) = (self.log()?, self.subscribers.clone());
        subscribers.count.add(1);
        self.tree.watermark.wait_for(log.last());
        let mut state = self.subscribers.state.lock();
        state.subscriptions_made += 1;
        Ok(Subscription {
            subscribers,
            id: state.subscriptions_made,
        })
    }
}

impl Subscription {
    pub fn ticket(&self) -> Ticket {
        Ticket(self.subscribers.state.lock().notifications)
    }

    /// Waits for a commit after `ticket` was taken. Returns false if `deadline` comes first, or has passed.
    pub fn wait(&self, ticket: Ticket, deadline: Option<Instant>) -> bool {
        let Subscribers {
            state, notified, ..
        } = &*self.subscribers;
        let is_quiet = |state: &mut State| state.notifications == ticket.0;
        match deadline {
            Some(deadline) => {
                Instant::now() < deadline
                    && !(notified.wait_while_until(&mut state.lock(), is_quiet, deadline))
                        .timed_out()
            }
            None => {
                notified.wait_while(&mut state.lock(), is_quiet);
                true
            }
        }
    }

    pub async fn wait_async(&self, ticket: Ticket) {
        std::future::poll_fn(|context| {
            let mut state = self.subscribers.state.lock();
            if state.notifications != ticket.0 {
                return Poll::Ready(());
            }
            let replaced = state.wakers.insert(self.id, context.waker().clone());
            // A waker can own a subscription, whose drop takes the lock.
            drop((state, replaced));
            Poll::Pending
        })
        .await;
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.subscribers.count.subtract(1);
        let _dropped_after_the_lock = self.subscribers.state.lock().wakers.remove(&self.id);
    }
}
