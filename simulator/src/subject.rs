//! The store under test, on a simulated disk, with methods that take a script's reads and writes.

use std::collections::BTreeMap;

use chainleaf_bwtree::simulated::SimulatedDisk;
use chainleaf_bwtree::{
    Append, Database, Durability, Iter, Keyspace, KeyspaceOptions, Options, Result, Snapshot,
    Transaction,
};

use crate::model::{Model, Row, Rows};
use crate::script::{KEYSPACES, Read, Setup, Write};

pub(crate) struct Subject {
    pub db: Database,
    pub keyspaces: Vec<Keyspace>,
    setup: Setup,
}

pub(crate) fn options(setup: Setup) -> Options {
    Options::new()
        .memory_bytes(setup.memory_bytes)
        .log_bytes(setup.log_bytes)
        .segment_bytes(16 << 10)
        .background_threads(setup.background_threads)
}

impl Subject {
    pub fn open(setup: Setup, disk: &SimulatedDisk) -> Result<Self> {
        Self::open_with(options(setup), setup, disk)
    }

    pub fn open_with(options: Options, setup: Setup, disk: &SimulatedDisk) -> Result<Self> {
        let db = options.open_simulated(disk)?;
        let mut subject = Self {
            db,
            keyspaces: Vec::new(),
            setup,
        };
        for index in 0..KEYSPACES {
            subject.keyspaces.push(subject.open_keyspace(index)?);
        }
        Ok(subject)
    }

    fn keyspace_options(&self, index: usize) -> KeyspaceOptions {
        KeyspaceOptions::new()
            .merge_operator(Append)
            .page_bytes(self.setup.page_bytes)
            .max_chain_length(self.setup.chain_length)
            .leaf_hints([0, 2, 8][index])
    }

    fn open_keyspace(&self, index: usize) -> Result<Keyspace> {
        self.db
            .keyspace(&index.to_string(), self.keyspace_options(index))
    }

    /// Drops a keyspace, and bulk loads one with the same name.
    pub fn load_keyspace(&mut self, index: usize, rows: &BTreeMap<Vec<u8>, Vec<u8>>) -> Result<()> {
        self.db.drop_keyspace(&index.to_string())?;
        let mut load = self
            .db
            .bulk_load(&index.to_string(), self.keyspace_options(index))?;
        rows.iter()
            .try_for_each(|(key, value)| load.put(key, value))?;
        self.keyspaces[index] = load.commit()?;
        Ok(())
    }

    /// Drops a keyspace, and creates an empty one with the same name.
    pub fn replace_keyspace(&mut self, index: usize) -> Result<()> {
        self.db.drop_keyspace(&index.to_string())?;
        self.keyspaces[index] = self.open_keyspace(index)?;
        Ok(())
    }

    pub fn commit(&self, writes: &[(usize, Write)], durability: Durability) -> Result<()> {
        let mut batch = self.db.batch().durability(durability);
        for (index, write) in writes {
            let keyspace = &self.keyspaces[*index];
            match write {
                Write::Put(key, value) => batch.put(keyspace, key, value),
                Write::Delete(key) => batch.delete(keyspace, key),
                Write::Append(key, value) => batch.merge(keyspace, key, value),
                Write::DeleteRange(bounds) => batch.delete_range(keyspace, bounds.clone()),
            }
        }
        batch.commit()
    }

    /// Reads as [`Model::read`] does. It uses the store's API without a snapshot wherever there is
    /// one.
    pub fn read(&self, index: usize, read: &Read) -> Result<Rows> {
        let keyspace = &self.keyspaces[index];
        match read {
            Read::Get(key) => Ok(row(key, keyspace.get(key)?).into_iter().collect()),
            _ => read_snapshot(&self.db.snapshot(), keyspace, read),
        }
    }

    pub fn contents(&self) -> Result<Model> {
        let (snapshot, mut model) = (self.db.snapshot(), Model::default());
        for (map, keyspace) in model.0.iter_mut().zip(&self.keyspaces) {
            map.extend(drain(snapshot.iter(keyspace), 0)?);
        }
        Ok(model)
    }
}

fn row(key: &[u8], value: Option<Vec<u8>>) -> Option<(Vec<u8>, Vec<u8>)> {
    Some((key.to_vec(), value?))
}

/// Takes one entry from the front, or from the back.
pub(crate) fn take_row(entries: &mut Iter, from_back: bool) -> Result<Option<Row>> {
    let next = [Iter::next, Iter::next_back][usize::from(from_back)];
    let entry = next(entries).transpose()?;
    Ok(entry.map(|entry| (entry.key().to_vec(), entry.value().to_vec())))
}

/// Takes every entry, from the end that each bit of `turns` names.
fn drain(mut entries: Iter, mut turns: u64) -> Result<Rows> {
    let mut ends = [Rows::new(), Rows::new()];
    loop {
        turns = turns.rotate_left(1);
        let end = (turns & 1) as usize;
        let Some(row) = take_row(&mut entries, end == 1)? else {
            let [front, back] = ends;
            return Ok(front.into_iter().chain(back.into_iter().rev()).collect());
        };
        ends[end].push(row);
    }
}

pub(crate) fn read_snapshot(snapshot: &Snapshot, keyspace: &Keyspace, read: &Read) -> Result<Rows> {
    match read {
        Read::Get(key) => {
            let value = pollster::block_on(snapshot.get_async(keyspace, key))?;
            Ok(row(key, value).into_iter().collect())
        }
        Read::MultiGet(keys) => {
            let mut rows = vec![None; keys.len()];
            snapshot.multi_get(keyspace, keys, |index, value| {
                let found = row(&keys[index], value.map(<[u8]>::to_vec));
                assert!(rows[index].replace(found).is_none(), "visited twice");
            })?;
            let visited = rows.into_iter().map(|row| row.expect("never visited"));
            Ok(visited.flatten().collect())
        }
        Read::Scan(bounds, turns) => drain(snapshot.range(keyspace, bounds.clone()), *turns),
    }
}

pub(crate) fn read_transaction(
    transaction: &mut Transaction,
    keyspace: &Keyspace,
    read: &Read,
) -> Result<Rows> {
    let keys = match read {
        Read::Get(key) => std::slice::from_ref(key),
        Read::MultiGet(keys) => keys,
        Read::Scan(bounds, turns) => {
            return drain(transaction.range(keyspace, bounds.clone()), *turns);
        }
    };
    let get = |key: &Vec<u8>| Ok(row(key, transaction.get(keyspace, key)?));
    keys.iter().map(get).filter_map(Result::transpose).collect()
}
