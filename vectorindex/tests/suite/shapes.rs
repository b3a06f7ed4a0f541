//! Vectors and options at and beyond their limits.

use chainleaf_bwtree::Options;
use chainleaf_vectorindex::{
    DocumentId, Element, Error, Index, IndexOptions, InvalidVector, Linker, Metric, Plan,
    Quantizer, Query,
};

use crate::data::{Cloud, mapped};
use crate::fixture::{Fixture, euclidean};

#[test]
fn odd_dimensions_with_one_hot_constant_and_zero_rows_work_with_both_quantizers() {
    for (dimensions, metric) in [
        (1, Metric::Euclidean),
        (1, Metric::Cosine),
        (3, Metric::DotProduct),
        (1009, Metric::Cosine),
        (4096, Metric::Euclidean),
    ] {
        let mut points = Cloud::new(1, dimensions).points(1020);
        points
            .iter_mut()
            .for_each(|point| point[dimensions.div_ceil(2)..].fill(0.5));
        points.extend((0..20).map(|hot| {
            (0..dimensions)
                .map(|at| f32::from(at == hot * 199 % dimensions))
                .collect()
        }));
        points.extend(vec![vec![0.0; dimensions]; 5]);
        for quantizer in [Quantizer::Spherical, Quantizer::Product] {
            let mut fixture = Fixture::new(
                IndexOptions::new(dimensions)
                    .metric(metric)
                    .quantizer(quantizer),
            );
            fixture.put(0.., points.clone());
            fixture.settle();
            for query in &points[1010..] {
                let found = fixture.search(Query::new(query).list_size(100));
                // When nearly all rows tie, the beam search cannot fill its candidate list, so the
                // codes are scanned.
                let all_tie = (dimensions, metric) == (1, Metric::Cosine)
                    || query.iter().all(|&value| value == 0.0);
                let plan = found.stats.plan;
                assert!(
                    plan == Plan::Graph || (all_tie && plan == Plan::QuantizedScan),
                    "{dimensions} {metric} {plan}"
                );
                assert!(found.hits.iter().all(|hit| hit.score.is_finite()));
                let best = fixture.search(Query::new(query).exact(true)).hits[0].score;
                assert_eq!(
                    found.hits[0].score, best,
                    "{dimensions} {metric} {quantizer}"
                );
            }
            assert!(
                fixture.recall(&points[1000..1020]) >= 0.95,
                "{dimensions} {metric} {quantizer}"
            );
        }
    }
}

#[test]
fn scores_are_as_each_metric_defines_them_and_ties_go_to_the_lower_id() {
    let rows = vec![
        vec![3.0, 4.0],
        vec![0.0, 0.0],
        vec![-2.0, 0.0],
        vec![3.0, -4.0],
        vec![1e-30, 0.0],
    ];
    let expected = [
        (
            Metric::Cosine,
            [(4, 1.0), (0, 0.6), (3, 0.6), (1, 0.0), (2, -1.0)],
        ),
        (
            Metric::DotProduct,
            [(0, 18.0), (3, 18.0), (4, 6e-30), (1, 0.0), (2, -12.0)],
        ),
        (
            Metric::Euclidean,
            [(0, 5.0), (3, 5.0), (1, 6.0), (4, 6.0), (2, 8.0)],
        ),
    ];
    for (metric, expected) in expected {
        let mut fixture = Fixture::new(IndexOptions::new(2).metric(metric));
        fixture.put(0.., rows.clone());
        let hits = fixture.search(Query::new(&[6.0, 0.0]).k(usize::MAX)).hits;
        assert_eq!(
            hits.iter()
                .map(|hit| (hit.id.0, hit.score))
                .collect::<Vec<_>>(),
            expected
        );
    }
}

#[test]
fn each_element_type_is_stored_at_its_own_width() {
    let points = mapped(Cloud::new(2, 512).points(500), |value| {
        (value * 20.0).round().abs().min(127.0)
    });
    for element in [Element::F32, Element::F16, Element::I8, Element::U8] {
        let mut fixture = Fixture::new(euclidean(512).element(element));
        fixture.put(0.., points.clone());
        fixture.assert_each_finds_itself(0..20);
        fixture.db.compact().unwrap();
        let share =
            fixture.db.stats().unwrap().live_bytes as f64 / (500 * 512 * element.bytes()) as f64;
        assert!((1.0..1.1).contains(&share), "{element}: {share}");
    }
}

