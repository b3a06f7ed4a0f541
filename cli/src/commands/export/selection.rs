//! The documents of an export, each with its vector for each of the collection's indexes.

use anyhow::Result;
use chainleaf_docstore::{Collection, Document, Element, Filter, IndexInfo};
use half::f16;
use serde_json::Value;

use crate::input::names::enters_array;
use crate::{interrupt, output};

/// The store is open read-only, so every pass sees the same documents.
pub(super) struct Selection {
    pub collection: Collection,
    pub filter: Option<Filter>,
    pub indexes: Vec<IndexInfo>,
}

pub(super) struct Exported {
    pub id: String,
    pub body: Value,
    /// One for each index.
    pub vectors: Vec<Option<Vector>>,
    /// Whether an index would refuse this document, or round one of its values, if the index were
    /// created first.
    pub is_misfit: bool,
}

pub(super) struct Vector {
    pub numbers: Vec<f32>,
    /// Whether `numbers` restores the document's value exactly. A value that was stored before the
    /// index was added can have more digits.
    pub is_exact: bool,
}

fn vector_of(value: &Value, index: &IndexInfo) -> Option<Vector> {
    let items = value.as_array()?;
    let numbers: Vec<f32> = items
        .iter()
        .map(|item| Some(item.as_f64()? as f32))
        .collect::<Option<_>>()?;
    index.options.admit(&numbers).ok()?;
    let comes_back = |(item, &number): (&Value, &f32)| match index.options.element {
        Element::I8 | Element::U8 => !item.is_f64(),
        Element::F16 => *item == output::number(f16::from_f32(number).into()),
        _ => *item == output::number(number),
    };
    Some(Vector {
        is_exact: items.iter().zip(&numbers).all(comes_back),
        numbers,
    })
}

impl Selection {
    fn export(&self, document: Document) -> Exported {
        let (id, body, mut is_misfit) = (document.id().to_owned(), document.into_body(), false);
        let vector = |index: &IndexInfo| {
            let value = body
                .pointer(&index.path)
                .filter(|value| !value.is_null() && !enters_array(&body, &index.path))?;
            let vector = vector_of(value, index);
            is_misfit |= !vector.as_ref().is_some_and(|vector| vector.is_exact);
            vector
        };
        let vectors = self.indexes.iter().map(vector).collect();
        Exported {
            id,
            body,
            vectors,
            is_misfit,
        }
    }

    pub fn for_each(
        &self,
        label: &'static str,
        mut visit: impl FnMut(Exported) -> Result<()>,
    ) -> Result<()> {
        let (documents, total) = match &self.filter {
            Some(filter) => (self.collection.documents_matching(filter)?, None),
            None => (self.collection.documents(), Some(self.collection.count()?)),
        };
        for document in output::progress(label, total).wrap_iter(documents) {
            interrupt::check()?;
            visit(self.export(document?))?;
        }
        Ok(())
    }
}
