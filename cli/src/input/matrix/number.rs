//! The types of number that binary files hold.

use chainleaf_docstore::Element;
use half::{bf16, f16};
use serde_json::Value;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Number {
    #[value(name = "float16")]
    F16,
    #[value(name = "bfloat16")]
    Bf16,
    #[value(name = "float32")]
    F32,
    #[value(name = "float64")]
    F64,
    #[value(name = "int8")]
    I8,
    #[value(name = "uint8")]
    U8,
    #[value(skip)]
    I16,
    #[value(skip)]
    I32,
    #[value(skip)]
    I64,
    #[value(skip)]
    U16,
    #[value(skip)]
    U32,
    #[value(skip)]
    U64,
    #[value(skip)]
    Bool,
}

impl Number {
    pub fn bytes(self) -> usize {
        match self {
            Self::I8 | Self::U8 | Self::Bool => 1,
            Self::F16 | Self::Bf16 | Self::I16 | Self::U16 => 2,
            Self::F32 | Self::I32 | Self::U32 => 4,
            Self::F64 | Self::I64 | Self::U64 => 8,
        }
    }

    /// The type in which an index stores vectors of these.
    pub fn element(self) -> Element {
        match self {
            Self::F16 => Element::F16,
            Self::I8 => Element::I8,
            Self::U8 | Self::Bool => Element::U8,
            _ => Element::F32,
        }
    }

    /// One little-endian number, as the mapping of types has it.
    pub fn to_json(self, bytes: &[u8]) -> Value {
        let (wide, long) = (self.decode(bytes)[0], bytes.try_into().unwrap_or_default());
        match self {
            Self::F16 => chainleaf_types::float16(f16::from_f64(wide)),
            Self::Bf16 | Self::F32 => chainleaf_types::float32(wide as f32),
            Self::F64 => wide.into(),
            Self::I64 => i64::from_le_bytes(long).into(),
            Self::U64 => u64::from_le_bytes(long).into(),
            Self::Bool => (wide != 0.0).into(),
            _ => (wide as i64).into(),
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
            Self::Bf16 => all!(bf16).map(f64::from).collect(),
            Self::F32 => all!(f32).map(f64::from).collect(),
            Self::F64 => all!(f64).collect(),
            Self::I8 => all!(i8).map(f64::from).collect(),
            Self::I16 => all!(i16).map(f64::from).collect(),
            Self::I32 => all!(i32).map(f64::from).collect(),
            Self::I64 => all!(i64).map(|value| value as f64).collect(),
            Self::U8 | Self::Bool => all!(u8).map(f64::from).collect(),
            Self::U16 => all!(u16).map(f64::from).collect(),
            Self::U32 => all!(u32).map(f64::from).collect(),
            Self::U64 => all!(u64).map(|value| value as f64).collect(),
        }
    }
}
