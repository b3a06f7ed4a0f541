//! The types of number that binary files hold.

use chainleaf_docstore::Element;
use half::f16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Number {
    F16,
    F32,
    F64,
    I8,
    I16,
    I32,
    I64,
    U8,
    U16,
    U32,
    U64,
}

impl Number {
    pub fn bytes(self) -> usize {
        match self {
            Self::I8 | Self::U8 => 1,
            Self::F16 | Self::I16 | Self::U16 => 2,
            Self::F32 | Self::I32 | Self::U32 => 4,
            Self::F64 | Self::I64 | Self::U64 => 8,
        }
    }

    /// The type in which an index stores vectors of these.
    pub fn element(self) -> Element {
        match self {
            Self::F16 => Element::F16,
            Self::I8 => Element::I8,
            Self::U8 => Element::U8,
            _ => Element::F32,
        }
    }

    /// The little-endian numbers in `bytes`.
    pub fn decode(self, bytes: &[u8]) -> Vec<f64> {
        macro_rules! all {
            ($type:ty) => {
                bytes
                    .as_chunks()
                    .0
                    .iter()
                    .map(|bytes| <$type>::from_le_bytes(*bytes))
            };
        }
        match self {
            Self::F16 => all!(f16).map(f64::from).collect(),
            Self::F32 => all!(f32).map(f64::from).collect(),
            Self::F64 => all!(f64).collect(),
            Self::I8 => all!(i8).map(f64::from).collect(),
            Self::I16 => all!(i16).map(f64::from).collect(),
            Self::I32 => all!(i32).map(f64::from).collect(),
            Self::I64 => all!(i64).map(|value| value as f64).collect(),
            Self::U8 => all!(u8).map(f64::from).collect(),
            Self::U16 => all!(u16).map(f64::from).collect(),
            Self::U32 => all!(u32).map(f64::from).collect(),
            Self::U64 => all!(u64).map(|value| value as f64).collect(),
        }
    }
}
