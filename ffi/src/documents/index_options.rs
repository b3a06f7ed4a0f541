//! The options of a vector index.

use chainleaf_docstore::IndexOptions;

use crate::arguments::{Text, nonzero};
use crate::status::Result;

#[repr(C)]
pub struct IndexSettings {
    struct_size: usize,
    /// The length of every vector, from 1 to 4,096. It has no default.
    dimensions: usize,
    /// "cosine" (the default), "dotproduct" or "euclidean".
    metric: Text,
    /// How vectors are stored: "float32" (the default), "float16", "int8" or "uint8".
    element: Text,
    /// "diskann" (the default), "quantizedflat" or "flat".
    index: Text,
    /// "spherical" (the default) or "product".
    quantizer: Text,
    /// The length of a product-quantized code. The default depends on the dimensions.
    code_bytes: usize,
    /// The graph's degree, which is how many neighbours a row keeps: 4 to 256, 24 by default.
    degree: usize,
    /// The candidate list size of the search that links a new row: 10 to 500, 56 by default.
    build_list_size: usize,
    /// "compact" (the default) or "packed". A hosted index cannot be packed.
    layout: Text,
}

impl IndexSettings {
    pub fn read(&self) -> Result<IndexOptions> {
        let defaults = IndexOptions::new(self.dimensions);
        Ok((defaults.clone())
            .metric(self.metric.choice("metric")?)
            .element(self.element.choice("element")?)
            .index(self.index.choice("index")?)
            .quantizer(self.quantizer.choice("quantizer")?)
            .layout(self.layout.choice("layout")?)
            .code_bytes(nonzero(self.code_bytes).unwrap_or(defaults.code_bytes))
            .degree(nonzero(self.degree).unwrap_or(defaults.degree))
            .build_list_size(nonzero(self.build_list_size).unwrap_or(defaults.build_list_size)))
    }
}
