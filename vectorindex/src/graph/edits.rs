//! The adjacency lists that a session has read, with its uncommitted changes to them.

use parking_lot::{Mutex, MutexGuard};
use rustc_hash::FxHashMap;

use crate::Shard;
use crate::records::{Adjacency, Id, IndexData, Key};
use crate::store::Batch;

const STRIPES: usize = 16;

#[derive(Default)]
struct Edit {
    /// The row's current adjacency list, or `None` if the row is not in the graph.
    adjacency: Option<Adjacency>,
    /// The numbers of neighbours and of children in the stored adjacency list, as long as the list
    /// has only been appended to. `None` once the list has to be written whole.
    stored: Option<(usize, usize)>,
}

/// Adjacency lists by row id, behind striped locks, so that any task may change any list. A list
/// must be loaded with [`Self::insert`] before it is changed.
#[derive(Default)]
pub(crate) struct Edits([Mutex<FxHashMap<Id, Edit>>; STRIPES]);

impl Edits {
    fn stripe(&self, id: Id) -> MutexGuard<'_, FxHashMap<Id, Edit>> {
        self.0[id as usize % STRIPES].lock()
    }

    /// Reserves capacity for this many more adjacency lists. A stripe that grows holds its lock
    /// while it rehashes, which stalls every task.
    pub fn reserve(&self, adjacency_lists: usize) {
        for stripe in &self.0 {
            stripe.lock().reserve(adjacency_lists / STRIPES);
        }
    }

    pub fn holds(&self, id: Id) -> bool {
        self.stripe(id).contains_key(&id)
    }

    /// Records the adjacency list that the snapshot has for `id`, unless another task has already
    /// done so.
    pub fn insert(&self, id: Id, adjacency: Option<Adjacency>) {
        let stored = Some(adjacency.as_ref().map_or((0, 0), |adjacency| {
            (adjacency.neighbours.len(), adjacency.children.len())
        }));
        self.stripe(id)
            .entry(id)
            .or_insert(Edit { adjacency, stored });
    }

    pub fn read<T>(&self, id: Id, read: impl FnOnce(Option<&Adjacency>) -> T) -> T {
        read(
            self.stripe(id)
                .get(&id)
                .and_then(|edit| edit.adjacency.as_ref()),
        )
    }

    /// Lets `add` append edges to the adjacency list of `id`. `add` must not change or remove any.
    pub fn append(&self, id: Id, add: impl FnOnce(&mut Adjacency)) {
        add(self
            .stripe(id)
            .entry(id)
            .or_default()
            .adjacency
            .get_or_insert_default());
    }

    /// Lets `change` modify or remove the adjacency list of `id`, which is then written whole.
    pub fn rewrite(&self, id: Id, change: impl FnOnce(&mut Option<Adjacency>)) {
        let mut stripe = self.stripe(id);
        let edit = stripe.entry(id).or_default();
        edit.stored = None;
        change(&mut edit.adjacency);
    }

    /// Removes the edges to rows that are `gone` from every adjacency list that has been loaded.
    pub fn remove_edges(&self, gone: impl Fn(Id) -> bool) {
        for stripe in &self.0 {
            for edit in stripe.lock().values_mut() {
                if edit
                    .adjacency
                    .as_mut()
                    .is_some_and(|adjacency| adjacency.remove(&gone))
                {
                    edit.stored = None;
                }
            }
        }
    }

    /// Adds the changes to `batch`. An adjacency list that only grew is written as a merge operand
    /// that holds just the new edges (a blind append). Returns the keys that it has written.
    pub fn write(&self, data: &IndexData, shard: Shard, batch: &mut Batch) -> Vec<Key> {
        let stripes = self.0.each_ref().map(Mutex::lock);
        let mut edits = Vec::with_capacity(stripes.iter().map(|stripe| stripe.len()).sum());
        for stripe in &stripes {
            edits.extend(stripe.iter().map(|(&id, edit)| (id, edit)));
        }
        edits.sort_unstable_by_key(|&(id, _)| id);
        let operand = &mut Vec::new();
        let mut written = Vec::new();
        for (id, Edit { adjacency, stored }) in edits {
            let key = Key::new(shard, id);
            match (adjacency, *stored) {
                (None, Some(_)) => continue,
                (None, None) => batch.delete(&data.edges, key),
                (Some(adjacency), None) => batch.put(&data.edges, key, adjacency.encode()),
                (Some(adjacency), Some((neighbours, children))) => {
                    let (neighbours, children) = (
                        &adjacency.neighbours[neighbours..],
                        &adjacency.children[children..],
                    );
                    if neighbours.is_empty() && children.is_empty() {
                        continue;
                    }
                    Adjacency::encode_parts(None, children, neighbours, operand);
                    batch.merge(&data.edges, key, &operand);
                }
            }
            written.push(key);
        }
        written
    }
}
