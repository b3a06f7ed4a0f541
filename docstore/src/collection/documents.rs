//! Every document of a collection.

use super::read::Moment;
use crate::{Collection, Document, Error, Result};

const PAGE_DOCUMENTS: usize = 256;
const PAGE_BYTES: u64 = 1 << 20;

/// The documents that a collection had when this was made, whole, in the order of their insertion.
///
/// It ends after an error, except [`Error::Throttled`]: after that, it goes on where it was.
#[must_use = "it reads nothing until it is advanced"]
pub struct Documents {
    collection: Collection,
    moment: Moment,
    /// The number to go on from.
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

impl Documents {
    pub(super) fn new(collection: &Collection) -> Self {
        Self {
            collection: collection.clone(),
            moment: collection.shared.moment(),
            next: Some(0),
            ready: Vec::new().into_iter(),
        }
    }

    /// Some documents, and the number to go on from, if there may be more.
    fn page(&self, from: u64) -> Result<(Vec<Document>, Option<u64>)> {
        let page = self
            .collection
            .shared
            .read("scan", Some(&self.moment), |view| {
                let mut page = Vec::new();
                for stored in view.scan(from..u64::MAX) {
                    let stored = view.whole(stored?)?;
                    page.push(Document::new(stored.id, stored.body));
                    if page.len() == PAGE_DOCUMENTS || view.stats().document_bytes > PAGE_BYTES {
                        return Ok((page, Some(stored.number.0 + 1)));
                    }
                }
                Ok((page, None))
            });
        Ok(page?.0)
    }
}

impl Iterator for Documents {
    type Item = Result<Document>;

    fn next(&mut self) -> Option<Result<Document>> {
        if self.ready.len() == 0 {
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
