//! The types in which full vectors are stored.

use half::f16;
use half::slice::HalfFloatSliceExt;

use crate::InvalidVector;
use crate::metric::norm;

/// The largest norm that a vector may have. Up to this norm, squared distances and their estimates
/// fit in an `f32`.
pub(crate) const NORM_MAX: f64 = 1e17;

/// The type in which an index stores each component of a vector.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum Element {
    /// Four bytes.
    #[default]
    F32,
    /// Two bytes. Components are rounded to the nearest.
    F16,
    /// One byte: whole numbers from -128 to 127.
    I8,
    /// One byte: whole numbers from 0 to 255.
    U8,
}

/// Checks that `vector` has `dimensions` components, all finite, and a norm of at most
/// [`NORM_MAX`].
pub(crate) fn check(vector: &[f32], dimensions: usize) -> Result<(), InvalidVector> {
    if vector.len() != dimensions {
        return Err(InvalidVector::Dimensions {
            expected: dimensions,
            found: vector.len(),
        });
    }
    if norm(vector) <= NORM_MAX {
        return Ok(());
    }
    Err(match vector.iter().position(|value| !value.is_finite()) {
        Some(position) => InvalidVector::NotFinite {
            position,
            value: vector[position],
        },
        None => InvalidVector::TooLong,
    })
}

impl Element {
    /// The size of one component, in bytes.
    pub const fn bytes(self) -> usize {
        match self {
            Self::F32 => 4,
            Self::F16 => 2,
            Self::I8 | Self::U8 => 1,
        }
    }

    fn holds(self, value: f32) -> bool {
        match self {
            Self::F32 => true,
            Self::F16 => f16::from_f32(value).is_finite(),
            Self::I8 => f32::from(value as i8) == value,
            Self::U8 => f32::from(value as u8) == value,
        }
    }

    pub(crate) fn check(self, vector: &[f32]) -> Result<(), InvalidVector> {
        let Some(position) = vector.iter().position(|&value| !self.holds(value)) else {
            return Ok(());
        };
        Err(InvalidVector::OutOfRange {
            position,
            value: vector[position],
            element: self,
        })
    }

    pub(crate) fn encode(self, vector: &[f32]) -> Vec<u8> {
        let values = vector.iter().copied();
        match self {
            Self::F32 => values.flat_map(f32::to_le_bytes).collect(),
            Self::F16 => values
                .map(f16::from_f32)
                .flat_map(f16::to_le_bytes)
                .collect(),
            Self::I8 => values.map(|value| (value as i8).cast_unsigned()).collect(),
            Self::U8 => values.map(|value| value as u8).collect(),
        }
    }

    /// Decodes `bytes` into `vector`. Returns `None` if their lengths disagree.
    pub(crate) fn decode(self, bytes: &[u8], vector: &mut [f32]) -> Option<()> {
        fn convert<const N: usize, T>(bytes: &[u8], out: &mut [T], read: impl Fn([u8; N]) -> T) {
            for (out, bytes) in out.iter_mut().zip(bytes.as_chunks().0) {
                *out = read(*bytes);
            }
        }
        (bytes.len() == vector.len() * self.bytes()).then(|| match self {
            Self::F32 => convert(bytes, vector, f32::from_le_bytes),
            Self::I8 => convert(bytes, vector, |byte| i8::from_le_bytes(byte).into()),
            Self::U8 => convert(bytes, vector, |[byte]| byte.into()),
            Self::F16 => {
                let mut halves = [f16::ZERO; 128];
                for (bytes, out) in bytes.chunks(256).zip(vector.chunks_mut(128)) {
                    convert(bytes, &mut halves, f16::from_le_bytes);
                    halves[..out.len()].convert_to_f32_slice(out);
                }
            }
        })
    }
}
