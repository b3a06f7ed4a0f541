//! The distinct terms of one document's text, with their counts.

use serde_json::Value;

use super::analyser::{Token, analyse_value};
use super::language::Language;

/// Repeats are first combined at this many terms, so a long text takes memory only for its distinct terms.
const UNCOMBINED_MAX: usize = 1 << 14;

#[derive(Debug, Default)]
pub(crate) struct Terms {
    /// The terms, one after another.
    text: String,
    spans: Vec<Span>,
    /// How many words the text has, besides stop words.
    pub length: u32,
}

#[derive(Clone, Copy, Debug)]
struct Span {
    start: u32,
    end: u32,
    count: u32,
}

impl Span {
    fn of(self, text: &str) -> &str {
        &text[self.start as usize..self.end as usize]
    }
}

impl Terms {
    /// `None` if `value` is not text.
    pub fn of(language: Language, value: &Value) -> Option<Self> {
        let bytes = value.as_str().map_or(0, str::len).min(UNCOMBINED_MAX);
        let mut terms = Self {
            text: String::with_capacity(bytes),
            spans: Vec::with_capacity(bytes / 6),
            length: 0,
        };
        let mut spans_max = UNCOMBINED_MAX;
        let is_text = analyse_value(language, value, |token| {
            let (Token::Word(term) | Token::Compound(term)) = token else {
                return;
            };
            terms.length += u32::from(matches!(token, Token::Word(_)));
            terms.push(term, 1);
            if terms.spans.len() == spans_max {
                terms.combine();
                terms.drop_unused_text();
                spans_max = UNCOMBINED_MAX + 2 * terms.spans.len();
            }
        });
        terms.combine();
        is_text.then_some(terms)
    }

    /// Each term and its count, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, u32)> {
        (self.spans.iter()).map(|span| (span.of(&self.text), span.count))
    }

    fn push(&mut self, term: &str, count: u32) {
        let start = self.text.len() as u32;
        self.text.push_str(term);
        let end = self.text.len() as u32;
        self.spans.push(Span { start, end, count });
    }

    fn combine(&mut self) {
        let text = &self.text;
        self.spans.sort_unstable_by_key(|span| span.of(text));
        self.spans.dedup_by(|repeat, kept| {
            let is_repeat = repeat.of(text) == kept.of(text);
            kept.count += if is_repeat { repeat.count } else { 0 };
            is_repeat
        });
    }

    fn drop_unused_text(&mut self) {
        let old = std::mem::take(self);
        old.iter().for_each(|(term, count)| self.push(term, count));
        self.length = old.length;
    }
}
