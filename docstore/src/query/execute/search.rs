//! Vector search over a partition's documents.

use chainleaf_vectorindex::DocumentId;

use super::lookahead::{Delivered, Lookahead};
use crate::document::path::Path;
use crate::document::{float_to_json, sort_key};
use crate::partition::reader::PartitionReader;
use crate::query::merge::{Ranked, Score};
use crate::query::plan::predicate::Deadline;
use crate::query::plan::target::{Scored, VectorSearch};
use crate::query::plan::vector_search::{Position, nearest};
use crate::query::search::Settings;
use crate::query::sql::expr::Comparison;
use crate::{Hit, Metric, Result, Search};

/// A hit, and the sort key of the value that the search groups by. That is empty if it has no groups.
pub(crate) type GroupedHit = (Hit, Vec<u8>);

/// One partition's best hits, or with `paging` its best hits that have not been delivered.
pub(crate) fn search_partition(
    reader: &PartitionReader<'_>,
    search: &Search<'_>,
    paging: Option<(&Delivered<'_>, &mut Lookahead)>,
) -> Result<Vec<Ranked<Score, GroupedHit>>> {
    let target = target(reader, search)?;
    let k = search.settings.k;
    let best = match paging {
        Some((delivered, ahead)) => ahead.peek(reader, &target, delivered, k)?.0,
        None => {
            nearest(
                reader,
                &target,
                &target.query(k),
                Position::default(),
                Deadline::default(),
            )?
            .0
        }
    };
    let numbers: Vec<_> = best.iter().map(|row| row.number).collect();
    let metric = target.index.options().metric;
    let rank = |((ordinal, (hit, group)), Scored { score, .. })| Ranked {
        key: Score::of_vector(metric, score),
        ordinal,
        row: (Hit { score, ..hit }, group),
    };
    Ok(read_hits(reader, search, &numbers)?
        .into_iter()
        .zip(best)
        .map(rank)
        .collect())
}

/// The ordinal and the hit of each of `numbers`. The hits have no scores yet.
pub(crate) fn read_hits(
    reader: &PartitionReader<'_>,
    search: &Search<'_>,
    numbers: &[DocumentId],
) -> Result<Vec<(u64, GroupedHit)>> {
    let group_path = search.group_path.as_deref().map(Path::parse).transpose()?;
    let Settings {
        ids_only,
        with_vectors,
        ..
    } = search.settings;
    let mut hits = reader.records(numbers, |number, record| {
        let mut document = match ids_only && group_path.is_none() {
            true => None,
            false => Some(record.body()?),
        };
        let mut group = Vec::new();
        if let Some((path, document)) = group_path.as_ref().zip(document.as_ref()) {
            sort_key::push(&mut group, path.get(document), false);
        }
        document.take_if(|_| ids_only);
        if let Some(document) = &mut document {
            reader.strip_vectors(document);
        }
        let hit = Hit {
            id: record.id.to_owned(),
            score: 0.0,
            document,
            vector_score: None,
            text_score: None,
        };
        Some((
            number.0.checked_add(record.header.ordinal_offset)?,
            (hit, group),
        ))
    })?;
    if with_vectors {
        for ((_, (hit, _)), stored) in hits.iter_mut().zip(reader.documents(numbers)?) {
            hit.document = Some(reader.whole(stored)?.body);
        }
    }
    Ok(hits)
}

pub(crate) fn target<'a>(
    reader: &'a PartitionReader<'_>,
    search: &'a Search<'_>,
) -> Result<VectorSearch<'a>> {
    let Settings {
        list_size,
        rerank,
        exact,
        method,
        bound,
        ..
    } = search.settings;
    let index = reader.indexes.vector_index(search.path.as_deref())?;
    let keeps_best = match index.options().metric {
        Metric::Euclidean => Comparison::LessOrEqual,
        _ => Comparison::GreaterOrEqual,
    };
    Ok(VectorSearch {
        index,
        vector: &search.vector,
        conditions: search.conditions()?,
        bounds: bound
            .iter()
            .map(|score| (keeps_best, float_to_json(score.clamp(f32::MIN, f32::MAX))))
            .collect(),
        list_size,
        rerank,
        exact,
        method,
    })
}
