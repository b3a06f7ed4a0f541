//! Encodes and decodes the direction of a residual, in whichever format the index uses.

use chainleaf_lss::codec::Decoder;

use super::product::{Product, Tables};
use super::rotation::{Format, Rotation};
use super::spherical::{Spherical, Weights};

pub(super) enum Codec {
    Plain,
    Spherical(Spherical),
    Product(Product),
}

fn floats(bytes: &[u8]) -> impl Iterator<Item = f32> {
    bytes.as_chunks().0.iter().copied().map(f32::from_le_bytes)
}

impl Codec {
    fn new(rotation: &Rotation, product: impl FnOnce(usize) -> Option<Product>) -> Option<Self> {
        Some(match rotation.format {
            Format::Plain => Self::Plain,
            Format::Spherical { bits } => Self::Spherical(Spherical { bits }),
            Format::Product { bytes } => Self::Product(product(bytes)?),
        })
    }

    pub fn train(rotation: &Rotation, directions: impl Iterator<Item = Vec<f32>>) -> Self {
        let train = |bytes| Some(Product::train(&directions.collect::<Vec<_>>(), bytes));
        Self::new(rotation, train).expect("training always gives a codebook")
    }

    pub fn store(&self, out: &mut Vec<u8>) {
        if let Self::Product(product) = self {
            product.store(out);
        }
    }

    pub fn load(rotation: &Rotation, fields: &mut Decoder<'_>) -> Option<Self> {
        Self::new(rotation, |bytes| {
            Product::load(fields, rotation.width(), bytes)
        })
    }

    /// Quantizes `direction`, which must be a unit vector or zero, into `code`.
    pub fn encode(&self, direction: &[f32], code: &mut [u8]) {
        match self {
            Self::Plain => {
                for (bytes, value) in code.as_chunks_mut().0.iter_mut().zip(direction) {
                    *bytes = value.to_le_bytes();
                }
            }
            Self::Spherical(spherical) => spherical.encode(direction, code),
            Self::Product(product) => product.encode(direction, code),
        }
    }

    /// Sets `point` to `base`, plus `scale` times the direction that `code` stands for.
    pub fn decode(&self, code: &[u8], scale: f32, base: &[f32], point: &mut [f32]) {
        match self {
            Self::Plain => {
                for ((sum, base), value) in point.iter_mut().zip(base).zip(floats(code)) {
                    *sum = base + scale * value;
                }
            }
            Self::Spherical(spherical) => spherical.decode(code, scale, base, point),
            Self::Product(product) => {
                point.copy_from_slice(base);
                product.add_to(code, scale, point);
            }
        }
    }

    pub fn multiplier(&self, query: Vec<f32>) -> Multiplier {
        match self {
            Self::Plain => Multiplier::Plain(query),
            Self::Spherical(spherical) => Multiplier::Spherical(spherical.weights(&query)),
            Self::Product(product) => Multiplier::Product(product.tables(&query)),
        }
    }
}

#[inline(never)]
fn plain_dot(query: &[f32], code: &[u8]) -> f32 {
    query.iter().zip(floats(code)).map(|(a, b)| a * b).sum()
}

/// A query, in the form that makes its inner products with many encoded directions fastest.
pub(super) enum Multiplier {
    Plain(Vec<f32>),
    Spherical(Weights),
    Product(Tables),
}

impl Multiplier {
    #[inline(always)]
    pub fn dot(&self, code: &[u8]) -> f32 {
        match self {
            Self::Plain(query) => plain_dot(query, code),
            Self::Spherical(weights) => weights.dot(code),
            Self::Product(tables) => tables.dot(code),
        }
    }
}
