//! Finds out which rows a wave is to link, and what the graph already has.

use roaring::RoaringTreemap;

use super::parents::ASKED_CHILDREN_MAX;
use crate::records::{Adjacency, Key, Reader, link_queue, meta};
use crate::{Result, Shard};

/// The rows of one shard that have an adjacency list.
#[derive(Default)]
pub(super) struct Linked {
    pub all: RoaringTreemap,
    /// Those with too many children to be asked for more.
    pub crowded: RoaringTreemap,
}

impl Linked {
    /// Returns `None` if the rows fill more than `blocks_max` [blocks](link_queue::block_of).
    pub fn read(reader: &Reader, shard: Shard, blocks_max: usize) -> Result<Option<Self>> {
        let data = &reader.data;
        let mut linked = Self::default();
        let (mut block, mut blocks) = (None, 0);
        for entry in reader.snapshot.range(&data.edges, Key::all_of(shard)) {
            let entry = entry?;
            let key = data.parse_key(entry.key())?;
            let this_block = link_queue::block_of(key.id());
            blocks += usize::from(block.replace(this_block) != Some(this_block));
            if blocks > blocks_max {
                return Ok(None);
            }
            let children = Adjacency::count_children(entry.value());
            if children.ok_or_else(|| data.malformed_row(&data.edges, key))? >= ASKED_CHILDREN_MAX {
                linked.crowded.insert(key.id());
            }
            linked.all.insert(key.id());
        }
        Ok(Some(linked))
    }
}

/// Empties the graph of `shard` in one batch, and queues `ids` to be linked again.
pub(super) fn clear_graph(reader: &Reader, shard: Shard, ids: &RoaringTreemap) -> Result<()> {
    let data = &reader.data;
    let mut batch = data.store.buffered_batch();
    batch.delete_shard(&data.edges, shard);
    if reader.summary.packing.is_some() {
        batch.delete_shard(&data.packed().records, shard);
    }
    meta::write_entry_points(data, &mut batch, shard, &[]);
    let mut keys = ids.iter().map(|id| Key::new(shard, id)).peekable();
    while keys.peek().is_some() {
        link_queue::add(data, &mut batch, &Vec::from_iter(keys.by_ref().take(4096)));
    }
    batch.commit()
}

/// Removes the adjacency lists that the first wave of `shard` wrote before it was cut short, and says whether
/// there were any. They have no entry point, and their rows are all still queued.
pub(crate) fn discard_unfinished_graph(reader: &Reader, shard: Shard) -> Result<bool> {
    let data = &reader.data;
    let entry_points = crate::block_on(meta::read_entry_points(data, &reader.snapshot, shard))?;
    let is_unfinished = data.store.database().is_some()
        && entry_points.is_empty()
        && reader
            .snapshot
            .range(&data.edges, Key::all_of(shard))
            .next()
            .transpose()?
            .is_some();
    if is_unfinished {
        clear_graph(reader, shard, &RoaringTreemap::new())?;
    }
    Ok(is_unfinished)
}
