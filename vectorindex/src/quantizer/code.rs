//! The byte layout of a code: a header, and then the quantized direction.

/// A parsed code. It approximates a point (a rotated vector) as `centroid + scale * direction`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Code<'a> {
    /// The low byte of the number of the codebook that made this code. One byte is enough, since at
    /// most two codebooks are in use at a time.
    pub codebook: u8,
    pub centroid: u8,
    pub scale: f32,
    /// The part of a distance estimate that does not depend on the query. The formulas are in
    /// [`prepared_query`](super::prepared_query).
    pub correction: f32,
    /// The squared quantization error: the squared distance from the point to the decoded code.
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
