//! A collection whose partitions are open in other processes.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::protocol::{Body, CollectionInfo, Message, Messages, Transport, Work};
use super::wire;
use crate::catalog::map::Map;
use crate::catalog::partition_key::PartitionKey;
use crate::collection::Backend;
use crate::document::detached::DetachedPaths;
use crate::document::path::Path;
use crate::partition::counts::Counts;
use crate::partition::ordinals::OrdinalPlan;
use crate::query::requests::{Indexes, Request};
use crate::write::change::{Change, sort_by_partition};
use crate::{Collection, Document, Error, Filter, Operation, Result, Stats, Written};

pub(crate) struct Client {
    name: String,
    pub map: Map,
    pub detached_paths: Arc<DetachedPaths>,
    /// Greater than every ordinal that this client knows of, and than every ordinal assigned under
    /// an earlier map.
    next_ordinal: Mutex<u64>,
    transport: Box<dyn Transport>,
}

impl Collection {
    /// Connects to a cluster's collection, and fetches the partitions' indexes and counts.
    pub(crate) fn connect(
        CollectionInfo {
            name,
            key,
            map,
            preferences,
        }: CollectionInfo,
        transport: Box<dyn Transport>,
    ) -> Result<Self> {
        let mut client = Client {
            name: name.clone(),
            map,
            detached_paths: Arc::default(),
            next_ordinal: Mutex::default(),
            transport,
        };
        let first = [(client.map.partitions[0].number, &Indexes)];
        let mut paths = DetachedPaths::default();
        for index in client
            .send(first.into_iter())?
            .into_iter()
            .flat_map(|(indexes, _)| indexes)
        {
            paths.add(Path::parse(&index.path)?, index.options);
        }
        client.detached_paths = Arc::new(paths);
        let collection = Self::new(&name, key, preferences, Backend::Remote(Arc::new(client)));
        collection.count().map(|_| collection)
    }

    /// What a process with no transport needs to make the messages of an upsert.
    pub(crate) fn routing_state(&self) -> Result<RoutingState> {
        match &self.open.backend {
            Backend::Remote(remote) => Ok(remote.routing_state(self.open.key.clone())),
            Backend::Local(..) => Err(Error::Unsupported("the collection is not on a cluster")),
        }
    }
}

impl Client {
    pub(crate) fn observe(&self, counts: &Counts) {
        let mut next = self.next_ordinal.lock();
        *next = counts.next_ordinal.max(*next);
    }

    fn routing_state(&self, key: PartitionKey) -> RoutingState {
        RoutingState {
            collection: CollectionInfo {
                name: self.name.clone(),
                key,
                map: self.map.clone(),
                preferences: Default::default(),
            },
            detached_paths: DetachedPaths::clone(&self.detached_paths),
            next_ordinal: *self.next_ordinal.lock(),
        }
    }

    fn exchange(&self, messages: Messages) -> Result<Vec<Vec<u8>>> {
        let count = messages.len();
        let responses = self
            .transport
            .exchange(messages)
            .map_err(|cause| Error::Transport(cause.into()))?;
        (responses.len() == count)
            .then_some(responses)
            .ok_or(Error::InvalidMessage)
    }

