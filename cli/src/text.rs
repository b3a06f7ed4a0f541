//! Text that is safe and short enough to show.

use std::borrow::Cow;
use std::io::{self, Write};

/// Prints a message on standard error. A failure to print is ignored.
pub fn message(text: impl std::fmt::Display) {
    let _ = writeln!(io::stderr().lock(), "{}", printable(&text.to_string()));
}

/// Whether `letter` is a control character, or one that changes the text's direction.
fn is_unsafe(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

fn spell_out(text: &str, spell: impl Fn(char) -> String) -> Cow<'_, str> {
    if !text.contains(is_unsafe) {
        return text.into();
    }
    let letter = |letter: char| {
        if is_unsafe(letter) {
            spell(letter)
        } else {
            letter.into()
        }
    };
    text.chars().map(letter).collect()
}

/// `text`, with terminal control characters escaped.
pub fn printable(text: &str) -> Cow<'_, str> {
    spell_out(text, |letter| letter.escape_default().collect())
}

/// Like [`printable`], but with JSON's escapes. Line endings and tabs are kept.
pub fn escaped_as_json(text: &str) -> Cow<'_, str> {
    spell_out(text, |letter| match letter {
        '\n' | '\t' => letter.into(),
        _ => format!("\\u{:04x}", u32::from(letter)),
    })
}

/// The first `length` characters of `text`, and dots if there are more.
pub fn excerpt(text: &str, length: usize) -> Cow<'_, str> {
    match text.char_indices().nth(length) {
        Some((end, _)) => format!("{}...", &text[..end]).into(),
        None => text.into(),
    }
}
