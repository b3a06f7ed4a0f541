//! Copies the readable documents of one collection in their order, and accounts for the others.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use roaring::RoaringTreemap;

use super::indexes::Indexes;
use super::report::IdList;
use super::scratch::Scratch;
use super::source::SourcePartition;
use super::survey::SourceCollection;
use super::target::Target;
use super::{Progress, Stop, infer};
use crate::catalog::description::Description;
use crate::catalog::map::{Map, MapEntry, ROOT_PARTITION};
use crate::catalog::partition_key::{PartitionKey, split_entry};
use crate::partition::context::PartitionContext;
use crate::partition::reader::StoredDocument;
use crate::{ID_BYTES_MAX, PARTITIONS_MAX, Result, SalvagedCollection};

pub(super) fn collection(
    mut source: SourceCollection,
    context: &PartitionContext,
    scratch: &Scratch,
    progress: &mut Progress<'_>,
) -> std::result::Result<SalvagedCollection, Stop> {
    let mut notes = std::mem::take(&mut source.notes);
    let description = recover_description(&source, &mut notes)?;
    let map = recover_map(&source, &mut notes);
    let indexes = Indexes::recover(&source.partitions, scratch, &mut notes)?;
    let definitions = indexes.definitions(&source.partitions)?;
    let mut target = Target::create(context, &source.name, &description, map, &definitions)?;

    // For each source partition, the numbers of the documents that are in the new collection.
    let mut saved = vec![RoaringTreemap::new(); source.partitions.len()];
    let mut lost_vectors = IdList::default();
    let mut renamed = 0;
    let mut previous = None;
    for next in in_order(&source.partitions)? {
        let (slot, mut document) = next?;
        let identity = Some((document.ordinal(), document.id.clone()));
        let is_copy = identity == previous;
        previous = identity;
        if is_copy {
            // An unfinished split left two copies, and the later version came first.
            saved[slot].insert(document.number.0);
            continue;
        }
        let key = &description.partition_key;
        // Only an inferred partition key can refuse a stored document, which then counts as lost.
        let Ok(mut address) = key.address(&document.id, &document.body) else {
            continue;
        };
        if source.description.is_none() {
            let id = document.id.clone();
            let mut attempt = 0;
            while !scratch.claim(&address.entry)? {
                document.id = distinct_id(&id, document.ordinal() + attempt);
                address = key.address(&document.id, &document.body)?;
                attempt += 1;
            }
            renamed += u64::from(attempt > 0);
        }
        let vectors = indexes.read(slot, &mut document, scratch)?;
        if vectors.is_any_lost {
            lost_vectors.push(&document.id);
        }
        saved[slot].insert(document.number.0);
        let written_ms = source.partitions[slot].written_ms(&document)?;
        target.append(address, (document, written_ms), vectors.indexed, progress)?;
    }

    let mut lost_ids = IdList::default();
    let mut lost_documents = 0;
    let mut is_exact = source.lost_partitions == 0 && !source.is_log_truncated;
    for (partition, saved) in source.partitions.iter().zip(&saved) {
        let named = list_lost(partition, saved, &mut lost_ids)?;
        let counts = partition.counts()?;
        let counted = counts.map_or(0, |counts| counts.documents.saturating_sub(saved.len()));
        lost_documents += named.max(counted);
        is_exact &=
            counts.is_some() || !partition.is_damaged("documents") || !partition.is_damaged("ids");
        target.reserve_version(counts.map_or(0, |counts| counts.last_version));
    }

    let documents = target.finish(progress)?;
    if documents < saved.iter().map(RoaringTreemap::len).sum() {
        is_exact &= lost_documents == 0;
        notes.push(
            "An unfinished split or merge left two copies of some documents. The later version of each \
             was saved, and documents that were deleted at that time may have come back."
                .to_owned(),
        );
    }
    if renamed > 0 {
        notes.push(format!(
            "Without their partition key, {renamed} documents had the id of another. Each was saved \
             with \"~\" and a number after its id."
        ));
    }
    Ok(SalvagedCollection {
        name: source.name,
        documents,
        lost_documents,
        lost_documents_exact: is_exact,
        lost_ids: lost_ids.ids,
        lost_vectors: lost_vectors.count,
        lost_vector_ids: lost_vectors.ids,
        notes,
    })
}

