//! Reads documents for another partition, exactly as they are stored.

use crate::Result;
use crate::catalog::description::{Definition, VECTOR_KIND};
use crate::catalog::partition_key::Address;
use crate::partition::ordinals::Run;
use crate::partition::reader::{PartitionReader, StoredDocument};
use crate::write::change::Change;

impl PartitionReader<'_> {
    /// `kept` lists the destination's indexes. A vector whose index is not among them is put back
    /// into the body.
    fn copy_of(&self, mut stored: StoredDocument, kept: &[Definition]) -> Result<Change> {
        let mut vectors = Vec::new();
        for index in self.indexes.all() {
            let Some((path, _)) = index.detached_path() else {
                continue;
            };
            let is_same =
                |kept: &Definition| kept.kind == VECTOR_KIND && kept.path == path.as_str();
            if self.indexes.is_active(&**index) && kept.iter().any(is_same) {
                let vector = index.read_detached(self, &stored)?;
                vectors.extend(vector.map(|vector| (path.clone(), vector)));
            } else {
                self.restore(&**index, &mut stored)?;
            }
        }
        let ordinal = stored.ordinal();
        let written_ms = self.written_ms(&stored)?;
        Change::copy(self.address(&stored)?, stored, vectors, ordinal, written_ms)
    }

    /// Copies of up to `count` documents from `ordinal` on.
    pub fn export_from(
        &self,
        ordinal: u64,
        count: usize,
        kept: &[Definition],
    ) -> Result<Run<Change>> {
        self.run_from(ordinal, count, |stored| self.copy_of(stored, kept))
    }

    /// A copy of the document at `address`, if it exists and its ordinal is below `ordinal_end`.
    /// Otherwise, a delete of that address.
    pub fn export(
        &self,
        address: Address,
        ordinal_end: u64,
        kept: &[Definition],
    ) -> Result<Change> {
        match self.find(&address.entry)? {
            Some(stored) if stored.ordinal() < ordinal_end => self.copy_of(stored, kept),
            _ => Ok(Change::remove(address)),
        }
    }

    /// The hashes of up to `count` documents that are spread evenly over the numbers, sorted.
    pub fn sample_hashes(&self, count: u64) -> Result<Vec<u64>> {
        let end = self.counts()?.next_number;
        let mut number = 0;
        let mut hashes = Vec::new();
        while let Some(document) = self.scan(number..end).next().transpose()? {
            hashes.push(self.address(&document)?.hash);
            number = document.number.0 + end.div_ceil(count);
        }
        hashes.sort_unstable();
        Ok(hashes)
    }
}