#[test]
fn a_vector_that_does_not_fit_is_refused_by_cause() {
    let refusal = |element, vector: &[f32]| {
        let fixture = Fixture::new(euclidean(2).element(element));
        fixture
            .index
            .changes()
            .put(fixture.shard, DocumentId(0), vector)
            .unwrap_err()
    };
    assert!(matches!(
        refusal(Element::F32, &[1.0]),
        InvalidVector::Dimensions {
            expected: 2,
            found: 1,
            ..
        }
    ));
    assert!(matches!(
        refusal(Element::F32, &[1.0, f32::NAN]),
        InvalidVector::NotFinite { position: 1, .. }
    ));
    assert!(matches!(
        refusal(Element::U8, &[f32::INFINITY, 0.0]),
        InvalidVector::NotFinite { position: 0, .. }
    ));
    assert_eq!(refusal(Element::F32, &[1e30, 0.0]), InvalidVector::TooLong);
    for (element, value) in [
        (Element::F16, 7e4),
        (Element::I8, 128.0),
        (Element::U8, -1.0),
        (Element::U8, 0.5),
    ] {
        assert!(matches!(
        refusal(element, &[0.0, value]),
        InvalidVector::OutOfRange { position: 1, value: found, element: of, .. } if (found, of) == (value, element)
        ));
    }
    let fixture = Fixture::new(euclidean(2));
    for query in [&[1.0, 2.0, 3.0][..], &[f32::NAN, 0.0]] {
        assert!(matches!(
            fixture
                .index
                .search(&fixture.db.snapshot(), &Query::new(query)),
            Err(Error::InvalidVector(_))
        ));
    }
}

#[test]
fn very_long_and_very_short_vectors_are_found() {
    for scale in [1e15, 1e-12] {
        let mut fixture = Fixture::new(euclidean(40));
        fixture.put(
            0..,
            mapped(Cloud::new(3, 40).points(1200), |value| value * scale),
        );
        fixture.settle();
        fixture.assert_all_find_themselves();
    }
}

#[test]
fn options_out_of_range_and_wrong_names_are_refused() {
    let (fixture, linker) = (Fixture::new(euclidean(2)), &Linker::manual());
    for dimensions in [0, 4097] {
        let error = Index::create(&fixture.db, "other", euclidean(dimensions), linker).unwrap_err();
        assert_eq!(
            error.to_string(),
            format!("dimensions must be from 1 to 4096, not {dimensions}")
        );
    }
    assert!(matches!(
        Index::create(&fixture.db, "test", euclidean(2), linker),
        Err(Error::IndexExists(_))
    ));
    assert!(matches!(
        Index::open(&fixture.db, "other", linker),
        Err(Error::NoSuchIndex(_))
    ));
    let fixture = fixture.reopen(&Options::new());
    assert_eq!(*fixture.index.options(), euclidean(2));
    Index::destroy(&fixture.db, "test").unwrap();
    assert!(fixture.db.keyspace_names().is_empty());
}

#[test]
fn crossing_a_thousand_rows_in_either_direction_loses_none() {
    let (mut fixture, points) = (Fixture::new(euclidean(30)), Cloud::new(4, 30).points(1001));
    let mut held = 0;
    for count in [0, 1, 999, 1000, 1001, 1000, 999, 1, 0, 1001] {
        fixture.put(held as u64.., points[held.min(count)..count].to_vec());
        fixture.delete(count as u64..held as u64);
        held = count;
        for _before_and_after_the_work in 0..2 {
            assert_eq!(
                fixture.search(Query::new(&points[0]).k(2000)).hits.len(),
                count
            );
            fixture.assert_each_finds_itself((0..count as u64).rev().step_by(7));
            fixture.settle();
        }
        let plan = if count < 1000 {
            Plan::Exact
        } else {
            Plan::Graph
        };
        assert_eq!(fixture.search(Query::new(&points[0])).stats.plan, plan);
    }
}
