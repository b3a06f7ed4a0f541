//! Sends requests to some of a collection's partitions, and collects their responses.

use std::sync::Arc;

use super::execute::statement::QueryCache;
use super::requests::Request;
use super::sql::expr::Expr;
use crate::catalog::map::Map;
use crate::cluster::client::Client;
use crate::collection::Backend;
use crate::partition::Partition;
use crate::partition::reader::PartitionSnapshot;
use crate::{Collection, Result, Stats};

/// The partitions that a request needs.
#[derive(Clone, Copy)]
pub(crate) enum Route<'a> {
    All,
    Hash(u64),
    Hashes(&'a [u64]),
    /// The partitions that can hold a document which meets these conditions.
    Matching(&'a [Expr]),
}

/// The partitions that one operation reads. Local partitions are read from snapshots taken when
/// this was created, even if a split follows. A cluster's partitions are read as they are at each
/// request.
pub(crate) struct FanOut {
    /// The number of each partition, in order of hash.
    pub numbers: Vec<u32>,
    first_hashes: Vec<u64>,
    source: Source,
}

enum Source {
    Local(Vec<LocalPartition>),
    Remote(Arc<Client>),
}

struct LocalPartition {
    partition: Partition,
    snapshot: PartitionSnapshot,
    cache: QueryCache,
}

/// Executes each request on the partition at the given position. For a slow kind of request, the
/// partitions can run in parallel.
fn send_locally<Q: Request>(
    partitions: &mut [LocalPartition],
    requests: &[(usize, &Q)],
) -> Vec<(Result<Q::Response>, Stats)> {
    let execute = |local: &mut LocalPartition, request| {
        local
            .partition
            .execute(&local.snapshot, &mut local.cache, request)
    };
    if !Q::IS_SLOW || partitions.len() == 1 {
        return requests
            .iter()
            .map(|&(at, request)| execute(&mut partitions[at], request))
            .collect();
    }
    let pool = partitions[0].partition.state.context.search_pool.clone();
    let mut responses: Vec<_> = requests.iter().map(|_| None).collect();
    let mut jobs: Vec<_> = partitions
        .iter_mut()
        .map(|local| (local, Vec::new()))
        .collect();
    for (&(at, request), response) in requests.iter().zip(&mut responses) {
        jobs[at].1.push((request, response));
    }
    jobs.retain(|(_, requests)| !requests.is_empty());
    pool.run(&mut jobs, |(local, requests)| {
        for (request, response) in requests {
            **response = Some(execute(local, request));
        }
    });
    responses.into_iter().flatten().collect()
}

impl Collection {
    pub(crate) fn slots(&self, map: &Map, route: Route<'_>) -> Vec<usize> {
        match route {
            Route::Hash(hash) => vec![map.slot(hash)],
            Route::Hashes(hashes) => {
                map.slots(&Vec::from_iter(hashes.iter().map(|&hash| hash..=hash)))
            }
            Route::Matching(conditions) if map.partitions.len() > 1 => map.slots(
                &self
                    .open
                    .key
                    .hash_ranges(conditions, map.has_mismatched_ids),
            ),
            _ => (0..map.partitions.len()).collect(),
        }
    }

    pub(crate) fn fan_out(&self, route: Route<'_>) -> FanOut {
        let new = |map: &Map, slots: &[usize], source| {
            let entries = slots.iter().map(|&slot| map.partitions[slot]);
            let (numbers, first_hashes) = entries.map(|own| (own.number, own.first_hash)).unzip();
            FanOut {
                numbers,
                first_hashes,
                source,
            }
        };
        match &self.open.backend {
            Backend::Local(router, _) => router.with_routing(|routing| {
                let slots = self.slots(&routing.map, route);
                let partitions = slots.iter().map(|&slot| &routing.partitions[slot]);
                let locals = partitions.map(|partition| LocalPartition {
                    partition: partition.clone(),
                    snapshot: partition.snapshot(),
                    cache: QueryCache::default(),
                });
                new(&routing.map, &slots, Source::Local(locals.collect()))
            }),
            Backend::Remote(client) => {
                let slots = self.slots(&client.map, route);
                new(&client.map, &slots, Source::Remote(client.clone()))
            }
        }
    }
}

impl FanOut {
    pub fn count(&self) -> usize {
        self.numbers.len()
    }

    /// The position of the partition that owns `hash`, which must be one of these.
    pub fn position_of(&self, hash: u64) -> usize {
        self.first_hashes.partition_point(|&first| first <= hash) - 1
    }

    /// How many partitions may have to run one after another, and so share a time budget.
    pub fn sequential_partitions(&self) -> u32 {
        match &self.source {
            Source::Local(locals) => locals.len() as u32,
            Source::Remote(_) => 1,
        }
    }

    /// Whether each partition keeps its [`QueryCache`] from one request to the next.
    pub fn keeps_caches(&self) -> bool {
        matches!(self.source, Source::Local(_))
    }

    /// Sends each request to the partition at the given position in [`Self::numbers`]. Returns each
    /// response with its statistics. The statistics are also added to `total`, even if a request
    /// fails.
    pub fn send<Q: Request>(
        &mut self,
        total: &mut Stats,
        requests: &[(usize, &Q)],
    ) -> Result<Vec<(Q::Response, Stats)>> {
        let mut work = Vec::with_capacity(requests.len());
        let responses = match &mut self.source {
            Source::Local(locals) => {
                let responses = send_locally(locals, requests);
                work.extend(responses.iter().map(|&(_, stats)| stats));
                let succeed = |(response, stats): (Result<_>, _)| Ok((response?, stats));
                responses.into_iter().map(succeed).collect()
            }
            Source::Remote(client) => {
                let responses = client.send(
                    requests
                        .iter()
                        .map(|&(at, request)| (self.numbers[at], request)),
                );
                responses
                    .inspect(|responses| work.extend(responses.iter().map(|&(_, stats)| stats)))
            }
        };
        *total += work.into_iter().reduce(Stats::combine).unwrap_or_default();
        responses
    }

    /// The response of each partition.
    pub fn send_to_all<Q: Request>(
        &mut self,
        total: &mut Stats,
        request: &Q,
    ) -> Result<Vec<Q::Response>> {
        let requests: Vec<_> = (0..self.count()).map(|at| (at, request)).collect();
        Ok(self
            .send(total, &requests)?
            .into_iter()
            .map(|(response, _)| response)
            .collect())
    }
}
