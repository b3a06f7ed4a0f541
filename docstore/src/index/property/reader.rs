//! Reads the postings that a [`Lookup`] names.

use chainleaf_bwtree::Keyspace;
use roaring::RoaringTreemap;

use super::lookup::{Lookup, Span, starting_with};
use super::term::{EVERY_DOCUMENT, UNINDEXED_DOCUMENT};
use super::{posting, term};
use crate::Result;
use crate::partition::reader::PartitionReader;

/// Reading this many bytes of a posting costs as much as reading another.
pub(crate) const BYTES_PER_READ: usize = 256;
/// A range is wide if it takes more reads than this. The deadline is checked that often.
pub(super) const WIDE_READS: u64 = 4096;

/// What the property index can tell about a condition's matches.
#[derive(Clone, Debug, Default)]
pub(crate) struct Candidates {
    /// A superset of the matches. `None` is every document.
    pub rows: Option<RoaringTreemap>,
    /// Whether every candidate is a match.
    pub exact: bool,
}

impl Candidates {
    pub fn of(rows: RoaringTreemap, exact: bool) -> Self {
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
    pub reader: &'a PartitionReader<'a>,
    pub postings: &'a Keyspace,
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
                let rows = self.read_unless_wide(keys.collect())?;
                self.gave_up |= rows.is_none();
                rows.map_or_else(Candidates::default, |rows| Candidates::of(rows, true))
            }
            Lookup::Text(steps, condition) => self.reader.documents_with_text(steps, condition)?,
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
        let mut rows = posting::Union::default();
        self.read(&mut vec![starting_with(term.to_vec())], u64::MAX, &mut rows)?;
        Ok(rows.finish())
    }

    /// The documents in `ranges`, unless that takes too many reads or runs past the
    /// [deadline](super::wide_reads).
    fn read_unless_wide(&mut self, ranges: Vec<Span>) -> Result<Option<RoaringTreemap>> {
        let mut rows = posting::Union::default();
        if self.reads_max < u64::MAX {
            let mut unread = ranges;
            unread.reverse();
            self.read(&mut unread, self.reads_max, &mut rows)?;
            return Ok(unread.is_empty().then(|| rows.finish()));
        }
        let mut wide_reads = self.reader.wide_reads.borrow_mut();
        let (mut read, mut is_wide) = wide_reads.take(ranges);
        loop {
            self.read(&mut read.unread, WIDE_READS, &mut rows)?;
            is_wide |= !read.unread.is_empty();
            if read.unread.is_empty() || wide_reads.must_stop() {
                break;
            }
        }
        read.rows |= rows.finish();
        Ok(match is_wide {
            true => wide_reads.keep(read),
            false => Some(read.rows),
        })
    }

    /// Moves postings from `unread`, which is last first, to `rows`, until that has taken more than
    /// `reads_max` reads.
    fn read(
        &mut self,
        unread: &mut Vec<Span>,
        reads_max: u64,
        rows: &mut posting::Union,
    ) -> Result<()> {
        let reads_before = self.reads;
        while let Some(keys) = unread.pop() {
            let range = keys.clone();
            for entry in self.reader.snapshot.range(self.postings, range) {
                let entry = entry?;
                let key = entry.key();
                if self.reads - reads_before > reads_max {
                    unread.push(key.to_vec()..keys.end);
                    return Ok(());
                }
                self.reads += 1 + (entry.value().len() / BYTES_PER_READ) as u64;
                rows.add(key, entry.value()).ok_or_else(|| {
                    (self.reader.partition).malformed(format_args!("the posting at key {key:02x?}"))
                })?;
            }
        }
        Ok(())
    }
}
