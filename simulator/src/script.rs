//! The operations of a simulated client, and how they are decoded from bytes.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};

use arbitrary::Unstructured;
use chainleaf_bwtree::Durability;

use crate::model::EVERYTHING;

/// The first keyspace has keys of any shape. The others have integer ids as keys, and use leaf
/// hints.
pub(crate) const KEYSPACES: usize = 3;

pub(crate) type Bounds = (Bound<Vec<u8>>, Bound<Vec<u8>>);

/// A store's settings, and a series of steps to take on it.
#[derive(Clone, Debug)]
pub struct Script {
    pub(crate) setup: Setup,
    pub(crate) steps: Vec<Step>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Setup {
    pub memory_bytes: u64,
    pub log_bytes: u64,
    pub page_bytes: u32,
    pub chain_length: u32,
    pub background_threads: bool,
    /// The length of the write-ahead log's mapped windows, if the disk allows any.
    pub window_bytes: Option<usize>,
}

#[derive(Clone, Debug)]
pub(crate) enum Write {
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
    Append(Vec<u8>, Vec<u8>),
    DeleteRange(Bounds),
}

#[derive(Clone, Debug)]
pub(crate) enum Read {
    Get(Vec<u8>),
    MultiGet(Vec<Vec<u8>>),
    /// Each bit in turn says which end the next entry is taken from.
    Scan(Bounds, u64),
}

/// Takes a few entries from a transaction's iterator, which then stays open.
#[derive(Clone, Debug)]
pub(crate) struct PartialScan {
    /// Whether to go on with the open iterator, if there is one, instead of scanning `bounds`.
    pub resumes: bool,
    pub bounds: Bounds,
    /// For each entry, whether it is taken from the back.
    pub from_back: Vec<bool>,
}

#[derive(Clone, Debug)]
pub(crate) enum Step {
    Commit(Vec<(usize, Write)>, Durability),
    /// Reads a keyspace through one of the held snapshots, or as it is now.
    Read(usize, Read, Option<usize>),
    TakeSnapshot,
    DropSnapshot(usize),
    /// These three begin a transaction if none is under way.
    TransactionRead(usize, Read),
    TransactionScan(usize, PartialScan),
    TransactionWrite(usize, Write),
    TransactionCommit,
    DropKeyspace(usize),
    /// Drops a keyspace, and bulk loads one of the same name with these rows.
    BulkLoad(usize, BTreeMap<Vec<u8>, Vec<u8>>),
    Sync,
    Checkpoint,
    Compact,
    Verify,
    Backup,
    Reopen,
}

/// The seeds for a test that runs `count` of them by default. `CHAINLEAF_SEEDS` multiplies the
/// count, for long runs.
pub fn seeds(count: u64) -> Range<u64> {
    let factor = std::env::var("CHAINLEAF_SEEDS").map_or(1, |factor| factor.parse().unwrap());
    0..count * factor
}

/// The writes that give the keyspace `index` the same contents as a bulk load of `rows`.
pub(crate) fn load_as_writes(
    index: usize,
    rows: &BTreeMap<Vec<u8>, Vec<u8>>,
) -> Vec<(usize, Write)> {
    let puts = rows
        .iter()
        .map(|(key, value)| Write::Put(key.clone(), value.clone()));
    let writes = [Write::DeleteRange(EVERYTHING)].into_iter().chain(puts);
    writes.map(|write| (index, write)).collect()
}

impl Script {
    /// Decodes a script of at most `steps_max` steps from `bytes`.
    pub fn from_bytes(bytes: &[u8], steps_max: usize) -> Self {
        let mut choices = Choices {
            bytes: Unstructured::new(bytes),
            values: 0,
        };
        let setup = Setup {
            memory_bytes: choices.pick(&[4 << 10, 16 << 10, 64 << 10, 1 << 20]),
            log_bytes: choices.pick(&[1 << 10, 8 << 10, 1 << 20]),
            page_bytes: choices.pick(&[64, 128, 256, 1024]),
            chain_length: choices.pick(&[1, 2, 4, 15]),
            background_threads: false,
            window_bytes: choices.pick(&[None, Some(512)]),
        };
        let steps = std::iter::from_fn(|| (!choices.bytes.is_empty()).then(|| choices.step()));
        Self {
            setup,
            steps: steps.take(steps_max).collect(),
        }
    }

    /// A random script of about `steps` steps.
    pub fn from_seed(seed: u64, steps: usize) -> Self {
        let mut bytes = vec![0; 64 * steps];
        fastrand::Rng::with_seed(seed).fill(&mut bytes);
        Self::from_bytes(&bytes, steps)
    }

    /// A random script of about `steps` steps, which fills the store to several times its memory and
    /// then mostly writes to evicted leaves. That makes delta runs.
    pub fn blind_from_seed(seed: u64, steps: usize) -> Self {
        let mut bytes = vec![0; 4096 + 128 * steps];
        fastrand::Rng::with_seed(seed).fill(&mut bytes);
        let mut choices = Choices {
            bytes: Unstructured::new(&bytes),
            values: 0,
        };
        let setup = Setup {
            memory_bytes: choices.pick(&[16 << 10, 32 << 10, 64 << 10]),
            log_bytes: choices.pick(&[2 << 10, 8 << 10, 1 << 20]),
            page_bytes: choices.pick(&[512, 1024, 2048]),
            chain_length: choices.pick(&[2, 15]),
            background_threads: false,
            window_bytes: choices.pick(&[None, Some(2048)]),
        };
        let row = |id: u64| (id.to_be_bytes().into(), vec![id as u8; 200]);
        let fill = |keyspace| Step::BulkLoad(keyspace, (0..200).map(row).collect());
        let rest = (0..steps).map(|_| choices.blind_step());
        Self {
            setup,
            steps: (1..KEYSPACES).map(fill).chain(rest).collect(),
        }
    }

