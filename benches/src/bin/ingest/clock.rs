//! Adds up the durations of the vector index's `tracing` spans.

use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

/// The categories of time. `rest` is reads of any other keyspace.
pub const PARTS: [&str; 4] = ["commit", "codes", "edges", "rest"];

static START: LazyLock<Instant> = LazyLock::new(Instant::now);
static NANOSECONDS: [AtomicU64; PARTS.len()] = [const { AtomicU64::new(0) }; PARTS.len()];

/// A span's id encodes its start time and its category, so nothing is stored or looked up.
pub struct Clock;

pub fn seconds() -> [f64; PARTS.len()] {
    NANOSECONDS
        .each_ref()
        .map(|total| total.load(Relaxed) as f64 / 1e9)
}

fn now() -> u64 {
    START.elapsed().as_nanos() as u64 + 1
}

struct Part(usize);

impl tracing::field::Visit for Part {
    fn record_str(&mut self, _: &Field, keyspace: &str) {
        self.0 = PARTS
            .iter()
            .position(|part| keyspace.ends_with(part))
            .unwrap_or(PARTS.len() - 1);
    }

    fn record_debug(&mut self, _: &Field, _: &dyn std::fmt::Debug) {}
}

impl Subscriber for Clock {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_span() && metadata.target().starts_with("chainleaf_vectorindex")
    }

    fn new_span(&self, span: &Attributes<'_>) -> Id {
        let mut part = Part(0);
        span.record(&mut part);
        Id::from_u64(now() << 2 | part.0 as u64)
    }

    fn try_close(&self, span: Id) -> bool {
        NANOSECONDS[span.into_u64() as usize & 3]
            .fetch_add(now() - (span.into_u64() >> 2), Relaxed);
        true
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn event(&self, _: &Event<'_>) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}
