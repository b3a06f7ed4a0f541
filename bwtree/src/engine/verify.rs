//! Reads everything that the last checkpoint refers to, and checks the tree in memory.

use chainleaf_lss::{ReadMode, SegmentTable, SequenceNumber};

use super::Engine;
use super::fetch::block_on;
use super::root::{Root, chunk_ranges};
use crate::page::{Fragment, KeyRange, Listing};
use crate::{Error, Result};

/// What [`Database::verify`](crate::Database::verify) read and found sound.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verified {
    /// The leaves on disk.
    pub leaves: u64,
    /// Their bytes, with those of the directory that lists them.
    pub bytes: u64,
}

impl Engine {
    pub fn verify(&self) -> Result<Verified> {
        let pinned = self.store.pin_checkpoint()?;
        let checkpoint = &pinned.checkpoint;
        let reject = |reason| self.store.reject_checkpoint(reason);
        let root = Root::decode(&checkpoint.root)
            .ok_or_else(|| reject("its list of keyspaces is malformed"))?;
        let (mut leaves, mut segments) = (0, SegmentTable::default());
        for (chunk, range) in root
            .keyspaces
            .iter()
            .flat_map(|keyspace| chunk_ranges(&keyspace.chunks))
        {
            let listings = self.read_chunk(chunk, range)?;
            for (index, listing) in listings.iter().enumerate() {
                let high = listings
                    .get(index + 1)
                    .map(|next| &next.low[..])
                    .or(range.high);
                self.verify_leaf(listing, high, checkpoint.cut.sequence)?;
                listing
                    .stored
                    .fragments
                    .iter()
                    .for_each(|&address| segments.retain(address));
            }
            segments.retain(chunk.address);
            leaves += listings.len() as u64;
        }
        let live = |table: &SegmentTable| -> Vec<_> {
            table
                .iter()
                .map(|(id, used)| (id, used.live_bytes))
                .collect()
        };
        if live(&segments) != live(&checkpoint.segments) {
            return Err(reject("its count of each segment's live bytes is wrong").into());
        }

        let _no_merges = self.flusher.lock();
        let members = self.catalog.lock().members.clone();
        for member in members.into_values() {
            let keyspace = member.definition.name;
            self.tree
                .check(&member.space)
                .map_err(|reason| Error::Inconsistent { keyspace, reason })?;
        }
        Ok(Verified {
            leaves,
            bytes: segments.total().live_bytes,
        })
    }

    fn verify_leaf(
        &self,
        listing: &Listing,
        high: Option<&[u8]>,
        through: SequenceNumber,
    ) -> Result<()> {
        let (pages, addresses) = (self.store.pages(), &listing.stored.fragments);
        let range = KeyRange {
            low: &listing.low,
            high,
        };
        for (index, read) in pages
            .read(addresses, ReadMode::Blocking)
            .into_iter()
            .enumerate()
        {
            if Fragment::decode(&block_on(read)?, index, range, through).is_none() {
                return Err(pages
                    .reject_page(addresses[index], "a page is malformed")
                    .into());
            }
        }
        Ok(())
    }
}
