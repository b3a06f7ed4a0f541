//! Waits for a future on a thread that may be running a tokio task.
//!
//! A [`Host`](crate::Host)'s futures may use tokio, and are waited for inside the linker's runtime
//! or the caller's. There, tokio expects a pending future to return to its scheduler, which a
//! blocking wait never does. An ordinary executor then hangs in two ways.
//!
//! 1. A task has a budget of 128 operations, which only the scheduler refills. Once it is spent,
//!    every lock and channel is pending. So the future is polled with no budget.
//! 2. `yield_now` leaves its waker with the scheduler, to be woken when the task returns. So inside
//!    a runtime the future is polled again at intervals, whether or not it has been woken.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tokio::runtime::Handle;

/// How often a pending future is polled inside a tokio runtime. This bounds the delay when the
/// scheduler holds the future's waker (case 2 above).
const POLL_INTERVAL: Duration = Duration::from_millis(1);

#[derive(Default)]
struct Signal {
    is_woken: Mutex<bool>,
    changed: Condvar,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        *self.is_woken.lock() = true;
        self.changed.notify_one();
    }
}

impl Signal {
    fn wait(&self) {
        let is_asleep = |is_woken: &mut bool| !*is_woken;
        let mut is_woken = self.is_woken.lock();
        if Handle::try_current().is_ok() {
            self.changed
                .wait_while_for(&mut is_woken, is_asleep, POLL_INTERVAL);
        } else {
            self.changed.wait_while(&mut is_woken, is_asleep);
        }
        *is_woken = false;
    }
}

/// Blocks this thread until `future` is ready.
pub fn block_on<F: Future>(future: F) -> F::Output {
    let mut future = pin!(tokio::task::coop::unconstrained(future));
    let signal = Arc::new(Signal::default());
    let waker = Waker::from(signal.clone());
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => signal.wait(),
        }
    }
}
