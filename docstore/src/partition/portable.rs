//! Carries a document from one partition to another, exactly as it is stored.

use super::prepare::Prepared;
use super::read::{Stored, View};
use super::{Moment, Partition, Run};
use crate::encoding::{self, Header};
use crate::partition_key::Address;
use crate::path::Path;
use crate::{Error, Result, VectorIndex};

pub(crate) struct Portable {
    pub address: Address,
    stored: Stored,
    /// What the indexes hold for it.
    vectors: Vec<(Path, Vec<f32>)>,
}

impl Portable {
    /// A vector whose index is not among `indexes`, which are those of its destination, goes in its body.
    fn new(view: &View<'_>, mut stored: Stored, indexes: &[VectorIndex]) -> Result<Self> {
        let mut vectors = Vec::new();
        for index in &view.layout.indexes {
            if index.is_active() && indexes.iter().any(|kept| kept.path == index.path.as_str()) {
                vectors.extend(
                    view.indexed(index, &stored)?
                        .map(|vector| (index.path.clone(), vector)),
                );
            } else {
                view.restore(index, &mut stored)?;
            }
        }
        Ok(Self {
            address: view.address(&stored)?,
            stored,
            vectors,
        })
    }

    /// A document that was read without opening its partition, and is given a new `ordinal`.
    pub fn at_ordinal(
        ordinal: u64,
        address: Address,
        mut stored: Stored,
        vectors: Vec<(Path, Vec<f32>)>,
    ) -> Self {
        stored.number.0 = ordinal;
        stored.header.lead = 0;
        Self {
            address,
            stored,
            vectors,
        }
    }

    pub fn ordinal(&self) -> u64 {
        self.stored.ordinal()
    }

    pub fn bytes(&self) -> usize {
        self.stored.record_bytes
            + self
                .vectors
                .iter()
                .map(|(_, vector)| size_of_val(&vector[..]))
                .sum::<usize>()
    }

    /// It is not checked again: a document that was stored before an index need not fit that.
    pub(super) fn prepare(mut self, view: &View<'_>, number: u64) -> Result<Prepared> {
        let lead = self
            .ordinal()
            .checked_sub(number)
            .ok_or_else(|| view.partition.malformed("a document's ordinal"))?;
        let vectors = view.layout.indexes.iter().map(|index| {
            let held = self
                .vectors
                .iter()
                .position(|(path, _)| *path == index.path);
            held.map(|at| self.vectors.swap_remove(at).1)
                .or_else(|| self.stored.inline_vector(index))
        });
        let vectors = vectors.collect();
        let Stored {
            header, id, body, ..
        } = self.stored;
        let header = Header { lead, ..header };
        match encoding::encode_any_size(header, &id, &body) {
            Ok(record) => Ok(Prepared {
                header,
                id,
                body,
                record,
                vectors,
            }),
            Err(cause) => Err(Error::InvalidDocument { id, cause }),
        }
    }
}

impl Partition {
    /// Up to `count` documents from `ordinal` on.
    pub fn export_from(
        &self,
        moment: &Moment,
        ordinal: u64,
        count: usize,
        indexes: &[VectorIndex],
    ) -> Result<Run<Portable>> {
        let view = &self.view(moment);
        view.run_from(ordinal, count, |stored| {
            Portable::new(view, stored, indexes)
        })
    }

    pub fn export(
        &self,
        moment: &Moment,
        address: &Address,
        indexes: &[VectorIndex],
    ) -> Result<Option<Portable>> {
        let view = &self.view(moment);
        view.find(&address.entry)?
            .map(|stored| Portable::new(view, stored, indexes))
            .transpose()
    }

    /// The hashes of up to `count` documents that are spread evenly over its numbers, sorted.
    pub fn sample_hashes(&self, count: u64) -> Result<Vec<u64>> {
        let view = self.shared.view();
        let (end, mut number, mut hashes) = (view.counts()?.next_number, 0, Vec::new());
        while let Some(document) = view.scan(number..end).next().transpose()? {
            hashes.push(view.address(&document)?.hash);
            number = document.number.0 + end.div_ceil(count);
        }
        hashes.sort_unstable();
        Ok(hashes)
    }
}
