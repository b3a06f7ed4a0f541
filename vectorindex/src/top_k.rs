//! Top-k selection: keeps the lowest-ranked few of many items.

/// The `limit` items of lowest rank among those offered. Ties go to the lowest item.
pub(crate) struct TopK<T> {
    limit: usize,
    kept: Vec<(f32, T)>,
    /// No item of a higher rank can be among the best.
    bar: f32,
}

fn order<T: Ord>(a: &(f32, T), b: &(f32, T)) -> std::cmp::Ordering {
    a.0.total_cmp(&b.0).then_with(|| a.1.cmp(&b.1))
}

impl<T: Ord> TopK<T> {
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            kept: Vec::new(),
            bar: f32::INFINITY,
        }
    }

    #[inline]
    pub fn offer(&mut self, rank: f32, item: T) {
        if rank > self.bar {
            return;
        }
        self.kept.push((rank, item));
        if self.kept.len() / 2 > self.limit {
            self.bar = self.kept.select_nth_unstable_by(self.limit, order).1.0;
            self.kept.truncate(self.limit);
        }
    }

    /// The items that were kept, lowest rank first.
    pub fn into_sorted(mut self) -> impl ExactSizeIterator<Item = (f32, T)> {
        self.kept.sort_unstable_by(order);
        self.kept.truncate(self.limit);
        self.kept.into_iter()
    }
}
