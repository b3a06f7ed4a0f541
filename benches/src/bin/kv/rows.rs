//! The rows, and how they are drawn. A value can be checked against its key.

use fastrand::Rng;

pub type Key = [u8; 16];
pub type Value = [u8];

/// Keys are distinct, and in no order.
pub fn key(row: u64) -> Key {
    let mut random = Rng::with_seed(row);
    ((u128::from(random.u64(..)) << 64) | (u128::from(row) * 0x9E37_79B9)).to_be_bytes()
}

/// The key at position `row` of `rows` ascending ones, which are spread like the others.
pub fn sorted_key(row: u64, rows: u64) -> Key {
    (u128::MAX / u128::from(rows) * u128::from(row)).to_be_bytes()
}

/// Makes `value` one for `key`. It starts with half of the key, and the rest is random. In a
/// `compressible` value the second half repeats the first, as in RocksDB's `db_bench`.
pub fn fill(value: &mut Value, key: &Key, compressible: bool, random: &mut Rng) {
    random.fill(&mut value[8..]);
    value[..8].copy_from_slice(&key[..8]);
    if compressible {
        let (first, second) = value.split_at_mut(value.len().div_ceil(2).max(8));
        second.copy_from_slice(&first[..second.len()]);
    }
}

pub fn belong_together(key: &[u8], value: &Value, value_bytes: usize) -> bool {
    value.len() == value_bytes && key.first_chunk::<8>() == value.first_chunk()
}

/// Zipf's law with YCSB's exponent, by the method of Gray and others (SIGMOD 1994).
pub struct Zipf {
    rows: f64,
    zeta: f64,
    eta: f64,
}

const THETA: f64 = 0.99;

impl Zipf {
    pub fn new(rows: u64) -> Self {
        let zeta = |count| {
            (1..=count)
                .map(|rank| (rank as f64).powf(-THETA))
                .sum::<f64>()
        };
        let whole = zeta(rows);
        Self {
            rows: rows as f64,
            zeta: whole,
            eta: (1.0 - (2.0 / rows as f64).powf(1.0 - THETA)) / (1.0 - zeta(2) / whole),
        }
    }

    /// Draws a rank. Rank 0 is the most likely.
    pub fn rank(&self, random: &mut Rng) -> u64 {
        let draw = random.f64();
        match draw * self.zeta {
            ..1.0 => 0,
            ..1.5035 => 1,
            _ => {
                (self.rows * (self.eta * (draw - 1.0) + 1.0).powi(100)).min(self.rows - 1.0) as u64
            }
        }
    }
}
