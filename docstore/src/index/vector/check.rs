//! Compares a vector index with the documents.

use serde_json::Value;

use super::PathIndex;
use crate::catalog::description::Phase;
use crate::error::excerpt;
use crate::index::{Checker, Index};
use crate::partition::reader::{PartitionReader, StoredDocument};
use crate::{Checked, Result};

pub(super) struct VectorChecker<'a> {
    pub index: &'a PathIndex,
    pub reader: &'a PartitionReader<'a>,
    /// How many of the documents visited so far have a row in the index.
    pub owned_rows: u64,
}

impl Checker for VectorChecker<'_> {
    fn visit(&mut self, document: &StoredDocument, checked: &mut Checked) -> Result<()> {
        let path = &self.index.path;
        let has_row = self.index.read_detached(self.reader, document)?.is_some();
        let is_inline = self.index.inline_vector(&document.body).is_some();
        let is_backfilled = match self.reader.indexes.phase(self.index) {
            Phase::Building { next, .. } => document.number.0 < next,
            phase => phase == Phase::Ready,
        };
        self.owned_rows += u64::from(has_row);
        let id = || excerpt(&document.id);
        if is_inline && is_backfilled && !has_row {
            checked.report(format!("the index on {path} lacks document {:?}", id()));
        }
        if has_row && !is_inline && path.get(&document.body) != Some(&Value::Null) {
            checked.report(format!(
                "the index on {path} has a vector that document {:?} has not",
                id()
            ));
        }
        Ok(())
    }

    fn finish(&mut self, checked: &mut Checked) -> Result<()> {
        let path = &self.index.path;
        let found = self.index.vectors.check(&self.reader.snapshot)?;
        for problem in &found.problems {
            checked.report(format!("the index on {path}: {problem}"));
        }
        checked.vectors += found.rows;
        checked.unreachable_vectors += found.unreachable_rows;
        if found.rows == self.owned_rows {
            let numbers = Vec::from_iter(found.unreachable.iter().map(|&(_, number)| number));
            checked.unreachable.extend(self.reader.ids(&numbers)?);
        } else {
            checked.report(format!(
                "the index on {path} has {} vectors, of which {} belong to documents",
                found.rows, self.owned_rows
            ));
        }
        Ok(())
    }
}
