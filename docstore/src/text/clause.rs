//! What a query looks for: as its author wrote it, and after analysis.

use std::sync::OnceLock;

use levenshtein_automata::{DFA, LevenshteinAutomatonBuilder};
use serde::{Deserialize, Serialize};

use super::analyser::{Token, analyse};
use super::language::Language;

const WORDS_MAX: usize = 1024;
const BYTES_MAX: usize = 64 << 10;
/// Each fuzzy term walks the index's terms.
const FUZZY_TERMS_MAX: usize = 32;
pub(crate) const EDITS_MAX: u8 = 2;

/// One argument of a query, before it is analysed in the language of an index.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Argument {
    /// Each word counts by itself.
    Words(String),
    /// The words must be next to each other, in this order.
    Phrase(String),
    /// One word, and how many edits a match may need.
    Fuzzy(String, u8),
}

/// Something that occurs in a text, a certain number of times.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) enum Clause {
    Term(String),
    /// Two or more words. `None` is any stop word, and is neither first nor last.
    Phrase(Vec<Option<String>>),
    Fuzzy(String, u8),
}

/// How many words `text` has in `language`. [`Language::Plain`] finds the most, and English the fewest.
pub(crate) fn count_words(language: Language, text: &str) -> usize {
    let mut count = 0;
    analyse(language, text, |token| {
        count += usize::from(matches!(token, Token::Word(_) | Token::StopWord));
    });
    count
}

impl Argument {
    fn text(&self) -> &str {
        let (Self::Words(text) | Self::Phrase(text) | Self::Fuzzy(text, _)) = self;
        text
    }

    /// Fails if `arguments` are too many or too long for one query.
    pub fn admit(arguments: &[Self]) -> Result<(), &'static str> {
        let is_fuzzy = |argument: &&Self| matches!(argument, Self::Fuzzy(..));
        match arguments.iter().filter(is_fuzzy).count() > FUZZY_TERMS_MAX {
            true => Err("a text query can have at most 32 fuzzy terms"),
            false => Self::admit_texts(arguments.iter().map(Self::text)),
        }
    }

    pub fn admit_texts<'a>(
        texts: impl Iterator<Item = &'a str> + Clone,
    ) -> Result<(), &'static str> {
        let bytes: usize = texts.clone().map(|text| text.len() + 1).sum();
        let words = texts.map(|text| count_words(Language::Plain, text));
        match bytes > BYTES_MAX || bytes > WORDS_MAX && words.sum::<usize>() > WORDS_MAX {
            true => Err("a text query can have at most 1,024 words, in at most 64 KiB"),
            false => Ok(()),
        }
    }
}

impl Clause {
    /// The clauses of `arguments`, in order and with any repeats. Stop words alone give none.
    pub fn all_of(arguments: &[Argument], language: Language) -> Vec<Self> {
        let mut clauses = Vec::new();
        for argument in arguments {
            let mut words = Vec::new();
            analyse(language, argument.text(), |token| match (argument, token) {
                (Argument::Words(_), Token::Word(term) | Token::Compound(term)) => {
                    clauses.push(Self::Term(term.to_owned()));
                }
                // Some languages split a word such as "O'Brien". Its longest term then stands for it.
                (Argument::Fuzzy(..), Token::Word(term) | Token::Compound(term)) => {
                    let longest = words
                        .first()
                        .and_then(Option::as_ref)
                        .map_or(0, String::len);
                    if term.len() > longest {
                        words = vec![Some(term.to_owned())];
                    }
                }
                (_, Token::Word(term)) => words.push(Some(term.to_owned())),
                (_, Token::StopWord) if !words.is_empty() => words.push(None),
                _ => {}
            });
            while words.pop_if(|word| word.is_none()).is_some() {}
            clauses.extend(match (argument, &words[..]) {
                (_, []) => None,
                (&Argument::Fuzzy(_, edits @ 1..), [Some(term)]) => {
                    Some(Self::Fuzzy(term.clone(), edits))
                }
                (_, [Some(term)]) => Some(Self::Term(term.clone())),
                _ => Some(Self::Phrase(words)),
            });
        }
        clauses
    }
}

/// The terms that are a few edits from one term. An edit inserts, deletes or replaces a character, or
/// swaps two neighbours.
pub(crate) struct NearTerms {
    term: String,
    characters: usize,
    edits: u8,
}

impl NearTerms {
    pub fn new(term: &str, edits: u8) -> Self {
        Self {
            term: term.to_owned(),
            characters: term.chars().count(),
            edits: edits.min(EDITS_MAX),
        }
    }

    /// How many edits give `term`, if it is near enough.
    pub fn edits_to(&self, term: &str) -> Option<u8> {
        if term.chars().count().abs_diff(self.characters) > self.edits.into() {
            return None;
        }
        let edits = u8::try_from(strsim::osa_distance(&self.term, term)).ok()?;
        (edits <= self.edits).then_some(edits)
    }

    /// An automaton that accepts these terms. It can take several MiB, so hold only one at a time.
    pub fn automaton(&self) -> DFA {
        const COUNT: usize = EDITS_MAX as usize + 1;
        static BUILDERS: [OnceLock<LevenshteinAutomatonBuilder>; COUNT] =
            [const { OnceLock::new() }; COUNT];
        BUILDERS[usize::from(self.edits)]
            .get_or_init(|| LevenshteinAutomatonBuilder::new(self.edits, true))
            .build_dfa(&self.term)
    }
}
