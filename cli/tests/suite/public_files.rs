//! Other projects' files. They are not ours to keep, so `CHAINLEAF_INPUTS` names their folder.
#![cfg(unix)]

use serde_json::json;

use crate::shell::Shell;

/// A shell in which the files are under `in/`.
fn shell() -> Option<Shell> {
    let Some(folder) = std::env::var_os("CHAINLEAF_INPUTS") else {
        eprintln!("skipped: CHAINLEAF_INPUTS is not set");
        return None;
    };
    let shell = Shell::new();
    std::os::unix::fs::symlink(folder, shell.0.path().join("in")).unwrap();
    Some(shell)
}

#[test]
fn each_file_is_read_with_its_rows_and_dimensions() {
    let Some(shell) = shell() else { return };
    for (at, (file, rows, dimensions, id, second)) in [
        ("cosmos-hotels/HotelsData_toCosmosDB_Vector.json", 50, 1536, "1", -0.020307425),
("graphrag/embeddings.text_unit_text.parquet", 42, 3072, "f5b3fc5174b1a578f353e3c6341d6059b8c1b0fb837762000649f144be2692dc899f64ffb7b793f34d9f46b933c51720e5b1e91b5ab87bcf2e6fa8a0dce50fc0", -0.0031667794),
("jvector/siftsmall_groundtruth.ivecs", 100, 100, "0", 3752.0),
("jvector/siftsmall_query.fvecs", 100, 128, "0", 3.0),
("svs/known_f32.fvecs", 5, 6, "0", -0.46527258),
("svs/queries_f32.fvecs", 1000, 128, "0", -40.0),
("tiledb/siftmicro_base.fvecs", 100, 128, "0", 16.0),
("tiledb/siftsmall_learn_256pts.fbin", 256, 128, "0", 18.0),
("tiledb/siftsmall_learn_256pts_2.fbin", 256, 128, "0", 58.0),
("ndarray-npy/array.npy", 2, 3, "0", 1.0),
("npyz/plain.npy", 1, 4, "0", 3.5),
("numpy-older/python3.npy", 1, 2, "0", 1.0),
("numpy-older/win64python2.npy", 1, 2, "0", 1.0),
    ].into_iter().enumerate() {
        shell.exits(0, &format!("import {at} in/{file}"));
        let index = &shell.json(&format!("stats {at}"))[0]["collections"][0]["indexes"][0];
        assert_eq!((&index["vectors"], &index["dimensions"]), (&json!(rows), &json!(dimensions)), "{file}");
        let component = shell.json(&format!("get {at} {id}"))[0].pointer(&format!("{}/1", index["path"].as_str().unwrap())).unwrap().as_f64().unwrap();
        assert_eq!(component as f32, second, "{file}");
    }
}

#[test]
fn each_file_that_has_no_matrix_is_refused_by_cause() {
    let Some(shell) = shell() else { return };
    for (at, (file, cause)) in [
        ("numpy/py2-objarr.npy", "Python objects"),
        ("numpy/py3-objarr.npy", "Python objects"),
        ("npyz/structured.npy", "named fields"),
        ("npyz/c-order.npy", "3 axes"),
        ("npyz/f-order.npy", "3 axes"),
        (
            "ndarray-npy/example_c64_little_endian_standard.npy",
            "3 axes",
        ),
        ("ndarray-npy/example_f64_big_endian_fortran.npy", "3 axes"),
        ("ndarray-npy/example_f64_big_endian_standard.npy", "3 axes"),
        (
            "ndarray-npy/example_f64_little_endian_fortran.npy",
            "3 axes",
        ),
        (
            "ndarray-npy/example_f64_little_endian_standard.npy",
            "3 axes",
        ),
        (
            "parquet-testing/list_columns.parquet",
            "/int64_list, since its length differs from row to row",
        ),
        (
            "parquet-testing/float16_nonzeros_and_nans.parquet",
            "neither ids nor vectors",
        ),
        (
            "parquet-testing/nested_lists.snappy.parquet",
            "neither ids nor vectors",
        ),
        (
            "parquet-testing/null_list.parquet",
            "neither ids nor vectors",
        ),
        (
            "parquet-testing/old_list_structure.parquet",
            "neither ids nor vectors",
        ),
        (
            "parquet-testing/single_nan.parquet",
            "neither ids nor vectors",
        ),
    ]
    .into_iter()
    .enumerate()
    {
        shell.fails(&format!("import {at} in/{file}"), cause);
    }
}

#[test]
fn exact_search_gives_the_published_rankings() {
    let Some(shell) = shell() else { return };
    shell.exits(
        0,
        "import db in/opensearch-knn/test_vectors_1000x128.json --metric euclidean",
    );
    let found = shell.json(
        "search db --queries in/opensearch-knn/test_queries_100x128.csv --exact --ids-only -k 100",
    );
    let truth = std::fs::read_to_string(
        shell
            .0
            .path()
            .join("in/opensearch-knn/test_ground_truth_l2_100.csv"),
    )
    .unwrap();
    assert_eq!(found.len(), 100);
    for (found, truth) in found.iter().zip(truth.lines()) {
        assert_eq!(
            Vec::from_iter(
                found["hits"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|hit| hit["id"].as_str().unwrap())
            ),
            Vec::from_iter(truth.split(',').take(100))
        );
    }
    let files = "--queries in/opensearch-knn/test_queries_100x128.csv --truth in/opensearch-knn/test_ground_truth_l2_100.csv";
    assert!(
        shell.json(&format!("eval db {files}"))[0]["recall"]
            .as_f64()
            .unwrap()
            > 0.95
    );

    shell.exits(0, "import qdrant in/qdrant-bench/vectors.jsonl");
    assert_eq!(shell.json("eval qdrant --queries in/qdrant-bench/queries.jsonl --truth in/qdrant-bench/neighbours.jsonl -k 1")[0]["recall"], 1.0);
}
