//! Chainleaf, with a text index and no property index.

use std::path::PathBuf;
use std::sync::Mutex;

use anyhow::Result;
use chainleaf_docstore::{DatabaseOptions, Document, Language, Linker, Policy, Search, Store};
use serde_json::json;

use crate::{Engine, K, Searcher, THREADS, Texts};

pub struct Chainleaf {
    pub path: PathBuf,
    pub memory_bytes: usize,
}

impl Chainleaf {
    fn open(&self) -> Result<Store> {
        let options = DatabaseOptions::new().memory_bytes(self.memory_bytes as u64);
        Ok(Store::new(options.open(&self.path)?, Linker::default()))
    }
}

impl Engine for Chainleaf {
    fn load(&self, texts: Texts<'_>, batch: usize) -> Result<()> {
        let store = self.open()?;
        let policy = Policy::new()
            .exclude("/*")?
            .text_index("/text", Language::English)?;
        let collection = store.collection_with_policy("texts", &policy)?;
        let texts = Mutex::new(texts);
        let next_batch = || {
            let mut texts = texts.lock().expect("a panic ends the process");
            let document = |(id, text): (String, String)| Document::new(id, json!({"text": text}));
            (&mut **texts)
                .take(batch)
                .map(|text| text.map(document))
                .collect::<Result<Vec<_>>>()
        };
        let write = || {
            while let documents = next_batch()?
                && !documents.is_empty()
            {
                collection.upsert(documents)?;
            }
            anyhow::Ok(())
        };
        std::thread::scope(|scope| {
            let writers = [(); THREADS].map(|()| scope.spawn(write));
            (writers.into_iter())
                .try_for_each(|writer| writer.join().expect("a panic ends the process"))
        })?;
        drop(collection);
        Ok(store.close()?)
    }

    fn optimize(&self) -> Result<()> {
        let store = self.open()?;
        store.database().compact()?;
        Ok(store.close()?)
    }

    fn searcher(&self) -> Result<Searcher> {
        let collection = self.open()?.collection("texts")?;
        Ok(Box::new(move |words| {
            let hits = collection
                .search(&Search::for_text(words).k(K).ids_only(true))?
                .hits;
            hits.iter()
                .map(|hit| Ok((hit.id.parse()?, hit.score)))
                .collect()
        }))
    }
}
