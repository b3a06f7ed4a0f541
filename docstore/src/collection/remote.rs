//! A collection whose partitions are open in other processes.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::shares::{Share, divide, has_stray};
use super::{Backend, Collection};
use crate::encoding::Header;
use crate::map::Map;
use crate::message::{Body, Letters, Message, Outline, Transport, Work};
use crate::partition::questions::Question;
use crate::partition::{Counts, Prepared};
use crate::partition_key::Address;
use crate::path::Path;
use crate::{Document, Error, Filter, IndexOptions, Operation, Result, Stats, Written, wire};

pub(crate) struct Remote {
    name: String,
    pub(super) map: Map,
    indexes: Vec<(Path, IndexOptions)>,
    /// Beyond every ordinal that this client knows of, and all those from before the map.
    next_ordinal: Mutex<u64>,
    transport: Box<dyn Transport>,
}

impl Collection {
    /// It asks the partitions for their indexes and their counts.
    pub(crate) fn connect(
        Outline { name, key, map }: Outline,
        transport: Box<dyn Transport>,
    ) -> Result<Self> {
        let mut remote = Remote {
            name,
            map,
            indexes: Vec::new(),
            next_ordinal: Mutex::default(),
            transport,
        };
        let first = [(
            remote.map.partitions[0].number,
            &crate::partition::questions::Indexes,
        )];
        for index in remote
            .ask(first.into_iter())?
            .into_iter()
            .flat_map(|(indexes, _)| indexes)
        {
            remote
                .indexes
                .push((Path::parse(&index.path)?, index.options));
        }
        let collection = Self::new(&remote.name.clone(), key, Backend::Remote(Arc::new(remote)));
        collection.count().map(|_| collection)
    }

    /// What a process with no transport needs to make the letters of an upsert.
    pub(crate) fn stationery(&self) -> Result<Stationery> {
        match &self.open.backend {
            Backend::Remote(remote) => Ok(remote.stationery(self.open.key.clone())),
            Backend::Local(..) => Err(Error::Unsupported("the collection is not on a cluster")),
        }
    }
}

impl Remote {
    pub(super) fn observe(&self, counts: &Counts) {
        let mut next = self.next_ordinal.lock();
        *next = counts.next_ordinal.max(*next);
    }

    pub(super) fn prepare(&self, document: Document) -> Result<Prepared> {
        prepare(&self.indexes, document)
    }

    fn stationery(&self, key: crate::partition_key::PartitionKey) -> Stationery {
        let outline = Outline {
            name: self.name.clone(),
            key,
            map: self.map.clone(),
        };
        Stationery {
            outline,
            indexes: self.indexes.clone(),
            next_ordinal: *self.next_ordinal.lock(),
        }
    }

    fn exchange(&self, letters: Letters) -> Result<Vec<Vec<u8>>> {
        let count = letters.len();
        let answers = self
            .transport
            .exchange(letters)
            .map_err(|cause| Error::Transport(cause.into()))?;
        (answers.len() == count)
            .then_some(answers)
            .ok_or(Error::InvalidMessage)
    }

