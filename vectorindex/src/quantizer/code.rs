//! The bytes of a code.

/// A point, as `centroid + scale * direction`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Code<'a> {
    /// The low byte of its codebook's number. Only two codebooks are in use at a time.
    pub codebook: u8,
    pub centroid: u8,
    pub scale: f32,
    /// The part of an estimate that is known without the query.
    pub correction: f32,
    /// The squared distance from the point to what the code gives back.
    pub error: f32,
    pub direction: &'a [u8],
}

pub(super) const HEADER_BYTES: usize = 14;

impl<'a> Code<'a> {
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (header, direction) = bytes.split_first_chunk::<HEADER_BYTES>()?;
        let number = |at: usize| f32::from_le_bytes(std::array::from_fn(|byte| header[at + byte]));
        Some(Self {
            codebook: header[0],
            centroid: header[1],
            scale: number(2),
            correction: number(6),
            error: number(10),
            direction,
        })
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let numbers = [self.scale, self.correction, self.error].map(f32::to_le_bytes);
        [
            &[self.codebook, self.centroid],
            numbers.as_flattened(),
            self.direction,
        ]
        .concat()
    }
}
