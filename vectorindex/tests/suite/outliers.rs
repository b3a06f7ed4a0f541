//! Rows that are far from all the others, and rows that are all very near zero.

use chainleaf_bwtree::{Counter, KeyspaceOptions, Options};
use chainleaf_vectorindex::{IndexOptions, Layout, Metric, Quantizer, Query};

use crate::data::{Cloud, mapped};
use crate::fixture::{Fixture, euclidean};

const DIMENSIONS: usize = 64;

#[test]
fn far_rows_cost_the_others_no_recall_wherever_they_come() {
    let mut cloud = Cloud::new(1, DIMENSIONS);
    let queries = cloud.points(50);
    for (far_rows, quantizer) in [
        (vec![0], Quantizer::Spherical),
        (vec![900], Quantizer::Product),
        (Vec::from_iter((3..5000).step_by(20)), Quantizer::Spherical),
    ] {
        let mut rows = cloud.points(5000);
        for &at in &far_rows {
            rows[at] = cloud
                .point()
                .iter()
                .map(|value| 99_999.0 + 1000.0 * value)
                .collect();
        }
        for fill in [Fixture::put, Fixture::load] {
            let mut fixture = Fixture::new(euclidean(DIMENSIONS).quantizer(quantizer));
            fill(&mut fixture, 0.., rows.clone());
            fixture.settle();
            assert!(fixture.recall(&queries) >= 0.97);
            fixture.assert_each_finds_itself([far_rows[0] as u64]);
        }
    }
}

/// Release 0.1.0 took the mean of a sample for the centre, even if that had a far row.
#[test]
fn an_index_whose_centre_was_pulled_away_heals_when_it_is_opened() {
    for rows in [2000, 5000] {
        let mut cloud = Cloud::new(2, DIMENSIONS);
        let mut fixture = Fixture::new(euclidean(DIMENSIONS));
        fixture.put(0.., cloud.points(rows));
        fixture.settle();
        let trainings = fixture.stats().trainings;
        let meta = fixture
            .db
            .keyspace("test/meta", KeyspaceOptions::new().merge_operator(Counter))
            .unwrap();
        let key = [&b"q"[..], &trainings.to_be_bytes()].concat();
        let mut codebook = meta.get(&key).unwrap().unwrap();
        codebook[4..][..4 * DIMENSIONS]
            .copy_from_slice([1000_f32.to_le_bytes(); DIMENSIONS].as_flattened());
        meta.put(&key, codebook).unwrap();
        drop(meta);

        let mut fixture = fixture.reopen(&Options::new());
        let queries = cloud.points(50);
        assert!(fixture.recall(&queries) < 0.5);
        let mut relinked = 0;
        fixture.after_each_round(|fixture| relinked = relinked.max(fixture.stats().backlog));
        fixture.settle();
        assert_eq!(
            (relinked, fixture.stats().trainings),
            (rows as u64, trainings + 1)
        );
        assert!(fixture.recall(&queries) >= 0.97);
    }
}

#[test]
fn rows_whose_squares_underflow_are_ranked_as_they_would_be_at_any_other_scale() {
    let mut cloud = Cloud::new(3, DIMENSIONS);
    let (rows, query) = (cloud.points(4200), cloud.points(1));
    let search = |scale: f32, exact| {
        let mut fixture = Fixture::new(euclidean(DIMENSIONS));
        fixture.load(0.., mapped(rows.clone(), |value| value * scale));
        fixture.settle();
        let query = &mapped(query.clone(), |value| value * scale)[0];
        fixture.search(Query::new(query).exact(exact)).hits
    };
    let expected = search(1.0, true);
    for scale in [1e-16, 1e-18, 1e-21, 1e-25] {
        for (hit, expected) in search(scale, false).iter().zip(&expected) {
            assert_eq!(hit.id, expected.id, "{scale}");
            assert!((hit.score / scale / expected.score - 1.0).abs() < 1e-4);
        }
    }
}

#[test]
fn a_few_long_rows_are_found_by_the_inner_product_after_a_wave() {
    let mut cloud = Cloud::new(4, DIMENSIONS);
    for (every, scale) in [(800, 30.0), (800, 100_000.0), (440, 1000.0), (80, 1000.0)] {
        let mut rows = cloud.points(8000);
        for value in rows.iter_mut().step_by(every).flatten() {
            *value *= scale;
        }
        let mut fixture = Fixture::new(IndexOptions::new(DIMENSIONS).metric(Metric::DotProduct));
        fixture.load(0.., rows);
        fixture.put(8000.., cloud.points(300));
        let queries = cloud.points(50);
        for layout in [Layout::Compact, Layout::Packed] {
            fixture.index.set_layout(layout).unwrap();
            fixture.settle();
            let recall = fixture.recall(&queries);
            assert!(recall >= 0.95, "{every} {scale} {layout:?}: {recall}");
        }
    }
}
