//! Vector search over a partition's documents.

mod lookahead;
mod paging;
mod planner;
mod subset;
mod target;

pub(super) use lookahead::Lookahead;
pub(crate) use planner::Position;
pub(super) use planner::nearest;
pub(super) use target::{Scored, Target};

pub(crate) use self::paging::{Delivered, Placed};
use super::matches::Deadline;
use super::read::View;
use crate::document::float_to_json;
use crate::search::Settings;
use crate::sql::expr::Comparison;
use crate::{Filter, Hit, Metric, Result, Search};

/// The best hits, or with `paging` the next.
pub(super) fn run(
    view: &View<'_>,
    search: &Search<'_>,
    paging: Option<(&Delivered<'_>, &mut Lookahead)>,
) -> Result<Vec<Placed>> {
    let (target, Settings { k, ids_only, .. }) = (target(view, search)?, search.settings);
    let best = match paging {
        Some((delivered, ahead)) => ahead.peek(view, &target, delivered, k)?.0,
        None => {
            nearest(
                view,
                &target,
                &target.query(k),
                Position::default(),
                Deadline::default(),
            )?
            .0
        }
    };
    let numbers: Vec<_> = best.iter().map(|row| row.number).collect();
    let documents = view.records(&numbers, |number, record| {
        let mut document = if ids_only { None } else { Some(record.body()?) };
        if let Some(document) = &mut document {
            view.layout
                .indexes
                .iter()
                .for_each(|index| drop(index.path.remove(document)));
        }
        Some((
            number.0.checked_add(record.header.lead)?,
            record.id.to_owned(),
            document,
        ))
    })?;
    let metric = target.index.index.options().metric;
    let place = |((ordinal, id, document), Scored { score, .. })| Placed {
        rank: metric.rank(score),
        ordinal,
        hit: Hit {
            id,
            score,
            document,
        },
    };
    Ok(documents.into_iter().zip(best).map(place).collect())
}

fn target<'a>(view: &'a View<'_>, search: &'a Search<'_>) -> Result<Target<'a>> {
    let Settings {
        list_size,
        rerank,
        exact,
        method,
        bound,
        ..
    } = search.settings;
    let index = view.layout.find(search.path.as_deref())?;
    let keeps_best = match index.index.options().metric {
        Metric::Euclidean => Comparison::LessOrEqual,
        _ => Comparison::GreaterOrEqual,
    };
    let condition = search
        .filter
        .as_deref()
        .map(Filter::condition)
        .transpose()?;
    Ok(Target {
        index,
        vector: &search.vector,
        conditions: condition
            .iter()
            .flat_map(|condition| condition.conjuncts())
            .collect(),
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