    /// Runs maintenance on background threads. The order of I/O calls then varies from run to run.
    #[must_use]
    pub fn with_background_threads(mut self) -> Self {
        self.setup.background_threads = true;
        self
    }
}

struct Choices<'a> {
    bytes: Unstructured<'a>,
    values: u32,
}

impl Choices<'_> {
    fn below(&mut self, end: usize) -> usize {
        self.bytes.choose_index(end).unwrap_or(0)
    }

    fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.below(options.len())]
    }

    fn key(&mut self, keyspace: usize) -> Vec<u8> {
        if keyspace > 0 {
            return (self.below(200) as u64).to_be_bytes().into();
        }
        let stem = self.pick(&[&b""[..], b"", b"a/", b"a/long/shared/stem/", b"\xFF\xFF"]);
        let tail = (0..self.below(4)).map(|_| self.pick(&[0, 1, b'm', 0xFE, 0xFF]));
        stem.iter().copied().chain(tail).collect()
    }

    /// Each value differs from all the others, so a stale or duplicated value is detected.
    fn value(&mut self) -> Vec<u8> {
        self.values += 1;
        let len = match self.below(64) {
            0 => 0,
            1 => 600,
            2 => 5000,
            3..16 => 4 + self.below(60),
            _ => 4,
        };
        let stamp = self.values.to_le_bytes();
        stamp.into_iter().cycle().take(len).collect()
    }

    fn bounds(&mut self, keyspace: usize) -> Bounds {
        let mut keys = [self.key(keyspace), self.key(keyspace)];
        if self.below(16) > 0 {
            keys.sort();
        }
        keys.map(|key| match self.below(5) {
            0 => Bound::Unbounded,
            1 | 2 => Bound::Included(key),
            _ => Bound::Excluded(key),
        })
        .into()
    }

    fn point_write(&mut self, keyspace: usize) -> Write {
        let key = self.key(keyspace);
        match self.below(8) {
            0..3 => Write::Put(key, self.value()),
            3..6 => Write::Append(key, self.value()),
            _ => Write::Delete(key),
        }
    }

    fn batch(&mut self) -> Vec<(usize, Write)> {
        if self.below(8) == 0 {
            let (keyspace, first) = (1 + self.below(KEYSPACES - 1), self.below(200) as u64);
            let ids = (first..).take(self.below(60));
            let put = |id: u64| Write::Put(id.to_be_bytes().into(), self.value());
            return ids.map(put).map(|write| (keyspace, write)).collect();
        }
        let count = self.pick(&[1, 1, 1, 2, 5, 20]);
        let write = |_| {
            let keyspace = self.below(KEYSPACES);
            match self.below(48) {
                1 => (keyspace, Write::DeleteRange(self.bounds(keyspace))),
                _ => (keyspace, self.point_write(keyspace)),
            }
        };
        (0..count).map(write).collect()
    }

    fn read(&mut self, keyspace: usize) -> Read {
        match self.below(4) {
            0 | 1 => Read::Get(self.key(keyspace)),
            2 => Read::MultiGet((0..self.below(60)).map(|_| self.key(keyspace)).collect()),
            _ => Read::Scan(
                self.bounds(keyspace),
                self.pick(&[0, u64::MAX, 0xA5C3_0F96_5A3C_F069]),
            ),
        }
    }

    fn partial_scan(&mut self, keyspace: usize) -> PartialScan {
        PartialScan {
            resumes: self.below(3) == 0,
            bounds: self.bounds(keyspace),
            from_back: (0..self.below(5)).map(|_| self.below(2) == 0).collect(),
        }
    }

    fn bulk_load(&mut self, keyspace: usize) -> Step {
        let rows = (0..self.below(150)).map(|_| (self.key(keyspace), self.value()));
        Step::BulkLoad(keyspace, rows.collect())
    }

    /// A step of a script that is mostly small writes, to keys that it seldom reads.
    fn blind_step(&mut self) -> Step {
        let write = |choices: &mut Self| {
            let keyspace = choices.below(KEYSPACES);
            (keyspace, choices.point_write(keyspace))
        };
        match self.below(8) {
            0..2 => self.step(),
            2 => Step::Commit((0..12).map(|_| write(self)).collect(), Durability::Synced),
            _ => Step::Commit((0..12).map(|_| write(self)).collect(), Durability::Flushed),
        }
    }

    fn step(&mut self) -> Step {
        use Durability::{Buffered, Flushed, Synced};
        let keyspace = self.below(KEYSPACES);
        match self.below(256) {
            0..128 => Step::Commit(
                self.batch(),
                self.pick(&[Buffered, Flushed, Flushed, Synced]),
            ),
            128..180 => {
                let snapshot = self.below(8).checked_sub(4);
                Step::Read(keyspace, self.read(keyspace), snapshot)
            }
            180..190 => Step::TransactionScan(keyspace, self.partial_scan(keyspace)),
            190..198 => Step::TakeSnapshot,
            198..208 => Step::DropSnapshot(self.below(4)),
            208..220 => Step::TransactionRead(keyspace, self.read(keyspace)),
            220..232 => Step::TransactionWrite(keyspace, self.point_write(keyspace)),
            232..241 => Step::TransactionCommit,
            241 => Step::DropKeyspace(keyspace),
            242 => self.bulk_load(keyspace),
            243..245 => Step::Sync,
            245..250 => Step::Checkpoint,
            250 => Step::Compact,
            251 => Step::Verify,
            252 => Step::Backup,
            _ => Step::Reopen,
        }
    }
}
