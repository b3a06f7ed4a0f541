//! Reads the postings that a [`Lookup`] names.

use chainleaf_bwtree::{Keyspace, Snapshot};
use roaring::RoaringTreemap;

use super::lookup::{Lookup, Span, starting_with};
use super::term::{EVERY_DOCUMENT, UNINDEXED_DOCUMENT};
use super::{posting, term};
use crate::{Error, Result};

/// Reading this many bytes of a posting costs as much as reading another.
pub(super) const BYTES_PER_READ: usize = 256;

/// What the property index can tell about a condition's matches.
#[derive(Clone, Debug, Default)]
pub(crate) struct Candidates {
    /// A superset of the matches. `None` is every document.
    pub rows: Option<RoaringTreemap>,
    /// Whether every candidate is a match.
    pub exact: bool,
}

impl Candidates {
    fn of(rows: RoaringTreemap, exact: bool) -> Self {
        Self {
            exact: exact || rows.is_empty(),
            rows: Some(rows),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.rows.as_ref().is_some_and(RoaringTreemap::is_empty)
    }

    pub fn intersect(self, other: Self) -> Self {
        let exact = self.exact && other.exact;
        match (self.rows, other.rows) {
            (Some(a), Some(b)) => Self::of(a & b, exact),
            (Some(rows), None) | (None, Some(rows)) => Self::of(rows, exact),
            (None, None) => Self { rows: None, exact },
        }
    }
}

pub(crate) struct PostingReader<'a> {
    pub snapshot: &'a Snapshot,
    pub postings: &'a Keyspace,
    pub collection: &'a str,
    /// A range that takes more reads than this is abandoned, as if its path were not indexed.
    pub reads_max: u64,
    pub reads: u64,
    pub gave_up: bool,
}

impl PostingReader<'_> {
    /// The candidates for `lookup`. The result does not account for the [unindexed](Self::unindexed)
    /// documents, which the caller must add.
    pub fn candidates(&mut self, lookup: &Lookup) -> Result<Candidates> {
        Ok(match lookup {
            Lookup::Unknown => Candidates::default(),
            Lookup::Terms { path, spans } => {
                let keys = spans
                    .iter()
                    .map(|span| term::join(path, &span.start)..term::join(path, &span.end));
                self.read(keys, self.reads_max)?
                    .map_or_else(Candidates::default, |rows| Candidates::of(rows, true))
            }
            Lookup::Within(inner) => self.candidates(inner)?.intersect(Candidates::default()),
            Lookup::Intersection(parts) => {
                let mut all = Candidates {
                    rows: None,
                    exact: true,
                };
                for part in parts {
                    if !all.is_empty() {
                        all = all.intersect(self.candidates(part)?);
                    }
                }
                all
            }
            Lookup::Union(parts) => {
                let mut any = RoaringTreemap::new();
                let mut exact = true;
                for part in parts {
                    let part = self.candidates(part)?;
                    let Some(rows) = part.rows else {
                        return Ok(part);
                    };
                    any |= rows;
                    exact &= part.exact;
                }
                Candidates::of(any, exact)
            }
            Lookup::Difference(parts) => {
                match (self.candidates(&parts[0])?, self.candidates(&parts[1])?) {
                    (
                        Candidates { rows, exact },
                        Candidates {
                            rows: Some(others),
                            exact: true,
                        },
                    ) => Candidates::of(
                        rows.map_or_else(|| self.every_document(), Ok)? - others,
                        exact,
                    ),
                    (first, _) => first.intersect(Candidates::default()),
                }
            }
        })
    }

    /// The documents that have too many values to be indexed.
    pub fn unindexed(&mut self) -> Result<RoaringTreemap> {
        self.documents_with(&UNINDEXED_DOCUMENT)
    }

    pub fn every_document(&mut self) -> Result<RoaringTreemap> {
        self.documents_with(&EVERY_DOCUMENT)
    }

    fn documents_with(&mut self, term: &[u8]) -> Result<RoaringTreemap> {
        Ok(self
            .read([starting_with(term.to_vec())], u64::MAX)?
            .unwrap_or_default())
    }

    fn read(
        &mut self,
        ranges: impl IntoIterator<Item = Span>,
        reads_max: u64,
    ) -> Result<Option<RoaringTreemap>> {
        let mut rows = posting::Union::default();
        let reads_before = self.reads;
        for entry in ranges
            .into_iter()
            .flat_map(|keys| self.snapshot.range(self.postings, keys))
        {
            if self.reads - reads_before > reads_max {
                self.gave_up = true;
                return Ok(None);
            }
            let entry = entry?;
            self.reads += 1 + (entry.value().len() / BYTES_PER_READ) as u64;
            rows.add(entry.key(), entry.value())
                .ok_or_else(|| Error::Unreadable {
                    collection: self.collection.to_owned(),
                    reason: format!("the posting at key {:02x?} is malformed", entry.key()),
                })?;
        }
        Ok(Some(rows.finish()))
    }
}
