//! Microsoft's published samples. They are not in the repository, so `CHAINLEAF_INPUTS` names their folder.

use std::path::{Path, PathBuf};

use chainleaf_docstore::{Document, FilterPlan, Metric, Policy, Sql};
use serde_json::{Value, json};

use crate::rows::{ask, rows, store};

fn input(name: &str) -> Option<PathBuf> {
    let folder = std::env::var_os("CHAINLEAF_INPUTS");
    if folder.is_none() {
        eprintln!("skipped: CHAINLEAF_INPUTS is not set");
    }
    Some(Path::new(&folder?).join(name))
}

fn read(path: &Path) -> Vec<Value> {
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

#[test]
fn every_query_sample_gives_its_published_result() {
    let Some(folders) = input("cosmos-query-samples").zip(input("cosmos-query-samples-more"))
    else {
        return;
    };
    let mut count = 0;
    for sample in <[_; 2]>::from(folders)
        .iter()
        .flat_map(|folder| folder.read_dir().unwrap())
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.is_dir())
    {
        let collection = store().collection_or_create("sample").unwrap();
        let seed = sample.join("seed.json");
        let documents = if seed.exists() {
            read(&seed)
        } else {
            Vec::new()
        };
        collection
            .upsert(
                documents
                    .into_iter()
                    .map(|body| Document::from_json(body).unwrap()),
            )
            .unwrap();
        let query = std::fs::read_to_string(sample.join("query.sql")).unwrap();
        assert_eq!(
            ask(&collection, &query),
            read(&sample.join("result.json")),
            "{sample:?}"
        );
        count += 1;
    }
    assert!(count >= 43);
}

#[test]
fn the_papers_query_runs_on_the_hotels() {
    let Some(file) = input("cosmos-hotels/HotelsData_toCosmosDB_Vector.json") else {
        return;
    };
    let hotels = read(&file);
    let policy = json!({
        "vectorEmbeddingPolicy": {"vectorEmbeddings": [{"path": "/DescriptionVector", "dataType": "float32", "dimensions": 1536, "distanceFunction": "cosine"}]},
        "indexingPolicy": {"includedPaths": [{"path": "/*"}], "excludedPaths": [{"path": "/\"_etag\"/?"}], "vectorIndexes": [{"path": "/DescriptionVector", "type": "diskANN"}]},
    });
    let collection = store()
        .collection_with_policy("hotels", &Policy::from_json(&policy).unwrap())
        .unwrap();
    collection
        .upsert(
            hotels
                .iter()
                .map(|hotel| Document::with_id_at("/HotelId", hotel.clone()).unwrap()),
        )
        .unwrap();

    let query = &hotels[7]["DescriptionVector"];
    let sql = Sql::parse(&format!(
        "SELECT TOP 10 c.HotelName FROM c
         WHERE c.Category = 'Budget'       -- Non-vector filter
         ORDER BY
         VectorDistance(
             c.DescriptionVector,          -- Embedding path to match
             {query},                      -- Query embedding
             false,                        -- Approximate neighbors (true is exact)
             {{ 'searchListSizeMultiplier':10,
               'quantizedVectorListMultiplier':7}})"
    ))
    .unwrap();
    let floats = |json: &Value| serde_json::from_value::<Vec<f32>>(json.clone()).unwrap();
    let score = |hotel: &Value| {
        Metric::Cosine
            .score(&floats(query), &floats(&hotel["DescriptionVector"]))
            .unwrap()
    };
    let mut budget: Vec<_> = hotels
        .iter()
        .filter(|hotel| hotel["Category"] == "Budget")
        .collect();
    budget.sort_by(|a, b| score(b).total_cmp(&score(a)));
    let (found, stats) = rows(&collection, &sql);
    assert_eq!(
        found,
        Vec::from_iter(
            budget[..10]
                .iter()
                .map(|hotel| json!({"HotelName": hotel["HotelName"]}))
        )
    );
    assert_eq!(
        (stats.filter, stats.matches),
        (FilterPlan::Index, Some(budget.len() as u64))
    );
}
