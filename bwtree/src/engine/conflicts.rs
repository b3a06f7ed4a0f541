//! Validates a transaction's read set as its batch is appended to the write-ahead log.

use std::sync::Arc;

use chainleaf_lss::{Log, ReadMode, SequenceNumber};

use super::expand::ExpandReason;
use super::fetch::Fetched;
use super::{Cursor, Engine};
use crate::page::Seek;
use crate::tree::{Space, Tree, epoch};
use crate::{Error, Result};

/// A key or range that a transaction has read.
pub(crate) type ReadRange = (Arc<Space>, Cursor);

/// The ranges that must not have changed since the live snapshot `since`, for a batch to commit.
#[derive(Clone, Copy)]
pub(crate) struct ReadSet<'a> {
    pub since: SequenceNumber,
    pub ranges: &'a [ReadRange],
}

impl Engine {
    /// Appends the batch, unless a later write has touched `reads`.
    ///
    /// The transaction's snapshot keeps every later write from being consolidated into a base page.
    /// So the tree itself shows whether there was one, and writes outside transactions pay nothing
    /// for validation.
    pub(super) fn append_unless_changed(
        &self,
        log: &Log,
        pieces: &[&[u8]],
        check_keyspaces: impl Fn() -> Result<()>,
        reads: ReadSet<'_>,
    ) -> Result<SequenceNumber> {
        let mut since = reads.since;
        loop {
            // This first check takes no lock, and does any reading from disk. The second, under the
            // log's lock, then covers only newer batches, which have rarely been evicted yet.
            let checked_through = self.tree.watermark.visible();
            for (space, cursor) in reads.ranges {
                let mut rest = cursor.clone();
                while !rest.range().is_empty() {
                    self.block_until_answered(|fetched| {
                        self.check_leaf(space, &mut rest, since, Some(fetched))
                    })?;
                }
            }
            since = checked_through;
            let admit = |last| {
                check_keyspaces().map_err(Some)?;
                self.tree.watermark.wait_for(last);
                for (space, cursor) in reads.ranges.iter().filter(|_| last > since) {
                    let mut rest = cursor.clone();
                    while !rest.range().is_empty() {
                        self.check_leaf(space, &mut rest, since, None)
                            .map_err(Some)?
                            .ok_or(None)?;
                    }
                }
                Ok(())
            };
            match log.append_pieces_if(pieces, admit)? {
                Ok(sequence) => return Ok(sequence),
                Err(Some(conflict)) => return Err(conflict),
                Err(None) => {}
            }
        }
    }

    /// Whether a batch after the live snapshot `since` has written to `range`.
    pub async fn has_changed(
        &self,
        space: &Space,
        range: &Cursor,
        since: SequenceNumber,
        mode: ReadMode,
    ) -> Result<bool> {
        let mut rest = range.clone();
        while !rest.range().is_empty() {
            let check =
                |fetched: &mut Fetched<'_>| self.check_leaf(space, &mut rest, since, Some(fetched));
            match self.until_answered(mode, check).await {
                Err(Error::Conflict) => {
                    // The write has been installed, but a reader may not see it yet.
                    self.tree.watermark.wait_for(self.log()?.last());
                    return Ok(true);
                }
                checked => checked?,
            }
        }
        Ok(false)
    }

    /// Checks that the first leaf of `rest` has no write in `rest` after batch `since`, and
    /// advances `rest` past that leaf. `None` means that the leaf must be read from disk first.
    fn check_leaf(
        &self,
        space: &Space,
        rest: &mut Cursor,
        since: SequenceNumber,
        fetched: Option<&mut Fetched<'_>>,
    ) -> Result<Option<()>> {
        if space.is_hidden_from(since) {
            return Err(Error::Conflict);
        }
        let guard = &epoch::pin();
        let page_ref = self.tree.find_leaf(space, Seek::At(&rest.low), guard);
        match Tree::has_changed(page_ref, rest.range(), since) {
            Ok(true) => Err(Error::Conflict),
            Ok(false) => {
                rest.pass(page_ref.head.page().range(), false);
                Ok(Some(()))
            }
            Err(_) => {
                if let Some(fetched) = fetched {
                    self.load_or_request(space, Seek::At(&rest.low), ExpandReason::Leaf, fetched)?;
                }
                Ok(None)
            }
        }
    }
}
