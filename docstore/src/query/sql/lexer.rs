//! Cuts the text of a query into tokens.

use serde_json::{Number, Value};

use super::error::InvalidQuery;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Kind {
    /// A keyword or a name.
    Word,
    Parameter,
    Symbol,
    /// A number or a string.
    Literal(Value),
    End,
}

#[derive(Clone, Debug)]
pub(super) struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    pub offset: usize,
}

impl Token<'_> {
    pub fn end(&self) -> usize {
        self.offset + self.text.len()
    }
}

/// Each symbol comes before any symbol that is a prefix of it.
const SYMBOLS: [&str; 32] = [
    ">>>", "<<", ">>", "<=", ">=", "<>", "!=", "||", "??", "=", "<", ">", "+", "-", "*", "/", "%",
    "(", ")", "[", "]", "{", "}", ",", ".", ":", "?", "&", "|", "^", "~", ";",
];

fn is_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

fn word_length(text: &str) -> usize {
    text.find(|character| !is_word(character))
        .unwrap_or(text.len())
}

/// The token at or after `offset`.
pub(super) fn token_at(text: &str, mut offset: usize) -> Result<Token<'_>, InvalidQuery> {
    loop {
        let rest = text[offset..].trim_start_matches(|character: char| {
            character.is_whitespace() || character == '\u{feff}'
        });
        offset = text.len() - rest.len();
        if rest.starts_with("--") {
            offset += rest.find('\n').unwrap_or(rest.len());
        } else if let Some(comment) = rest.strip_prefix("/*") {
            let unclosed = || InvalidQuery::at(text, offset, "this comment is never closed");
            offset += comment.find("*/").ok_or_else(unclosed)? + "/**/".len();
        } else {
            break;
        }
    }
    let rest = &text[offset..];
    let starts_number = |text: &str| text.starts_with(|character: char| character.is_ascii_digit());
    let token = match rest.chars().next() {
        None => Ok((Kind::End, 0)),
        Some(quote @ ('"' | '\'')) => string(rest, quote),
        Some('@') => Ok((Kind::Parameter, 1 + word_length(&rest[1..]))),
        Some(_) if starts_number(rest.strip_prefix('.').unwrap_or(rest)) => number(rest),
        Some(character) if is_word(character) => Ok((Kind::Word, word_length(rest))),
        Some(_) if rest.starts_with("==") => Err((0, "write = to compare, not ==".to_owned())),
        Some(_) if rest.starts_with("&&") => Err((0, "write AND, not &&".to_owned())),
        Some(character) => match SYMBOLS.iter().find(|symbol| rest.starts_with(**symbol)) {
            Some(symbol) => Ok((Kind::Symbol, symbol.len())),
            None => Err((0, format!("{character:?} cannot be here"))),
        },
    };
    let (kind, length) =
        token.map_err(|(at, message)| InvalidQuery::at(text, offset + at, message))?;
    Ok(Token {
        kind,
        text: &rest[..length],
        offset,
    })
}

/// A token's kind and length, or else the offset of an error within the token and its message.
type Scanned = Result<(Kind, usize), (usize, String)>;

fn number(text: &str) -> Scanned {
    let mut last = ' ';
    let ends = |character: char| {
        let is_sign = matches!(
            (std::mem::replace(&mut last, character), character),
            ('e' | 'E', '+' | '-')
        );
        !(is_word(character) || character == '.' || is_sign)
    };
    let digits = &text[..text.find(ends).unwrap_or(text.len())];
    let whole = match digits.strip_prefix("0x") {
        Some(hexadecimal) => u64::from_str_radix(hexadecimal, 16),
        None => digits.parse(),
    };
    let number = whole
        .ok()
        .map(Number::from)
        .or_else(|| Number::from_f64(digits.parse().ok()?));
    let malformed = || (0, "this number is malformed or too large".to_owned());
    Ok((
        Kind::Literal(number.ok_or_else(malformed)?.into()),
        digits.len(),
    ))
}

fn string(text: &str, quote: char) -> Scanned {
    let mut value = String::new();
    let mut at = 1;
    while let Some(character) = text[at..].chars().next() {
        let (character, length) = match character {
            '\\' => escape(&text[at..]).ok_or((
                at,
                "this escape is malformed; write a backslash as \\\\".to_owned(),
            ))?,
            _ if character == quote => return Ok((Kind::Literal(value.into()), at + 1)),
            _ => (character, character.len_utf8()),
        };
        value.push(character);
        at += length;
    }
    Err((0, "this string is never closed".to_owned()))
}

fn escape(text: &str) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let digits = text
            .get(at..at + 6)?
            .strip_prefix("\\u")
            .filter(|digits| !digits.starts_with('+'))?;
        u16::from_str_radix(digits, 16).ok()
    };
    let character = match text.chars().nth(1)? {
        'u' => {
            let character = char::decode_utf16([0, 6].into_iter().map_while(unit))
                .next()?
                .ok()?;
            return Some((character, 6 * character.len_utf16()));
        }
        'b' => '\u{8}',
        'f' => '\u{c}',
        'n' => '\n',
        'r' => '\r',
        't' => '\t',
        character @ ('\\' | '/' | '"' | '\'') => character,
        _ => return None,
    };
    Some((character, 2))
}
