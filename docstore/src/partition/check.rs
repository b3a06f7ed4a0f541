//! Compares a partition's documents, ids and indexes with each other.

use super::Partition;
use super::counts::COUNTS_KEY;
use super::reader::PartitionSnapshot;
use crate::Result;
use crate::error::excerpt;

const PROBLEMS_MAX: usize = 100;

/// What [`Collection::check`](crate::Collection::check) found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Checked {
    /// The documents that were read.
    pub documents: u64,
    /// The indexed vectors that were read.
    pub vectors: u64,
    /// The first 100 inconsistencies that were found. A sound collection has none.
    pub problems: Vec<String>,
    /// How many vectors no graph search can reach, so that only a scan finds them. While an index
    /// has a backlog, queued repairs may still reconnect some.
    pub unreachable_vectors: u64,
    /// The document ids of the first 100 unreachable vectors in each index of each partition.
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

    pub(crate) fn report(&mut self, problem: String) {
        if self.problems.len() < PROBLEMS_MAX {
            self.problems.push(problem);
        }
    }

    /// Adds up the findings of two partitions.
    pub(crate) fn combine(mut self, other: Self) -> Self {
        self.documents += other.documents;
        self.vectors += other.vectors;
        self.problems.extend(other.problems);
        self.problems.truncate(PROBLEMS_MAX);
        self.unreachable_vectors += other.unreachable_vectors;
        self.unreachable.extend(other.unreachable);
        self
    }
}

impl Partition {
    /// Checks the partition as of `snapshot`. Every document's hash should be within `hashes`.
    pub fn check(
        &self,
        snapshot: &PartitionSnapshot,
        hashes: &std::ops::RangeInclusive<u64>,
    ) -> Result<Checked> {
        let reader = &self.reader(snapshot);
        let counts = reader.counts()?;
        let mut checked = Checked::default();
        let mut checkers = Vec::from_iter(
            reader
                .indexes
                .all()
                .iter()
                .map(|index| index.checker(reader)),
        );
        let mut next_ordinal = 0;
        let mut record_bytes = 0;
        for document in reader.scan(0..u64::MAX) {
            let document = document?;
            let id = excerpt(&document.id);
            let address = reader.address(&document)?;
            if !hashes.contains(&address.hash) {
                checked.report(format!("document {id:?} is in the wrong partition"));
            }
            if !(next_ordinal..counts.next_ordinal).contains(&document.ordinal()) {
                checked.report(format!("document {id:?} is out of order"));
            }
            if reader.number_of(&address.entry)? != Some(document.number)
                || document.number.0 >= counts.next_number
            {
                checked.report(format!("document {id:?} is not listed under its id"));
            }
            for checker in &mut checkers {
                checker.visit(&document, &mut checked)?;
            }
            checked.documents += 1;
            next_ordinal = document.ordinal().saturating_add(1);
            record_bytes += document.record_bytes as u64;
        }

        if record_bytes != counts.record_bytes {
            checked.report(format!(
                "the records have {record_bytes} bytes, and a count of {}",
                counts.record_bytes
            ));
        }
        let mut ids = 0;
        for entry in reader.snapshot.iter(&self.state.ids) {
            ids += u64::from(entry?.key() != COUNTS_KEY);
        }
        if ids != checked.documents || counts.documents != checked.documents {
            checked.report(format!(
                "there are {} documents, {ids} ids, and a count of {}",
                checked.documents, counts.documents
            ));
        }
        for checker in &mut checkers {
            checker.finish(&mut checked)?;
        }
        Ok(checked)
    }
}