/// The description of the new collection, without its vector indexes.
fn recover_description(source: &SourceCollection, notes: &mut Vec<String>) -> Result<Description> {
    if let Some(known) = &source.description {
        let rules = known.properties.clone();
        let key = known.partition_key.clone();
        return Ok(Description::new(source.number, rules, key));
    }
    notes.push(format!(
        "The collection's name and indexing policy are lost. It was saved as {:?}, with every path \
         indexed.",
        source.name
    ));
    let key = infer::partition_key(&source.partitions)?;
    match &key {
        Some(key) if key.is_id() => {}
        Some(key) => notes.push(format!(
            "The partition key is lost. It was inferred to be {}, which fits the stored ids.",
            Vec::<String>::from(key.clone()).join(", ")
        )),
        None => notes.push("The partition key is lost, and the id takes its place.".to_owned()),
    }
    let key: PartitionKey = key.unwrap_or_default();
    Ok(Description::new(source.number, Default::default(), key))
}

/// The partition map of the new collection: the source's map, or else one with as many partitions
/// as were found.
fn recover_map(source: &SourceCollection, notes: &mut Vec<String>) -> Map {
    if let Some(map) = &source.map {
        return map.clone();
    }
    let children = source
        .partitions
        .iter()
        .filter(|partition| partition.number != ROOT_PARTITION);
    let count = (children.count() + source.lost_partitions).min(PARTITIONS_MAX);
    let mut map = Map::default();
    if count == 0 {
        notes.push("A limit on the size of its partitions, if it had one, is lost.".to_owned());
        return map;
    }
    let listed = |slot: usize| MapEntry {
        number: slot as u32 + 1,
        first_hash: (((slot as u128) << 64) / count as u128) as u64,
    };
    map.generation = 1;
    map.partitions = (0..count).map(listed).collect();
    map.count_min = count;
    notes.push(format!(
        "The map of its partitions is lost, with any limit on their size. It now has {count} of equal \
         hash ranges."
    ));
    map
}

/// The readable documents of all `partitions` in order of insertion, each with its partition's slot.
/// Of several with one ordinal, the latest version comes first.
fn in_order(
    partitions: &[SourcePartition],
) -> Result<impl Iterator<Item = Result<(usize, StoredDocument)>>> {
    let mut streams: Vec<_> = partitions.iter().map(SourcePartition::documents).collect();
    let mut refill = move |heads: &mut BTreeMap<_, StoredDocument>, slot: usize| -> Result<()> {
        if let Some(document) = streams[slot].next().transpose()? {
            let rank = (document.ordinal(), Reverse(document.header.version), slot);
            heads.insert(rank, document);
        }
        Ok(())
    };
    let mut heads = BTreeMap::new();
    for slot in 0..partitions.len() {
        refill(&mut heads, slot)?;
    }
    Ok(std::iter::from_fn(move || {
        let ((_, _, slot), document) = heads.pop_first()?;
        Some(refill(&mut heads, slot).map(|()| (slot, document)))
    }))
}

fn distinct_id(id: &str, number: u64) -> String {
    let suffix = format!("~{number}");
    let end = id.floor_char_boundary(ID_BYTES_MAX - suffix.len());
    format!("{}{suffix}", &id[..end])
}

/// Adds to `lost` the readable ids whose documents were not `saved`, and counts them.
fn list_lost(
    partition: &SourcePartition,
    saved: &RoaringTreemap,
    lost: &mut IdList,
) -> Result<u64> {
    let before = lost.count;
    for entry in partition.ids() {
        let (entry, number) = entry?;
        if !saved.contains(number.0) {
            lost.push(&String::from_utf8_lossy(split_entry(&entry).0));
        }
    }
    Ok(lost.count - before)
}
