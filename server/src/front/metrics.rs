//! The server's metrics, for Prometheus. No label has a name that a user chose.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use chainleaf_docstore::Error;
use chainleaf_replica::Status;
use http::StatusCode;
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::protocol::failure::Result;
use crate::protocol::reply::Reply;
use crate::service::Service;

const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type ByOperation<M> = Family<[(&'static str, &'static str); 1], M>;

pub struct Metrics {
    requests: Family<Vec<(&'static str, String)>, Counter>,
    durations: ByOperation<Histogram>,
    request_units: ByOperation<Counter<f64, AtomicU64>>,
    connections: Gauge,
    refused_connections: Counter,
}

impl Metrics {
    pub fn new() -> Self {
        Self {
            requests: Family::default(),
            durations: Family::new_with_constructor(|| {
                Histogram::new(exponential_buckets(0.000_25, 2.0, 17))
            }),
            request_units: Family::default(),
            connections: Gauge::default(),
            refused_connections: Counter::default(),
        }
    }

    pub fn count(&self, operation: &'static str, status: u16, request_units: f64, time: Duration) {
        let labels = vec![
            ("operation", operation.to_owned()),
            ("status", status.to_string()),
        ];
        self.requests.get_or_create(&labels).inc();
        let labels = [("operation", operation)];
        self.durations
            .get_or_create(&labels)
            .observe(time.as_secs_f64());
        self.request_units
            .get_or_create(&labels)
            .inc_by(request_units);
    }

    pub fn set_connections(&self, count: usize) {
        self.connections.set(count as i64);
    }

    pub fn count_refused_connection(&self) {
        self.refused_connections.inc();
    }

    pub fn report(
        &self,
        service: &Service,
        requests_in_progress: usize,
        status: Option<Status>,
    ) -> Result<Reply> {
        let mut all = Registry::with_prefix("chainleaf");
        all.register(
            "requests",
            "Requests that have been answered",
            self.requests.clone(),
        );
        all.register(
            "request_duration_seconds",
            "From a request's headers to its response",
            self.durations.clone(),
        );
        all.register(
            "request_units",
            "The charges of requests that succeeded",
            self.request_units.clone(),
        );
        all.register("connections", "Open connections", self.connections.clone());
        all.register(
            "refused_connections",
            "Connections over the limit",
            self.refused_connections.clone(),
        );
        if let Some(status) = status {
            report_replica(&mut all, &status);
        }
        let stats = service.store().database().stats().map_err(Error::from)?;
        for (name, help, value) in [
            (
                "requests_in_progress",
                "Requests that are running or waiting",
                requests_in_progress as u64,
            ),
            (
                "cursors",
                "Queries that are open between pages",
                service.cursor_count() as u64,
            ),
            (
                "memory_limit_bytes",
                "The store's memory limit",
                stats.memory_limit_bytes,
            ),
            ("cache_bytes", "Cached pages", stats.cache_bytes),
            ("disk_bytes", "The store's files", stats.disk_bytes),
        ] {
            all.register(name, help, ConstGauge::new(value as i64));
        }
        all.register(
            "page_loads",
            "Pages read from disk",
            ConstCounter::new(stats.loads),
        );
        all.register(
            "syncs",
            "Syncs of the store's files",
            ConstCounter::new(stats.syncs),
        );
        let mut text = String::new();
        encode(&mut text, &all).expect("a string takes any write");
        Ok(Reply::text(StatusCode::OK, CONTENT_TYPE, text.into_bytes()))
    }
}

fn report_replica(all: &mut Registry, status: &Status) {
    for (name, help, value) in [
        ("replica_node", "This node's id", Some(status.id)),
        ("replica_leader", "The leader's id, or -1", status.leader),
        ("replica_term", "Raft's term", Some(status.term)),
        (
            "replica_applied_index",
            "The last entry that this node has applied, or -1",
            status.applied,
        ),
        (
            "replica_purged_index",
            "The last entry that this node has purged, or -1",
            status.purged,
        ),
    ] {
        all.register(
            name,
            help,
            ConstGauge::new(value.map_or(-1, |value| value as i64)),
        );
    }
    let lags = Family::<[(&str, u64); 1], Gauge>::default();
    for member in &status.members {
        if let Some(lag) = member.lag {
            lags.get_or_create(&[("node", member.id)]).set(lag as i64);
        }
    }
    all.register(
        "replica_lag_entries",
        "On the leader: the entries that each node has not acknowledged",
        lags,
    );
}
