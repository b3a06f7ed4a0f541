//! Charges requests, and holds a collection to a rate of request units.
//!
//! An operation's cost is not known until it ends. So any operation may start while the collection
//! is not in debt, and the debt that it leaves determines when the next one can start.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::span::EnteredSpan;

use crate::{Error, Result, Stats};

const RATE_MIN: f64 = 0.001;

#[derive(Default)]
pub(crate) struct Budget {
    /// Whether there is a limit. It avoids taking the lock when there is none.
    limited: AtomicBool,
    account: Mutex<Option<Account>>,
}

struct Account {
    units_per_second: f64,
    /// At most one second's worth.
    balance: f64,
    as_of: Instant,
}

impl Account {
    fn new(units_per_second: f64, now: Instant) -> Self {
        Self {
            units_per_second,
            balance: units_per_second,
            as_of: now,
        }
    }

    /// Deducts `units`, and returns how long it will take to pay off any debt.
    fn spend(&mut self, units: f64, now: Instant) -> Duration {
        let earned =
            now.saturating_duration_since(self.as_of).as_secs_f64() * self.units_per_second;
        self.balance = (self.balance + earned).min(self.units_per_second) - units;
        self.as_of = now;
        let seconds = (-self.balance / self.units_per_second).max(0.0);
        Duration::from_micros((seconds * 1e6).ceil() as u64)
    }
}

/// One request in progress. Its work is charged when this is dropped, so a failed request pays too.
pub(crate) struct Metered<'a> {
    budget: &'a Budget,
    span: EnteredSpan,
    pub stats: Stats,
}

impl Drop for Metered<'_> {
    fn drop(&mut self) {
        self.span.record("request_units", self.stats.request_units);
        self.budget.charge(self.stats.request_units);
    }
}

impl Budget {
    pub fn set(&self, units_per_second: Option<f64>) {
        let mut account = self.account.lock();
        *account = units_per_second.map(|rate| Account::new(rate.max(RATE_MIN), Instant::now()));
        self.limited.store(account.is_some(), Relaxed);
    }

    /// Fails if the collection is in debt.
    pub fn admit(&self) -> Result<()> {
        match self.charge(0.0) {
            Duration::ZERO => Ok(()),
            retry_after => Err(Error::Throttled { retry_after }),
        }
    }

    pub fn begin(&self, collection: &str, operation: &'static str) -> Metered<'_> {
        let request_units = tracing::field::Empty;
        let span = tracing::debug_span!("request", collection, operation, request_units);
        Metered {
            budget: self,
            span: span.entered(),
            stats: Stats::default(),
        }
    }

    /// Takes `units`, and says how long it is until another operation can start.
    fn charge(&self, units: f64) -> Duration {
        let spend = || {
            self.account
                .lock()
                .as_mut()
                .map(|account| account.spend(units, Instant::now()))
        };
        self.limited
            .load(Relaxed)
            .then(spend)
            .flatten()
            .unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_debt_is_paid_off_at_the_rate_and_idleness_saves_one_second() {
        let start = Instant::now();
        let at = |milliseconds| start + Duration::from_millis(milliseconds);
        let mut account = Account::new(128.0, start);
        assert_eq!(account.spend(128.0, start), Duration::ZERO);
        assert_eq!(account.spend(256.0, start), Duration::from_secs(2));
        assert_eq!(account.spend(0.0, at(1500)), Duration::from_millis(500));
        assert_eq!(account.spend(0.0, at(2000)), Duration::ZERO);
        assert_eq!(account.spend(192.0, at(60_000)), Duration::from_millis(500));
    }
}
