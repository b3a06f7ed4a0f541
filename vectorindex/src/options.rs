//! The options that an index is created with. They are stored with the index.

use chainleaf_lss::codec::{Decoder, Encoder};

use crate::{Element, Error, InvalidVector, Metric, Result, element};

/// The most dimensions that a vector can have.
pub const DIMENSIONS_MAX: usize = 4096;

/// How an index finds neighbours.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum IndexKind {
    /// Compares the query with every full vector.
    Flat,
    /// Compares the query with every quantized code, and reranks the best candidates on their full
    /// vectors.
    QuantizedFlat,
    /// Runs a beam search over a Vamana graph using quantized codes, and reranks the best
    /// candidates on their full vectors.
    #[default]
    DiskAnn,
}

/// How vectors are compressed into codes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum Quantizer {
    /// RaBitQ-style quantization: a few bits for each dimension of the rotated vector. Vectors with
    /// fewer dimensions get more bits for each.
    #[default]
    Spherical,
    /// Product quantization (PQ): one byte for each group of dimensions. See
    /// [`IndexOptions::code_bytes`].
    Product,
}

/// What a search of the graph reads at each hop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum Layout {
    /// A row's adjacency list, and then each neighbour's code. It takes the least space and is the
    /// fastest to write. Searches are fast while the codes fit in memory.
    #[default]
    Compact,
    /// One record that has the row and a 1-bit code of each neighbour. The records are kept besides
    /// the compact layout, and take about 7 bytes for each dimension of a row. Searches are fastest
    /// if all the records fit in memory, and need the fewest reads if even the codes do not.
    Packed,
}

/// The options of an index. All but the layout are fixed when it is created. Each field but
/// `dimensions` has a setter of the same name.
///
/// # Examples
///
/// ```
/// use chainleaf_vectorindex::{Element, IndexOptions, Metric};
///
/// let options = IndexOptions::new(768)
///     .metric(Metric::DotProduct)
///     .element(Element::F16)
///     .degree(32);
/// assert!(options.validate().is_ok());
/// assert!(options.degree(2).validate().is_err());
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
#[must_use]
pub struct IndexOptions {
    /// The length of every vector, from 1 to [`DIMENSIONS_MAX`].
    pub dimensions: usize,
    /// How vectors are compared.
    pub metric: Metric,
    /// The type in which the components of full vectors are stored.
    pub element: Element,
    /// How the index is searched.
    pub index: IndexKind,
    /// How vectors are compressed into codes.
    pub quantizer: Quantizer,
    /// The size of a product-quantized code without its header, from 1 to `dimensions` bytes. The
    /// default is `dimensions / 4`, but at least 96, or `dimensions` if that is less.
    pub code_bytes: usize,
    /// The graph's degree (R): how many neighbours a row keeps when its adjacency list is pruned.
    /// From 4 to 256, and 24 by default. An adjacency list may grow 50% past this before it is
    /// pruned.
    pub degree: usize,
    /// The candidate list size (L) of the beam search that links a new row. From 10 to 500, and 56
    /// by default.
    pub build_list_size: usize,
    /// The longest delta chain on a Bw-tree page of codes or of adjacency lists. From 1 to 1,024,
    /// and 15 by default.
    pub max_chain_length: usize,
    /// The layout of a DiskANN index's graph. [`Index::set_layout`](crate::Index::set_layout) changes it.
    #[cfg_attr(feature = "serde", serde(default))]
    pub layout: Layout,
    /// Whether the neighbours of a deleted or replaced row are connected to each other, as they are
    /// by default. Without this repair, deletes are faster, but recall decays.
    #[doc(hidden)]
    pub repair: bool,
}

macro_rules! setters {
    ($($field:ident: $type:ty),*) => {$(
        #[doc = concat!("Sets [`", stringify!($field), "`](#structfield.", stringify!($field), ").")]
        pub fn $field(mut self, $field: $type) -> Self {
            self.$field = $field;
            self
        }
    )*};
}

// An enum is stored as its position in one of these arrays. So the arrays may only grow at their
// ends, and only with a new format version.
const METRICS: [Metric; 3] = [Metric::Cosine, Metric::DotProduct, Metric::Euclidean];
const ELEMENTS: [Element; 4] = [Element::F32, Element::F16, Element::I8, Element::U8];
const KINDS: [IndexKind; 3] = [
    IndexKind::Flat,
    IndexKind::QuantizedFlat,
    IndexKind::DiskAnn,
];
const QUANTIZERS: [Quantizer; 2] = [Quantizer::Spherical, Quantizer::Product];
const LAYOUTS: [Layout; 2] = [Layout::Compact, Layout::Packed];

