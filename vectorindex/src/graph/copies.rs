//! Keeps exact copies of one vector from filling a candidate list.

/// Limits how many exact copies of one vector enter the candidate list. Otherwise copies could fill
/// the list, and leave the search no other row to expand. Copies are recognised by their equal
/// distances.
pub(super) struct Copies {
    admitted_max: usize,
    last: f32,
    /// Each distance that has occurred twice in a row, with the number of times that it has
    /// occurred.
    counts: Vec<(f32, usize)>,
}

impl Copies {
    /// The most repeated distances that are tracked: enough for any candidate list, and few enough
    /// for a linear search at every row.
    const TRACKED_MAX: usize = 16;

    /// `k` is the number of results that the caller wants. At least that many copies are admitted.
    pub fn new(list_size: usize, k: usize) -> Self {
        Self {
            admitted_max: k.max(list_size / 4),
            last: f32::NAN,
            counts: Vec::new(),
        }
    }

    /// Whether a row at `distance` may enter the candidate list.
    #[inline]
    pub fn admit(&mut self, distance: f32) -> bool {
        let repeats = std::mem::replace(&mut self.last, distance) == distance;
        if let Some((_, count)) = self.counts.iter_mut().find(|(known, _)| *known == distance) {
            *count += 1;
            return *count <= self.admitted_max;
        }
        if repeats && self.counts.len() < Self::TRACKED_MAX {
            self.counts.push((distance, 2));
        }
        true
    }
}
