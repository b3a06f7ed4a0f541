//! Finds the documents that have a term, and the terms that are near another.

use levenshtein_automata::{DFA, Distance, SINK_STATE};
use roaring::RoaringTreemap;

use super::TextIndex;
use super::lists::Posting;
use super::posting;
use crate::Result;
use crate::index::property::reader::Candidates;
use crate::partition::reader::PartitionReader;
use crate::query::sql::expr::Step;
use crate::text::clause::{Clause, NearTerms};
use crate::text::condition::TextCondition;

/// Passing over this many keys costs about as much as starting a new scan after them.
const KEYS_PER_SEEK: usize = 64;

impl PartitionReader<'_> {
    /// The documents whose text at `steps` may meet `condition`.
    pub fn documents_with_text(
        &self,
        steps: &[Step],
        condition: &TextCondition,
    ) -> Result<Candidates> {
        let mut indexes = self.indexes.text_indexes();
        let Some(index) =
            indexes.find(|&index| index.path.is(steps) && self.indexes.is_ready(index))
        else {
            return Ok(Candidates::default());
        };
        let mut clauses = condition.clauses(index.language);
        clauses.sort_unstable();
        clauses.dedup();
        let each = clauses.iter().map(|clause| index.candidates(self, clause));
        let rows = combine(condition.needs_all, each)?;
        let has_phrase = clauses
            .iter()
            .any(|clause| matches!(clause, Clause::Phrase(_)));
        Ok(Candidates::of(rows, !has_phrase))
    }
}

/// The intersection of `sets` if `all` is true, and otherwise their union. With no sets, it is empty.
fn combine(
    all: bool,
    mut sets: impl Iterator<Item = Result<RoaringTreemap>>,
) -> Result<RoaringTreemap> {
    let mut combined = sets.next().transpose()?.unwrap_or_default();
    while !(all && combined.is_empty())
        && let Some(set) = sets.next()
    {
        match all {
            true => combined &= set?,
            false => combined |= set?,
        }
    }
    Ok(combined)
}

/// The length of the shortest prefix of `term` that no near term starts with, if there is one.
fn dead_prefix(automaton: &DFA, term: &[u8]) -> Option<usize> {
    let mut state = automaton.initial_state();
    let is_dead = |&byte: &u8| {
        state = automaton.transition(state, byte);
        state == SINK_STATE
    };
    Some(term.iter().position(is_dead)? + 1)
}

impl TextIndex {
    /// The documents that have `clause`, or for a phrase those that have all its terms.
    pub(super) fn candidates(
        &self,
        reader: &PartitionReader<'_>,
        clause: &Clause,
    ) -> Result<RoaringTreemap> {
        let with = |term: &String| self.documents_with(reader, term);
        match clause {
            Clause::Term(term) => with(term),
            Clause::Phrase(words) => combine(true, words.iter().flatten().map(with)),
            Clause::Fuzzy(term, edits) => {
                let near = self.terms_near(reader, &NearTerms::new(term, *edits))?;
                combine(false, near.iter().map(|(term, _)| with(term)))
            }
        }
    }

    fn documents_with(&self, reader: &PartitionReader<'_>, term: &str) -> Result<RoaringTreemap> {
        let mut rows = RoaringTreemap::new();
        for posting in self.postings(reader, term) {
            let posting = posting?;
            let documents = posting.blocks(reader)?.decode();
            let numbers = documents
                .iter()
                .flatten()
                .map(|document| posting::join(posting.bucket, document.offset));
            if documents.is_none() || rows.append(numbers).is_err() {
                return Err(Posting::malformed(reader));
            }
        }
        Ok(rows)
    }

    /// The terms that `near` accepts, each with the number of documents that have it.
    pub fn terms_near(
        &self,
        reader: &PartitionReader<'_>,
        near: &NearTerms,
    ) -> Result<Vec<(String, u64)>> {
        let mut found: Vec<(String, u64)> = Vec::new();
        let automaton = near.automaton();
        let mut from = Some(vec![1]);
        while let Some(start) = from.take() {
            let mut dead = Vec::new();
            let mut passed = 0;
            for entry in reader.snapshot.range(&self.keys, start..) {
                let entry = entry?;
                let key = entry.key();
                reader.stats().posting_reads += 1;
                if !dead.is_empty() && key.starts_with(&dead) {
                    passed += 1;
                    if passed == KEYS_PER_SEEK {
                        // UTF-8 never has the byte 255.
                        from = Some([&dead[..], &[u8::MAX]].concat());
                        break;
                    }
                    continue;
                }
                let term = posting::parse_key(key).and_then(|(term, _)| str::from_utf8(term).ok());
                let term = term.ok_or_else(|| Posting::malformed(reader))?;
                if matches!(automaton.eval(term), Distance::AtLeast(_)) {
                    dead = dead_prefix(&automaton, term.as_bytes())
                        .map_or_else(|| posting::prefix(term), |length| key[..length].to_vec());
                    passed = 0;
                    continue;
                }
                if found.last().is_none_or(|(last, _)| last != term) {
                    found.push((term.to_owned(), 0));
                }
                let blocks =
                    posting::Blocks::of(entry.value()).ok_or_else(|| Posting::malformed(reader))?;
                found
                    .last_mut()
                    .into_iter()
                    .for_each(|(_, documents)| *documents += blocks.documents as u64);
            }
        }
        Ok(found)
    }
}
