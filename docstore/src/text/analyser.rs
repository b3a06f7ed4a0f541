//! Turns a string into tokens.
//!
//! 1. Words are found by Unicode's rules (UAX 29).
//! 2. Each is normalized (NFKC), and its case is folded.
//! 3. In a script that does not put spaces between words, each character is a word, and each pair of
//!    neighbours is a compound.
//! 4. A word is cut once it has 64 bytes. It is then a stop word, or is reduced to its stem.
//!
//! A write finds the terms to remove by analysing the old document, so every step is part of the disk
//! format. The crates that hold the tables are pinned, nothing here uses the standard library's Unicode
//! tables, and a fixture records the terms of sample texts. Any change needs a new [`VERSION`], and a
//! rebuild of the indexes that have the old one.

use std::sync::OnceLock;

use caseless::Caseless;
use foldhash::HashSet;
use frostem::Stemmer;
use serde_json::Value;
use unicode_normalization::UnicodeNormalization;
use unicode_segmentation::UnicodeSegmentation;

use super::language::Language;

/// Each text index records this.
pub(crate) const VERSION: u32 = 1;
const WORD_BYTES_MAX: usize = 64;

/// A term is never empty, and has no byte below 33.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Token<'a> {
    /// The term of the next word.
    Word(&'a str),
    /// The next word is a stop word.
    StopWord,
    /// A term for the last few words together. It counts towards a score, but is no part of a phrase.
    Compound(&'a str),
    /// The end of one string of an array, which no phrase crosses.
    Break,
}

/// Gives `emit` the tokens of a string, or of the strings in an array. Returns false for any other value.
pub(crate) fn analyse_value(
    language: Language,
    value: &Value,
    mut emit: impl FnMut(Token<'_>),
) -> bool {
    match value {
        Value::String(text) => analyse(language, text, emit),
        Value::Array(items) if items.iter().any(Value::is_string) => {
            for text in items.iter().filter_map(Value::as_str) {
                analyse(language, text, &mut emit);
                emit(Token::Break);
            }
        }
        _ => return false,
    }
    true
}

pub(crate) fn analyse(language: Language, text: &str, emit: impl FnMut(Token<'_>)) {
    let mut analyser = Analyser {
        language,
        stemmer: language.stemmer(),
        stop_words: stop_words(language),
        part: String::with_capacity(WORD_BYTES_MAX),
        whole: String::new(),
        neighbour: None,
        emit,
    };
    let mut end = 0;
    for (start, word) in text.unicode_word_indices() {
        if start != end {
            analyser.neighbour = None;
        }
        end = start + word.len();
        match word.is_ascii() {
            true => analyser.word(word.bytes().map(|byte| byte.to_ascii_lowercase().into())),
            false => analyser.word(fold(word)),
        }
    }
}

fn fold(word: &str) -> impl Iterator<Item = char> {
    // Without `stream_safe`, normalization would buffer any number of combining marks.
    let folded = word.chars().stream_safe().nfkc().default_case_fold().nfc();
    folded.filter_map(|character| match character {
        // Control characters and spaces, a soft hyphen, and joiners and marks of direction.
        ..=' ' | '\u{AD}' | '\u{200C}'..='\u{200F}' | '\u{2060}' | '\u{FEFF}' => None,
        // Variation selectors, and the dot that folding leaves of a Turkish capital I.
        '\u{FE00}'..='\u{FE0F}' | '\u{E0100}'..='\u{E01EF}' | '\u{307}' => None,
        '\u{2019}' => Some('\''),
        _ => Some(character),
    })
}

fn stop_words(language: Language) -> &'static HashSet<String> {
    static SETS: [OnceLock<HashSet<String>>; Language::ALL.len()] =
        [const { OnceLock::new() }; Language::ALL.len()];
    let folded = |word| fold(word).collect();
    SETS[language as usize].get_or_init(|| language.stop_words().map(folded).collect())
}

/// Whether its script is written without spaces between words, or between words and their particles.
fn is_unspaced(character: char) -> bool {
    matches!(
        character,
        '\u{E00}'..='\u{EFF}' // Thai and Lao
        | '\u{1000}'..='\u{109F}' // Myanmar
        | '\u{1780}'..='\u{17FF}' // Khmer
        | '\u{3005}'..='\u{3007}' // Ideographic repetition marks and zero
        | '\u{3040}'..='\u{30FF}' // Hiragana and Katakana
        | '\u{31F0}'..='\u{31FF}'
        | '\u{3400}'..='\u{4DBF}' // Han
        | '\u{4E00}'..='\u{9FFF}'
        | '\u{F900}'..='\u{FAFF}'
        | '\u{20000}'..='\u{3FFFF}'
        | '\u{AC00}'..='\u{D7AF}' // Hangul
    )
}

fn push_unless_full(word: &mut String, character: char) {
    if word.len() < WORD_BYTES_MAX {
        word.push(character);
    }
}

struct Analyser<F> {
    language: Language,
    stemmer: Option<Stemmer>,
    stop_words: &'static HashSet<String>,
    /// The current word since its last separator.
    part: String,
    /// In plain text: the current word with its separators.
    whole: String,
    /// The previous character, if it was of an unspaced script and nothing has come between.
    neighbour: Option<char>,
    emit: F,
}

impl<F: FnMut(Token<'_>)> Analyser<F> {
    fn word(&mut self, characters: impl Iterator<Item = char>) {
        for character in characters {
            if is_unspaced(character) {
                self.end_word();
                self.unspaced(character);
                continue;
            }
            self.neighbour = None;
            match self.language.splits_at(character) {
                true => self.end_part(),
                false => push_unless_full(&mut self.part, character),
            }
            if self.language == Language::Plain {
                push_unless_full(&mut self.whole, character);
            }
        }
        self.end_word();
    }

    fn unspaced(&mut self, character: char) {
        (self.emit)(Token::Word(character.encode_utf8(&mut [0; 4])));
        if let Some(neighbour) = self.neighbour.replace(character) {
            self.part.extend([neighbour, character]);
            (self.emit)(Token::Compound(&self.part));
            self.part.clear();
        }
    }

    fn end_word(&mut self) {
        let has_parts = !self.whole.is_empty() && self.whole != self.part;
        self.end_part();
        if has_parts {
            (self.emit)(Token::Compound(&self.whole));
        }
        self.whole.clear();
    }

    fn end_part(&mut self) {
        if self.part.is_empty() {
            return;
        }
        if self.stop_words.contains(&self.part) {
            (self.emit)(Token::StopWord);
        } else {
            let stem = self.stemmer.map(|stemmer| stemmer.stem(&self.part));
            let stem = stem.as_deref().filter(|stem| !stem.is_empty());
            (self.emit)(Token::Word(stem.unwrap_or(&self.part)));
        }
        self.part.clear();
    }
}
