//! Recall at default settings, with both quantizers, on data that is unlike text embeddings.

use chainleaf_vectorindex::{
    Element, IndexKind, IndexOptions, Layout, Metric, Plan, Quantizer, Query,
};

use crate::data::{Cloud, classes, mapped};
use crate::fixture::{Fixture, euclidean};

const ROWS: usize = 4300;

/// Every 41st of `points` is held back as a query. With enough rows for a bulk build, this is the lower of that
/// graph's recall and the recall of one that was linked in small batches, in either layout.
fn recall(options: IndexOptions, points: &[Vec<f32>]) -> f64 {
    let (queries, rows): (Vec<_>, Vec<_>) = points
        .iter()
        .cloned()
        .enumerate()
        .partition(|(at, _)| at % 41 == 0);
    let [queries, rows] =
        [queries, rows].map(|all| all.into_iter().map(|(_, point)| point).collect::<Vec<_>>());
    let mut streamed = Fixture::new(options.clone());
    streamed.put(0.., rows.clone());
    let streamed = recall_of(&streamed, &queries);
    if rows.len() < 4096 {
        return streamed;
    }
    let mut loaded = Fixture::new(options);
    loaded.load(0.., rows);
    streamed.min(recall_of(&loaded, &queries))
}

fn recall_of(fixture: &Fixture, queries: &[Vec<f32>]) -> f64 {
    fixture.settle();
    let options = fixture.index.options();
    let plans = [
        (IndexKind::Flat, Plan::Exact),
        (IndexKind::QuantizedFlat, Plan::QuantizedScan),
        (IndexKind::DiskAnn, Plan::Graph),
    ];
    assert!(queries.iter().all(|query| {
        plans.contains(&(options.index, fixture.search(Query::new(query)).stats.plan))
    }));
    let mut recall = fixture.recall(queries);
    if options.index == IndexKind::DiskAnn {
        fixture.index.set_layout(Layout::Packed).unwrap();
        fixture.settle();
        let packed = fixture.recall(queries);
        println!("packed: {packed}");
        recall = recall.min(packed);
    }
    println!(
        "{} {} {} {}: {recall}",
        options.dimensions, options.metric, options.index, options.quantizer
    );
    recall
}

#[track_caller]
fn assert_recall(options: IndexOptions, points: &[Vec<f32>]) {
    for quantizer in [Quantizer::Spherical, Quantizer::Product] {
        assert!(recall(options.clone().quantizer(quantizer), points) >= 0.95);
    }
}

#[test]
fn every_kind_of_index_finds_the_neighbours_by_every_metric() {
    let points = Cloud::new(1, 200).points(2050);
    for metric in [Metric::Cosine, Metric::DotProduct, Metric::Euclidean] {
        let options = IndexOptions::new(200).metric(metric);
        assert_eq!(recall(options.clone().index(IndexKind::Flat), &points), 1.0);
        assert!(recall(options.clone().index(IndexKind::QuantizedFlat), &points) >= 0.99);
        assert!(recall(options, &points) >= 0.98);
    }
}

#[test]
fn data_far_from_the_origin_keeps_its_recall() {
    let points = Cloud::new(2, 200).points(ROWS);
    assert_recall(
        euclidean(200),
        &mapped(points.clone(), |value| value + 1000.0),
    );
    let points = mapped(points, |value| value + 20.0);
    assert_recall(IndexOptions::new(200), &points);
    assert_recall(IndexOptions::new(200).metric(Metric::DotProduct), &points);
}

#[test]
fn bytes_keep_their_recall() {
    let points = Cloud::new(3, 128).points(ROWS);
    let scaled = |low: f32, middle: f32| {
        mapped(points.clone(), |value| {
            (middle + 35.0 * value).round().clamp(low, low + 255.0)
        })
    };
    assert_recall(euclidean(128).element(Element::U8), &scaled(0.0, 30.0));
    assert_recall(
        IndexOptions::new(128).element(Element::I8),
        &scaled(-128.0, 0.0),
    );
}

#[test]
fn rows_that_come_class_by_class_are_found_as_well_as_shuffled_ones() {
    let sorted = classes(4, 200, 6, 1100);
    let mut shuffled = sorted.clone();
    fastrand::Rng::with_seed(4).shuffle(&mut shuffled);
    for quantizer in [Quantizer::Spherical, Quantizer::Product] {
        let options = euclidean(200).quantizer(quantizer);
        assert!(recall(options.clone(), &sorted) >= (recall(options, &shuffled) - 0.01).max(0.95));
    }
}