impl IndexOptions {
    /// The default options: a DiskANN index with the cosine metric, over `f32` vectors of
    /// `dimensions`.
    pub fn new(dimensions: usize) -> Self {
        Self {
            dimensions,
            metric: Metric::default(),
            element: Element::default(),
            index: IndexKind::default(),
            quantizer: Quantizer::default(),
            code_bytes: dimensions.min(96).max(dimensions / 4),
            degree: 24,
            build_list_size: 56,
            max_chain_length: 15,
            layout: Layout::default(),
            repair: true,
        }
    }

    setters! {
        metric: Metric, element: Element, index: IndexKind, quantizer: Quantizer, code_bytes: usize,
        degree: usize, build_list_size: usize, max_chain_length: usize, layout: Layout
    }

    /// The name, value, minimum and maximum of each numeric option, in the order in which they are
    /// stored.
    fn numbers(&self) -> [(&'static str, usize, usize, usize); 5] {
        [
            ("dimensions", self.dimensions, 1, DIMENSIONS_MAX),
            ("code_bytes", self.code_bytes, 1, self.dimensions),
            ("degree", self.degree, 4, 256),
            ("build_list_size", self.build_list_size, 10, 500),
            ("max_chain_length", self.max_chain_length, 1, 1024),
        ]
    }

    /// Checks that every option is within its range. Creating an index does this too.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidOption`], which names the first option that is out of its range, or
    /// [`Error::CannotPack`] if an index with no graph is to be packed.
    pub fn validate(&self) -> Result<()> {
        if self.layout == Layout::Packed && self.index != IndexKind::DiskAnn {
            return Err(Error::CannotPack("an index with no graph"));
        }
        for (name, value, min, max) in self.numbers() {
            if !(min..=max).contains(&value) {
                return Err(Error::InvalidOption {
                    name,
                    value,
                    min,
                    max,
                });
            }
        }
        Ok(())
    }

    /// Checks that an index with these options can store `vector`.
    #[doc(hidden)]
    pub fn admit(&self, vector: &[f32]) -> std::result::Result<(), InvalidVector> {
        element::check(vector, self.dimensions)?;
        self.element.check(vector)
    }

    /// Checks that `vector` is a valid query for an index with these options.
    #[doc(hidden)]
    pub fn admit_query(&self, vector: &[f32]) -> std::result::Result<(), InvalidVector> {
        element::check(vector, self.dimensions)
    }

    /// The size of a stored full vector, in bytes.
    #[doc(hidden)]
    pub fn vector_bytes(&self) -> usize {
        self.dimensions * self.element.bytes()
    }

    /// Version 1 of the stored options has no layout.
    pub(crate) fn encode(&self, version: u8, out: &mut Vec<u8>) {
        fn tag<T: PartialEq>(all: &[T], choice: T) -> u8 {
            all.iter().take_while(|&other| *other != choice).count() as u8
        }
        out.extend([
            tag(&METRICS, self.metric),
            tag(&ELEMENTS, self.element),
            tag(&KINDS, self.index),
            tag(&QUANTIZERS, self.quantizer),
            self.repair.into(),
        ]);
        for (_, value, ..) in self.numbers() {
            out.put_u16(value as u16);
        }
        out.extend((version > 1).then(|| tag(&LAYOUTS, self.layout)));
    }

    pub(crate) fn decode(version: u8, fields: &mut Decoder<'_>) -> Option<Self> {
        let options = Self {
            metric: *METRICS.get(usize::from(fields.u8()?))?,
            element: *ELEMENTS.get(usize::from(fields.u8()?))?,
            index: *KINDS.get(usize::from(fields.u8()?))?,
            quantizer: *QUANTIZERS.get(usize::from(fields.u8()?))?,
            repair: fields.u8()? != 0,
            dimensions: fields.u16()?.into(),
            code_bytes: fields.u16()?.into(),
            degree: fields.u16()?.into(),
            build_list_size: fields.u16()?.into(),
            max_chain_length: fields.u16()?.into(),
            layout: match version {
                1 => Layout::Compact,
                _ => *LAYOUTS.get(usize::from(fields.u8()?))?,
            },
        };
        (fields.is_empty() && options.validate().is_ok()).then_some(options)
    }
}
