//! Text that is safe and short enough to show.

use std::borrow::Cow;
use std::io::{self, Write};

use serde_json::Value;

/// A message is not worth failing for.
pub fn message(text: impl std::fmt::Display) {
    let _ = writeln!(io::stderr().lock(), "{}", printable(&text.to_string()));
}

/// Control characters, and those that turn the direction of the text around.
fn is_unsafe(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

/// `text`, with the characters that a terminal would act on spelled out.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(is_unsafe) {
        return text.into();
    }
    let spell = |letter: char| {
        if is_unsafe(letter) {
            letter.escape_default().collect()
        } else {
            String::from(letter)
        }
    };
    text.chars().map(spell).collect()
}

/// The first `length` characters of `text`, and dots if there are more.
pub fn excerpt(text: &str, length: usize) -> Cow<'_, str> {
    match text.char_indices().nth(length) {
        Some((end, _)) => format!("{}...", &text[..end]).into(),
        None => text.into(),
    }
}

/// An `f32` in JSON, with no more digits than it has.
pub fn number(value: f32) -> Value {
    value
        .to_string()
        .parse::<f64>()
        .map_or(Value::Null, Value::from)
}
