//! Counts the occurrences of some clauses in one document's text, in one pass.

use foldhash::HashMap;
use serde_json::Value;

use super::analyser::{Token, analyse_value};
use super::clause::{Clause, NearTerms};
use super::language::Language;

/// Stands for a word. Each term of the clauses has an id of its own, which is its position in
/// [`Matcher::endings`].
type WordId = u32;
const STOP_WORD: WordId = WordId::MAX;
const OTHER_WORD: WordId = WordId::MAX - 1;

pub(crate) struct Matcher {
    language: Language,
    ids: HashMap<String, WordId>,
    /// For each term, the clauses that end with it: their positions, and the words before that term.
    endings: Vec<Vec<(usize, Vec<WordId>)>>,
    fuzzy: Vec<(usize, NearTerms)>,
    clauses: usize,
    phrase_words_max: usize,
}

pub(crate) struct Occurrences {
    /// One for each clause.
    pub counts: Vec<u32>,
    /// As in [`Terms`](super::terms::Terms).
    pub length: u32,
}

impl Matcher {
    pub fn new<'c>(language: Language, clauses: impl IntoIterator<Item = &'c Clause>) -> Self {
        let mut matcher = Self {
            language,
            ids: HashMap::default(),
            endings: Vec::new(),
            fuzzy: Vec::new(),
            clauses: 0,
            phrase_words_max: 0,
        };
        clauses.into_iter().for_each(|clause| matcher.add(clause));
        matcher
    }

    fn add(&mut self, clause: &Clause) {
        let position = self.clauses;
        self.clauses += 1;
        let mut words = match clause {
            Clause::Term(term) => vec![self.id_of(term)],
            Clause::Phrase(words) => (words.iter())
                .map(|word| word.as_ref().map_or(STOP_WORD, |term| self.id_of(term)))
                .collect(),
            Clause::Fuzzy(term, edits) => {
                return self.fuzzy.push((position, NearTerms::new(term, *edits)));
            }
        };
        self.phrase_words_max = self.phrase_words_max.max(words.len());
        if let Some(endings) = words
            .pop()
            .and_then(|last| self.endings.get_mut(last as usize))
        {
            endings.push((position, words));
        }
    }

    fn id_of(&mut self, term: &str) -> WordId {
        *self.ids.entry(term.to_owned()).or_insert_with(|| {
            self.endings.push(Vec::new());
            self.endings.len() as WordId - 1
        })
    }

    /// `None` if `value` is not text.
    pub fn count(&self, value: &Value) -> Option<Occurrences> {
        let mut counts = vec![0; self.clauses];
        let mut length = 0;
        let mut recent: Vec<WordId> = Vec::new();
        let is_text = analyse_value(self.language, value, |token| {
            if recent.len() > 2 * self.phrase_words_max + 64 {
                recent.drain(..recent.len() - self.phrase_words_max);
            }
            let (term, is_word) = match token {
                Token::Word(term) => (term, true),
                Token::Compound(term) => (term, false),
                Token::StopWord => return recent.push(STOP_WORD),
                Token::Break => return recent.clear(),
            };
            let id = self.ids.get(term).copied().unwrap_or(OTHER_WORD);
            for (position, before) in self.endings.get(id as usize).into_iter().flatten() {
                counts[*position] +=
                    u32::from(before.is_empty() || is_word && recent.ends_with(before));
            }
            for (position, near) in &self.fuzzy {
                counts[*position] += u32::from(near.edits_to(term).is_some());
            }
            if is_word {
                recent.push(id);
                length += 1;
            }
        });
        is_text.then_some(Occurrences { counts, length })
    }
}
