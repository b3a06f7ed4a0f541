use chainleaf_docstore::{Document, Filter, IndexOptions, Search, Store, serde_json::json};

pub fn main() -> Result<(), Box<dyn std::error::Error>> {
    let books = Store::open("books.db")?.collection_or_create("books")?;
    books.add_index("/embedding", IndexOptions::new(3))?;
    let dune = json!({"id": "Dune", "year": 1965, "embedding": [0.0, 0.2, 0.8]});
    books.upsert([Document::from_json(dune)?])?; // durable and searchable when it returns
    let recent = Filter::parse("c.year >= 1900")?;
    let found = books.search(&Search::new(&[0.1, 0.3, 0.7]).k(5).filter(&recent))?;
    assert_eq!(found.hits[0].id, "Dune");
    Ok(())
}
