//! What an index is made with. It is stored with the index.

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
    /// Compares it with every code, and then with the full vectors of the best.
    QuantizedFlat,
    /// Walks a graph on codes, and then compares it with the full vectors of the best.
    #[default]
    DiskAnn,
}

/// How vectors are shortened to codes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum Quantizer {
    /// A few bits for each dimension of the rotated vector; the fewer dimensions, the more bits.
    #[default]
    Spherical,
    /// One byte for each group of dimensions. See [`IndexOptions::code_bytes`].
    Product,
}

/// The shape of an index. Each field has a setter of its name.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
#[must_use]
pub struct IndexOptions {
    /// The length of every vector, from 1 to [`DIMENSIONS_MAX`].
    pub dimensions: usize,
    /// How vectors are compared.
    pub metric: Metric,
    /// How they are stored.
    pub element: Element,
    /// How they are searched.
    pub index: IndexKind,
    /// How they are shortened.
    pub quantizer: Quantizer,
    /// The bytes of a product code, from 1 to `dimensions`. The default follows the dimensions.
    pub code_bytes: usize,
    /// The neighbours that a row keeps when its list is pruned: 4 to 256, 24 by default. It is pruned
    /// when it has half as many again.
    pub degree: usize,
    /// The list size of the search that links a new row: 10 to 500, 56 by default.
    pub build_list_size: usize,
    /// The longest delta chain on a page of codes or of adjacency lists: 1 to 1,024, 15 by default.
    pub max_chain_length: usize,
    /// Whether edges are added around a row that is deleted or replaced, as they are by default.
    /// Without that, deletes are quicker and recall decays.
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

// A stored choice is its position here, so these lists may only grow at their ends, and only
// with a new format version.
const METRICS: [Metric; 3] = [Metric::Cosine, Metric::DotProduct, Metric::Euclidean];
const ELEMENTS: [Element; 4] = [Element::F32, Element::F16, Element::I8, Element::U8];
const KINDS: [IndexKind; 3] = [
    IndexKind::Flat,
    IndexKind::QuantizedFlat,
    IndexKind::DiskAnn,
];
const QUANTIZERS: [Quantizer; 2] = [Quantizer::Spherical, Quantizer::Product];

impl IndexOptions {
    /// A DiskANN index by cosine, over `f32` vectors of `dimensions`.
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
            repair: true,
        }
    }

    setters! {
        metric: Metric, element: Element, index: IndexKind, quantizer: Quantizer, code_bytes: usize,
        degree: usize, build_list_size: usize, max_chain_length: usize
    }

    /// Each number with its name and its range, in the order in which they are stored.
    fn numbers(&self) -> [(&'static str, usize, usize, usize); 5] {
        [
            ("dimensions", self.dimensions, 1, DIMENSIONS_MAX),
            ("code_bytes", self.code_bytes, 1, self.dimensions),
            ("degree", self.degree, 4, 256),
            ("build_list_size", self.build_list_size, 10, 500),
            ("max_chain_length", self.max_chain_length, 1, 1024),
        ]
    }

    /// Fails if an option is out of its range.
    pub fn validate(&self) -> Result<()> {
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

    /// Fails unless an index with these options would take `vector`.
    #[doc(hidden)]
    pub fn admit(&self, vector: &[f32]) -> std::result::Result<(), InvalidVector> {
        element::check(vector, self.dimensions)?;
        self.element.check(vector)
    }

    /// Fails unless an index with these options can be searched for `vector`.
    #[doc(hidden)]
    pub fn admit_query(&self, vector: &[f32]) -> std::result::Result<(), InvalidVector> {
        element::check(vector, self.dimensions)
    }

    /// The length of a stored vector.
    #[doc(hidden)]
    pub fn vector_bytes(&self) -> usize {
        self.dimensions * self.element.bytes()
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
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
    }

    pub(crate) fn decode(fields: &mut Decoder<'_>) -> Option<Self> {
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
        };
        (fields.is_empty() && options.validate().is_ok()).then_some(options)
    }
}