#[test]
fn many_small_classes_keep_their_recall() {
    assert_recall(euclidean(200), &classes(5, 200, 40, 150));
}

#[test]
fn a_few_dimensions_keep_their_recall() {
    for dimensions in [2, 8, 25] {
        assert_recall(
            euclidean(dimensions),
            &Cloud::new(6, dimensions).points(ROWS),
        );
    }
    assert_recall(IndexOptions::new(3), &Cloud::new(6, 3).points(ROWS));
}

#[test]
fn inner_product_with_norms_spread_a_hundredfold_keeps_its_recall() {
    let mut cloud = Cloud::new(7, 200);
    let mut scaled = |_| {
        let scale = 100_f32.powf(cloud.random.f32());
        cloud.point().iter().map(|value| value * scale).collect()
    };
    assert_recall(
        IndexOptions::new(200).metric(Metric::DotProduct),
        &(0..ROWS).map(&mut scaled).collect::<Vec<_>>(),
    );
}

#[test]
fn inner_products_of_rows_that_are_all_positive_keep_their_recall() {
    let mut random = fastrand::Rng::with_seed(12);
    for (free, dimensions) in [(4, 32), (16, 64)] {
        let mut point = |at: usize| {
            let size = if at % 500 == 7 { 0.0 } else { 1000.0 };
            let latent = Vec::from_iter((0..free).map(|_| size * random.f32()));
            latent.into_iter().cycle().take(dimensions).collect()
        };
        let points = Vec::from_iter((0..ROWS).map(&mut point));
        assert_recall(
            IndexOptions::new(dimensions).metric(Metric::DotProduct),
            &points,
        );
    }
}

#[test]
fn thousands_of_exact_copies_keep_their_recall() {
    let mut cloud = Cloud::new(8, 200);
    let mut points = [
        vec![cloud.point(); 2000],
        vec![cloud.point(); 1000],
        cloud.points(3000),
    ]
    .concat();
    assert_recall(IndexOptions::new(200), &points);
    cloud.random.shuffle(&mut points);
    assert_recall(euclidean(200), &points);
}

#[test]
fn a_product_code_has_the_size_that_was_asked_for() {
    let options = euclidean(100).quantizer(Quantizer::Product);
    let size = |bytes| {
        Fixture::new(options.clone().code_bytes(bytes))
            .stats()
            .stored_code_bytes
    };
    assert_eq!(size(33) - size(1), 32);
    assert!(recall(options.code_bytes(33), &Cloud::new(9, 100).points(2050)) >= 0.95);
}

#[test]
fn a_query_that_is_unlike_every_row_gets_a_longer_search_by_default() {
    let mut cloud = Cloud::new(10, 200);
    let mut fixture = Fixture::new(euclidean(200));
    fixture.load(0.., cloud.points(8000));
    let reads = |query: Query<'_>| fixture.search(query).stats.adjacency_reads;
    let (like, unlike) = (
        cloud.points(20),
        mapped(Cloud::new(11, 200).points(20), |value| 2.0 * value),
    );
    for query in &like {
        assert_eq!(
            reads(Query::new(query)),
            reads(Query::new(query).list_size(100))
        );
    }
    for query in &unlike {
        assert!(reads(Query::new(query)) > 3 * reads(Query::new(query).list_size(100)));
    }
    assert!(fixture.recall(&unlike) >= 0.95);
}

#[test]
fn the_mean_of_20_rows_finds_its_nearest_by_default() {
    let points = classes(12, 200, 40, 200);
    let mut fixture = Fixture::new(IndexOptions::new(200));
    fixture.load(0.., points.clone());
    let mut random = fastrand::Rng::with_seed(1);
    let mean = |_| {
        let rows = [(); 20].map(|()| &points[random.usize(..points.len())]);
        Vec::from_iter((0..200).map(|at| rows.iter().map(|row| row[at]).sum::<f32>() / 20.0))
    };
    let recall = fixture.recall(&Vec::from_iter((0..50).map(mean)));
    assert!(recall >= 0.95, "{recall}");
}
