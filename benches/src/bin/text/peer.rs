//! tantivy, with the same stemmer and stop words. It stores the texts, and indexes counts but no positions.
//!
//! Two choices favour it. It appends documents without looking for an earlier one of the same id, and a search
//! reads ids from a column instead of from the stored documents.

use std::path::PathBuf;

use anyhow::{Context, Result};
use tantivy::collector::TopDocs;
use tantivy::query::BooleanQuery;
use tantivy::schema::{
    FAST, Field, INDEXED, IndexRecordOption, Schema, TextFieldIndexing, TextOptions,
};
use tantivy::tokenizer::{
    Language, LowerCaser, SimpleTokenizer, Stemmer, StopWordFilter, TextAnalyzer,
};
use tantivy::{DocAddress, Index, IndexWriter, Term, doc};

use crate::{Engine, K, Searcher, THREADS, Texts};

const ANALYSER: &str = "english";

pub struct Tantivy {
    pub path: PathBuf,
    pub memory_bytes: usize,
}

fn analyser() -> TextAnalyzer {
    let stop_words = stop_words::get("en").iter().map(|&word| word.to_owned());
    TextAnalyzer::builder(SimpleTokenizer::default())
        .filter(LowerCaser)
        .filter(StopWordFilter::remove(stop_words))
        .filter(Stemmer::new(Language::English))
        .build()
}

impl Tantivy {
    /// The index, and its fields for the id and the text.
    fn open(&self) -> Result<(Index, Field, Field)> {
        let mut schema = Schema::builder();
        let id = schema.add_u64_field("id", INDEXED | FAST);
        let indexing = TextFieldIndexing::default()
            .set_tokenizer(ANALYSER)
            .set_index_option(IndexRecordOption::WithFreqs);
        let text = schema.add_text_field(
            "text",
            TextOptions::default()
                .set_indexing_options(indexing)
                .set_stored(),
        );
        std::fs::create_dir_all(&self.path)?;
        let folder = tantivy::directory::MmapDirectory::open(&self.path)?;
        let index = Index::open_or_create(folder, schema.build())?;
        index.tokenizers().register(ANALYSER, analyser());
        Ok((index, id, text))
    }

    fn writer(&self, index: &Index) -> Result<IndexWriter> {
        Ok(index.writer_with_num_threads(THREADS, self.memory_bytes)?)
    }
}

impl Engine for Tantivy {
    fn load(&self, texts: Texts<'_>, batch: usize) -> Result<()> {
        let (index, id_field, text_field) = self.open()?;
        let mut writer = self.writer(&index)?;
        let mut uncommitted = 0;
        for text in texts {
            let (id, text) = text?;
            writer.add_document(doc!(id_field => id.parse::<u64>()?, text_field => text))?;
            uncommitted += 1;
            if uncommitted == batch {
                writer.commit()?;
                uncommitted = 0;
            }
        }
        if uncommitted > 0 {
            writer.commit()?;
        }
        Ok(writer.wait_merging_threads()?)
    }

    fn optimize(&self) -> Result<()> {
        let (index, ..) = self.open()?;
        let mut writer = self.writer(&index)?;
        writer.merge(&index.searchable_segment_ids()?).wait()?;
        writer.garbage_collect_files().wait()?;
        Ok(writer.wait_merging_threads()?)
    }

    fn searcher(&self) -> Result<Searcher> {
        let (index, _, text_field) = self.open()?;
        let searcher = index.reader()?.searcher();
        let columns = searcher
            .segment_readers()
            .iter()
            .map(|segment| segment.fast_fields().u64("id"));
        let ids = columns.collect::<Result<Vec<_>, _>>()?;
        let analyser = std::cell::RefCell::new(analyser());
        Ok(Box::new(move |words| {
            let mut terms = Vec::new();
            (analyser.borrow_mut().token_stream(words))
                .process(&mut |token| terms.push(Term::from_field_text(text_field, &token.text)));
            let query = BooleanQuery::new_multiterms_query(terms);
            let hit = |(score, at): (f32, DocAddress)| {
                let id = ids[at.segment_ord as usize].first(at.doc_id);
                Ok((id.context("a document has no id")?, score))
            };
            let best = searcher.search(&query, &TopDocs::with_limit(K).order_by_score())?;
            best.into_iter().map(hit).collect()
        }))
    }
}