    /// The answer to each question, which is for the partition of that number. Each gets one message.
    pub(super) fn ask<'a, Q: Question + 'a>(
        &self,
        questions: impl Iterator<Item = (u32, &'a Q)>,
    ) -> Result<Vec<(Q::Answer, Stats)>> {
        let (mut order, mut grouped) = (Vec::new(), BTreeMap::<u32, Vec<&Q>>::new());
        for (number, question) in questions {
            order.push(number);
            grouped.entry(number).or_default().push(question);
        }
        let letter = |(&number, questions)| {
            letter(
                &self.name,
                &self.map,
                number,
                Body::Ask(Q::NAME.to_owned(), wire::encode(questions)?),
            )
        };
        let mut answers = BTreeMap::new();
        for (number, bytes) in grouped
            .keys()
            .zip(self.exchange(grouped.iter().map(letter).collect::<Result<_>>()?)?)
        {
            answers.insert(number, wire::decode::<Vec<_>>(&bytes)?.into_iter());
        }
        order
            .iter()
            .map(|number| {
                answers
                    .get_mut(number)
                    .and_then(Iterator::next)
                    .ok_or(Error::InvalidMessage)
            })
            .collect()
    }

    fn commit(&self, stats: &mut Stats, letters: Letters) -> Result<Written> {
        let mut total = Written::NOTHING;
        for answer in self.exchange(letters)? {
            let written: Written = wire::decode(&answer)?;
            total = total.beside(written);
            stats.request_units += written.request_units;
        }
        Ok(total)
    }

    pub(super) fn write(
        &self,
        stats: &mut Stats,
        operations: Vec<(Address, Operation)>,
    ) -> Result<Written> {
        check(&self.indexes, &self.map, &operations)?;
        let shares = divide(&self.map, operations, &mut self.next_ordinal.lock());
        self.commit(
            stats,
            letters(&self.name, &self.map, shares, self.transport.token())?,
        )
    }

    pub(super) fn delete_matching(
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
                vec![letter(
                    &self.name,
                    &self.map,
                    self.map.partitions[slot].number,
                    body,
                )?],
            )?;
            total = total.beside(written);
        }
        Ok(total)
    }
}

/// Makes the letters of upserts, away from the client.
#[derive(serde::Serialize, serde::Deserialize)]
pub(crate) struct Stationery {
    outline: Outline,
    indexes: Vec<(Path, IndexOptions)>,
    next_ordinal: u64,
}

impl Stationery {
    pub fn upsert(mut self, documents: Vec<Document>, token: u128) -> Result<Letters> {
        let Outline { name, key, map } = &self.outline;
        let address = |document: Document| {
            Ok((
                key.address(&document.id, &document.body)?,
                Operation::upsert(document),
            ))
        };
        let operations: Vec<_> = documents.into_iter().map(address).collect::<Result<_>>()?;
        check(&self.indexes, map, &operations)?;
        letters(
            name,
            map,
            divide(map, operations, &mut self.next_ordinal),
            token,
        )
    }
}

fn prepare(indexes: &[(Path, IndexOptions)], document: Document) -> Result<Prepared> {
    Prepared::new(
        indexes.iter().map(|(path, options)| (path, Some(options))),
        document,
        Header::default(),
    )
}

/// Finds a bad document before any partition has taken its share of the batch.
fn check(
    indexes: &[(Path, IndexOptions)],
    map: &Map,
    operations: &[(Address, Operation)],
) -> Result<()> {
    if !map.has_stray_ids && has_stray(operations) {
        return Err(Error::Unsupported(
            "on a cluster, a document's property \"id\" must be its id",
        ));
    }
    let slots = || operations.iter().map(|(address, _)| map.slot(address.hash));
    if slots().min() != slots().max()
        && operations
            .iter()
            .any(|(_, operation)| operation.may_conflict())
    {
        return Err(Error::Unsupported(
            "on a cluster, a batch with a condition or a patch must keep to one partition",
        ));
    }
    let mut documents = operations
        .iter()
        .filter_map(|(_, operation)| operation.document());
    documents.try_for_each(|document| prepare(indexes, document.clone()).map(drop))
}

fn letter(name: &str, map: &Map, partition: u32, body: Body) -> Result<(u32, Vec<u8>)> {
    let message = Message {
        collection: name.to_owned(),
        edition: map.edition(),
        partition,
        body,
    };
    Ok((partition, message.encode()?))
}

fn letters(name: &str, map: &Map, shares: Vec<Share>, token: u128) -> Result<Letters> {
    let letter = |Share { lane, changes }| {
        letter(
            name,
            map,
            map.partitions[lane.slot as usize].number,
            Body::Write(token, Work::Changes(changes, lane)),
        )
    };
    shares.into_iter().map(letter).collect()
}
