//! The bytes of a code.

/// A point, as `centroid + scale * direction`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Code<'a> {
    /// The low byte of its schema's number. Only two schemas are in use at a time.
    pub schema: u8,
    pub centroid: u8,
    pub scale: f32,
    /// The part of an estimate that is known without the query.
    pub term: f32,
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
            schema: header[0],
            centroid: header[1],
            scale: number(2),
            term: number(6),
            error: number(10),
            direction,
        })
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let numbers = [self.scale, self.term, self.error].map(f32::to_le_bytes);
        [
            &[self.schema, self.centroid],
            numbers.as_flattened(),
            self.direction,
        ]
        .concat()
    }
}
