//! Every document of a collection.

use crate::partition::ordinals::{Run, share_of};
use crate::query::fan_out::{FanOut, Route};
use crate::query::requests::Scan;
use crate::{Collection, Document, Error, Filter, Result, Sql};

const PAGE_DOCUMENTS: usize = 256;

/// An iterator over the complete documents of a snapshot of a collection, in order of insertion.
///
/// Any error ends the iteration, except [`Error::Throttled`], after which it resumes where it
/// stopped.
#[must_use = "it reads nothing until it is advanced"]
pub struct Documents {
    fan_out: FanOut,
    collection: Collection,
    filter: Option<Filter>,
    /// The ordinal to resume from.
    next: Option<u64>,
    ready: std::vec::IntoIter<Document>,
}

impl std::fmt::Debug for Documents {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_tuple("Documents")
            .field(&self.collection)
            .finish()
    }
}

impl Collection {
    /// Every document, with its id.
    pub fn documents(&self) -> Documents {
        self.documents_within(Route::All, None)
    }

    /// The [documents](Self::documents) that match `filter`. They are found through the property
    /// index, as in a query.
    pub fn documents_matching(&self, filter: &Filter) -> Result<Documents> {
        let route = Route::Matching(filter.condition()?.conjuncts());
        Ok(self.documents_within(route, Some(filter.clone())))
    }

    /// How many documents match `filter`. Where the property index can tell, no document is read.
    ///
    /// # Errors
    ///
    /// The same as [`Self::query_page`].
    pub fn count_matching(&self, filter: &Filter) -> Result<u64> {
        let sql = Sql::parse("SELECT VALUE COUNT(1) FROM c")?.filter(filter)?;
        let count = self.query(&sql).next().transpose()?;
        Ok(count.and_then(|count| count.as_u64()).unwrap_or(0))
    }

    fn documents_within(&self, route: Route<'_>, filter: Option<Filter>) -> Documents {
        Documents {
            fan_out: self.fan_out(route),
            collection: self.clone(),
            filter,
            next: Some(0),
            ready: Vec::new().into_iter(),
        }
    }
}

impl Documents {
    /// The next page of documents, and the ordinal to resume from if there may be more.
    fn page(&mut self, ordinal: u64) -> Result<(Vec<Document>, Option<u64>)> {
        let stats = &mut self.collection.begin("scan")?.stats;
        let count = share_of(PAGE_DOCUMENTS, self.fan_out.count());
        let Run { items, next } = Run::interleave(self.fan_out.send_to_all(
            stats,
            &Scan {
                ordinal,
                count,
                filter: self.filter.clone(),
            },
        )?);
        Ok((
            items.into_iter().map(|(_, document)| document).collect(),
            next,
        ))
    }
}

impl Iterator for Documents {
    type Item = Result<Document>;

    fn next(&mut self) -> Option<Result<Document>> {
        while self.ready.len() == 0 {
            match self.page(self.next?) {
                Ok((page, next)) => (self.ready, self.next) = (page.into_iter(), next),
                Err(error) => {
                    self.next
                        .take_if(|_| !matches!(error, Error::Throttled { .. }));
                    return Some(Err(error));
                }
            }
        }
        self.ready.next().map(Ok)
    }
}
