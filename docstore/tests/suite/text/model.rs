//! BM25 from its textbook formula, over texts whose words are numbers.

use std::collections::BTreeMap;

use chainleaf_docstore::{Collection, Document, Filter, Result, Search, TextPlan};
use fastrand::Rng;
use serde_json::json;

/// By its id: each document's place in the order of insertion, and its words if it has text.
#[derive(Clone, Default, PartialEq)]
pub struct Model {
    pub documents: BTreeMap<u64, (u64, Option<Vec<u32>>)>,
    inserted: u64,
}

/// Low numbers are far more frequent than high ones.
fn word(random: &mut Rng) -> u32 {
    5000_f64.powf(random.f64()) as u32
}

fn text(words: &[u32]) -> String {
    Vec::from_iter(words.iter().map(|word| format!("longword{word}"))).join(" ")
}

impl Model {
    /// Gives each of `ids` a new text, and returns the documents to write.
    pub fn write(&mut self, random: &mut Rng, ids: impl Iterator<Item = u64>) -> Vec<Document> {
        let mut document = |id: u64| {
            let length = if random.u32(..500) == 0 {
                random.usize(..900)
            } else {
                random.usize(..7)
            };
            let words =
                (random.u32(..50) > 0).then(|| Vec::from_iter((0..length).map(|_| word(random))));
            let body = json!({"n": id, "t": words.as_deref().map(text)});
            self.inserted += 1;
            self.documents.entry(id).or_insert((self.inserted, None)).1 = words;
            Document::new(id.to_string(), body)
        };
        ids.map(&mut document).collect()
    }

    /// Writes and deletes random documents with ids below `end`. The same id can come twice in a batch.
    pub fn churn(
        &mut self,
        collection: &Collection,
        random: &mut Rng,
        end: u64,
        count: usize,
    ) -> Result<()> {
        let mut ids = || Vec::from_iter((0..count).map(|_| random.u64(..end)));
        let (written, deleted) = (ids(), ids());
        // Within a batch, partitions do not number new documents in quite the order given, so none is new.
        let written = Vec::from_iter(
            written
                .into_iter()
                .filter(|id| self.documents.contains_key(id)),
        );
        collection.upsert(self.write(random, written.into_iter()))?;
        self.documents.retain(|id, _| !deleted.contains(id));
        collection
            .delete(deleted.iter().map(u64::to_string))
            .map(drop)
    }

    /// Takes the documents that `collection` has.
    pub fn read(collection: &Collection) -> Self {
        let entry = |(document, place): (Result<Document>, u64)| {
            let body = document.unwrap().into_body();
            let words = |text: &str| {
                text.split_whitespace()
                    .map(|word| word[8..].parse().unwrap())
                    .collect()
            };
            (
                body["n"].as_u64().unwrap(),
                (place, body["t"].as_str().map(words)),
            )
        };
        let documents = BTreeMap::from_iter(collection.documents().zip(0..).map(entry));
        Self {
            inserted: documents.len() as u64,
            documents,
        }
    }

    fn scores(&self, query: &[u32]) -> BTreeMap<u64, f64> {
        let texts =
            || (self.documents.iter()).filter_map(|(&id, (_, words))| Some((id, words.as_ref()?)));
        let total = texts().count() as f64;
        let mean = texts().map(|(_, words)| words.len()).sum::<usize>() as f64 / total;
        let mut scores = BTreeMap::new();
        for term in query {
            let matches = Vec::from_iter(texts().filter(|(_, words)| words.contains(term)));
            let idf =
                (1.0 + (total - matches.len() as f64 + 0.5) / (matches.len() as f64 + 0.5)).ln();
            for (id, words) in matches {
                let count = words.iter().filter(|&word| word == term).count() as f64;
                let norm = 1.2 * (0.25 + 0.75 * words.len() as f64 / mean);
                *scores.entry(id).or_default() += idf * count * 2.2 / (count + norm);
            }
        }
        scores
    }

    /// Compares random searches with the model, and the first `exact` of them with exhaustive scoring too.
    #[track_caller]
    pub fn assert_searches(
        &self,
        collection: &Collection,
        random: &mut Rng,
        count: usize,
        exact: usize,
    ) {
        let end = self.documents.keys().max().map_or(1, |last| last + 1);
        for round in 0..count {
            let query = Vec::from_iter((0..random.usize(1..7)).map(|_| word(random)));
            let k = [1, 3, 10, 200][random.usize(..4)];
            let (low, step) = (random.u64(..end), [1, 1, 2, 97][random.usize(..4)]);
            let range = [0..end, 0..end, low..end, low..low + 150][random.usize(..4)].clone();
            let conditions = [
                (range != (0..end))
                    .then(|| format!("c.n >= {} AND c.n < {}", range.start, range.end)),
                (step > 1).then(|| format!("c.n % {step} = 0")),
            ];
            let condition = Vec::from_iter(conditions.into_iter().flatten()).join(" AND ");
            let filter = (!condition.is_empty()).then(|| Filter::parse(&condition).unwrap());

            let mut expected = Vec::from_iter(self.scores(&query));
            expected.retain(|(id, _)| range.contains(id) && id % step == 0);
            expected
                .sort_by_key(|&(id, score)| (-(score * 1e7).round() as i64, self.documents[&id].0));
            expected.truncate(k);

            let words = text(&query);
            let search = filter
                .iter()
                .fold(Search::for_text(&words).k(k), Search::filter);
            let found = collection.search(&search).unwrap();
            let ids = Vec::from_iter(found.hits.iter().map(|hit| hit.id.parse::<u64>().unwrap()));
            assert_eq!(
                ids,
                Vec::from_iter(expected.iter().map(|&(id, _)| id)),
                "{query:?} {condition}"
            );
            for (hit, (_, score)) in found.hits.iter().zip(expected) {
                assert!(
                    (f64::from(hit.score) / score - 1.0).abs() < 1e-6,
                    "{query:?}"
                );
            }
            if round < exact {
                let exhaustive = collection.search(&search.exact(true)).unwrap();
                assert_eq!(exhaustive.hits, found.hits);
                assert_eq!(exhaustive.stats.text_plan, Some(TextPlan::AllDocuments));
            }
        }
    }
}
