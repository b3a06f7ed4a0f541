//! `Display` and `FromStr` for the enums in an index's options.

use crate::{Element, IndexKind, Layout, Metric, Quantizer};

/// The error from parsing a name that is not one of an option's choices.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("must be one of {}", .0.join(", "))]
pub struct UnknownName(&'static [&'static str]);

macro_rules! names {
    ($type:ty { $($variant:ident: $name:literal),* }) => {
        impl std::fmt::Display for $type {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                formatter.pad(match self {
                    $(Self::$variant => $name,)*
                })
            }
        }

        /// Parses the name that `Display` prints, in any letter case.
        impl std::str::FromStr for $type {
            type Err = UnknownName;

            fn from_str(text: &str) -> Result<Self, UnknownName> {
                $(if text.eq_ignore_ascii_case($name) {
                    return Ok(Self::$variant);
                })*
                Err(UnknownName(&[$($name),*]))
            }
        }
    };
}

names!(Metric {
    Cosine: "cosine",
    DotProduct: "dotproduct",
    Euclidean: "euclidean"
});
names!(Element {
    F32: "float32",
    F16: "float16",
    I8: "int8",
    U8: "uint8"
});
names!(IndexKind {
    Flat: "flat",
    QuantizedFlat: "quantizedflat",
    DiskAnn: "diskann"
});
names!(Quantizer {
    Spherical: "spherical",
    Product: "product"
});
names!(Layout {
    Compact: "compact",
    Packed: "packed"
});
