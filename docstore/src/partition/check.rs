//! Compares a partition's documents, ids and indexes with each other.

use super::counts::COUNTS_KEY;
use super::read::View;
use crate::Result;
use crate::catalog::Phase;
use crate::error::excerpt;
use crate::properties::Digest;

const PROBLEMS_MAX: usize = 100;

/// What [`Collection::check`](crate::Collection::check) found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Checked {
    /// The documents that were read.
    pub documents: u64,
    /// The indexed vectors that were read.
    pub vectors: u64,
    /// What is stored and contradicts something else: the first hundred. A sound collection has none.
    pub problems: Vec<String>,
    /// The vectors that no walk of their graph can reach. Only a scan finds them. While an index has
    /// a backlog, the repairs that are in it may reconnect some.
    pub unreachable_vectors: u64,
    /// The ids of the first hundred in each index of each partition.
    pub unreachable: Vec<String>,
}

impl Checked {
    /// The object that the command line prints.
    pub fn to_json(&self) -> serde_json::Value {
        serde_json::json!({
            "documents": self.documents,
            "vectors": self.vectors,
            "problems": self.problems,
            "unreachable_vectors": self.unreachable_vectors,
            "unreachable": self.unreachable,
        })
    }

    /// What was found in two partitions.
    pub(crate) fn beside(mut self, other: Self) -> Self {
        self.documents += other.documents;
        self.vectors += other.vectors;
        self.problems.extend(other.problems);
        self.problems.truncate(PROBLEMS_MAX);
        self.unreachable_vectors += other.unreachable_vectors;
        self.unreachable.extend(other.unreachable);
        self
    }
}

/// The partition should have the documents with these `hashes`.
pub(super) fn run(view: &View<'_>, hashes: &std::ops::RangeInclusive<u64>) -> Result<Checked> {
    let (mut checked, counts) = (Checked::default(), view.counts()?);
    let mut problems = Vec::new();
    let mut report =
        |problem: String| problems.extend((problems.len() < PROBLEMS_MAX).then_some(problem));
    let mut owned = vec![0; view.layout.indexes.len()];
    let (mut due_terms, mut terms) = (Digest::default(), Digest::default());
    let (mut next_ordinal, mut record_bytes) = (0, 0);
    for document in view.scan(0..u64::MAX) {
        let document = document?;
        let id = excerpt(&document.id);
        checked.documents += 1;
        due_terms.add_document(
            &view.layout.rest.properties,
            document.number,
            &document.body,
        );
        let address = view.address(&document)?;
        if !hashes.contains(&address.hash) {
            report(format!("document {id:?} is in the wrong partition"));
        }
        if !(next_ordinal..counts.next_ordinal).contains(&document.ordinal()) {
            report(format!("document {id:?} is out of order"));
        }
        (next_ordinal, record_bytes) = (
            document.ordinal().saturating_add(1),
            record_bytes + document.record_bytes as u64,
        );
        if view.number_of(&address.entry)? != Some(document.number)
            || document.number.0 >= counts.next_number
        {
            report(format!("document {id:?} is not listed under its id"));
        }
        for (index, owned) in view.layout.indexes.iter().zip(&mut owned) {
            let (path, held) = (&index.path, view.indexed(index, &document)?.is_some());
            let inline = document.inline_vector(index).is_some();
            let due = match index.phase {
                Phase::Filling { next, .. } => document.number.0 < next,
                phase => phase == Phase::Ready,
            };
            *owned += u64::from(held);
            if inline && due && !held {
                report(format!("the index on {path} lacks document {id:?}"));
            }
            if held
                && !inline
                && !path
                    .get(&document.body)
                    .is_some_and(|value| value.is_null())
            {
                report(format!(
                    "the index on {path} has a vector that document {id:?} has not"
                ));
            }
        }
    }

    for entry in view.snapshot.iter(&view.partition.properties) {
        let entry = entry?;
        if terms.add_posting(entry.key(), entry.value()).is_none() {
            report(format!(
                "the posting at key {:02x?} is malformed",
                entry.key()
            ));
        }
    }
    if terms != due_terms {
        report(format!(
            "the property index differs from the documents: it lists {} values, and they have {}",
            terms.pairs, due_terms.pairs
        ));
    }

    if record_bytes != counts.record_bytes {
        report(format!(
            "the records have {record_bytes} bytes, and a count of {}",
            counts.record_bytes
        ));
    }
    let mut ids = 0;
    for entry in view.snapshot.iter(&view.partition.ids) {
        ids += u64::from(entry?.key() != COUNTS_KEY);
    }
    if ids != checked.documents || counts.documents != checked.documents {
        report(format!(
            "there are {} documents, {ids} ids, and a count of {}",
            checked.documents, counts.documents
        ));
    }

    for (index, owned) in view.layout.indexes.iter().zip(owned) {
        let (path, found) = (&index.path, index.index.check(&view.snapshot)?);
        found
            .problems
            .iter()
            .for_each(|problem| report(format!("the index on {path}: {problem}")));
        checked.vectors += found.rows;
        checked.unreachable_vectors += found.unreachable_rows;
        if found.rows == owned {
            let numbers: Vec<_> = found
                .unreachable
                .iter()
                .map(|&(_, number)| number)
                .collect();
            checked.unreachable.extend(view.ids(&numbers)?);
        } else {
            report(format!(
                "the index on {path} has {} vectors, of which {owned} belong to documents",
                found.rows
            ));
        }
    }
    Ok(Checked {
        problems,
        ..checked
    })
}