    /// Sends each request to the partition with the given number, and returns the responses in
    /// order. Each partition gets one message.
    pub(crate) fn send<'a, Q: Request + 'a>(
        &self,
        requests: impl Iterator<Item = (u32, &'a Q)>,
    ) -> Result<Vec<(Q::Response, Stats)>> {
        let mut order = Vec::new();
        let mut grouped = BTreeMap::<u32, Vec<&Q>>::new();
        for (number, request) in requests {
            order.push(number);
            grouped.entry(number).or_default().push(request);
        }
        let read_message = |(&number, requests)| {
            message(
                &self.name,
                &self.map,
                number,
                Body::Read(Q::NAME.to_owned(), wire::encode(requests)?),
            )
        };
        let mut responses = BTreeMap::new();
        for (number, bytes) in grouped
            .keys()
            .zip(self.exchange(grouped.iter().map(read_message).collect::<Result<_>>()?)?)
        {
            responses.insert(number, wire::decode::<Vec<_>>(&bytes)?.into_iter());
        }
        order
            .iter()
            .map(|number| {
                responses
                    .get_mut(number)
                    .and_then(Iterator::next)
                    .ok_or(Error::InvalidMessage)
            })
            .collect()
    }

    fn commit(&self, stats: &mut Stats, messages: Messages) -> Result<Written> {
        let mut total = Written::NOTHING;
        for response in self.exchange(messages)? {
            let written: Written = wire::decode(&response)?;
            total = total.combine(written);
            stats.request_units += written.request_units;
        }
        Ok(total)
    }

    pub(crate) fn write(&self, stats: &mut Stats, changes: Vec<Change>) -> Result<Written> {
        let first_ordinal = {
            let mut next = self.next_ordinal.lock();
            let end = *next + OrdinalPlan::span(changes.len(), self.map.partitions.len());
            std::mem::replace(&mut *next, end)
        };
        let token = self.transport.token();
        self.commit(
            stats,
            write_messages(&self.name, &self.map, changes, first_ordinal, token)?,
        )
    }

    pub(crate) fn delete_matching(
        &self,
        stats: &mut Stats,
        slots: &[usize],
        filter: &Filter,
        limit: u64,
    ) -> Result<Written> {
        let mut total = Written::NOTHING;
        for &slot in slots {
            let body = Body::Write(
                self.transport.token(),
                Work::DeleteMatching(filter.clone(), limit.saturating_sub(total.deleted)),
            );
            let written = self.commit(
                stats,
                vec![message(
                    &self.name,
                    &self.map,
                    self.map.partitions[slot].number,
                    body,
                )?],
            )?;
            total = total.combine(written);
        }
        Ok(total)
    }
}

/// What a process needs to make the messages of an upsert without a connection.
#[derive(serde::Serialize, serde::Deserialize)]
pub(crate) struct RoutingState {
    collection: CollectionInfo,
    detached_paths: DetachedPaths,
    next_ordinal: u64,
}

impl RoutingState {
    pub fn upsert(self, documents: Vec<Document>, token: u128) -> Result<Messages> {
        let CollectionInfo { name, key, map, .. } = &self.collection;
        let change = |(document, position): (Document, u64)| {
            let address = key.address_of(&document)?;
            Change::of(
                address,
                Operation::upsert(document),
                position,
                &self.detached_paths,
            )
        };
        let changes = documents
            .into_iter()
            .zip(0..)
            .map(change)
            .collect::<Result<_>>()?;
        write_messages(name, map, changes, self.next_ordinal, token)
    }
}

fn message(name: &str, map: &Map, partition: u32, body: Body) -> Result<(u32, Vec<u8>)> {
    let message = Message {
        collection: name.to_owned(),
        epoch: map.epoch(),
        partition,
        body,
    };
    Ok((partition, message.encode()?))
}

/// One message for each partition that `changes` touch. The documents have already been validated,
/// so an invalid one is refused before any partition commits its share of the batch.
fn write_messages(
    name: &str,
    map: &Map,
    mut changes: Vec<Change>,
    first_ordinal: u64,
    token: u128,
) -> Result<Messages> {
    if !map.has_mismatched_ids && changes.iter().any(Change::stores_mismatched_id) {
        return Err(Error::Unsupported(
            "on a cluster, a document's property \"id\" must be its id",
        ));
    }
    let shares = sort_by_partition(map, &mut changes);
    if shares.len() > 1 && changes.iter().any(Change::may_conflict) {
        return Err(Error::Unsupported(
            "on a cluster, a batch with a condition or a patch must keep to one partition",
        ));
    }
    let mut operations = changes.into_iter().map(Change::into_operation);
    let share_message = |(slot, count)| {
        let ordinals = OrdinalPlan::new(first_ordinal, slot, map.partitions.len());
        let work = Work::Changes(operations.by_ref().take(count).collect(), ordinals);
        message(
            name,
            map,
            map.partitions[slot].number,
            Body::Write(token, work),
        )
    };
    shares.into_iter().map(share_message).collect()
}
