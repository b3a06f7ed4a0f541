//! Numbers and vectors as programs and people write them.

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use serde_json::Value;

use super::matrix::Number;
use crate::text::excerpt;

/// With `decimal_comma` a point could only be between thousands, which is not guessed at.
pub fn number(text: &str, decimal_comma: bool) -> Option<f64> {
    let text = text.trim();
    match decimal_comma {
        true if text.contains('.') => None,
        _ if let Ok(number) = text.parse() => Some(number),
        true => text.replace(',', ".").replace('\u{2212}', "-").parse().ok(),
        false => text.replace('\u{2212}', "-").parse().ok(),
    }
}

/// An id as it was typed, but for the whole numbers that numpy's `savetxt` writes as `1.7e+01`.
pub fn id(text: &str) -> String {
    let is_savetxt = text.contains('.') && text.contains("e+");
    number(text, false)
        .filter(|number| is_savetxt && number.fract() == 0.0 && number.abs() < 2_f64.powi(53))
        .map_or_else(|| text.to_owned(), |whole| whole.to_string())
}

/// With either decimal sign.
pub fn is_number(text: &str) -> bool {
    [false, true]
        .iter()
        .any(|&comma| number(text, comma).is_some())
}

/// What is within the brackets of a list, or of numpy's `array([...])`, and whether they are closed.
fn bracketed(text: &str) -> Option<(&str, bool)> {
    let call = ["array(", "tensor(", "ARRAY"]
        .iter()
        .find_map(|name| text.strip_prefix(name));
    let text = call.map_or(text, |call| {
        call.rfind(']').map_or(call, |end| &call[..=end])
    });
    let (inside, closing) = [("[[", "]]"), ("[", "]"), ("{", "}"), ("(", ")")]
        .iter()
        .find_map(|(opening, closing)| Some((text.strip_prefix(opening)?, closing)))?;
    Some(
        inside
            .strip_suffix(closing)
            .map_or((inside, false), |inside| (inside, true)),
    )
}

fn is_gap(letter: char) -> bool {
    letter.is_whitespace() || letter == ';' || letter == '|'
}

/// numpy prints a number of a list as `np.float32(0.5)`.
fn bare(word: &str) -> &str {
    let within = || word.strip_prefix("np.")?.strip_suffix(')')?.split_once('(');
    within().map_or(word, |(_, number)| number)
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter| letter == ',' || is_gap(letter))
        .filter(|word| !word.is_empty())
        .map(bare)
}

/// Whether `text` is meant as a vector, though it may be a faulty one. A few whole numbers with no
/// brackets are more likely a date or a telephone's.
pub fn looks_like_vector(text: &str) -> bool {
    const TRIED_WORDS: usize = 8;
    let (text, is_number) = (text.trim(), |word: &&str| number(word, false).is_some());
    match bracketed(text) {
        // Accountants write a negative number in parentheses.
        Some((inside, _)) if text.starts_with('(') && words(inside).nth(1).is_none() => false,
        Some((inside, _)) => {
            words(inside).next().is_some_and(|word| is_number(&word))
                && words(inside)
                    .take(3)
                    .all(|word| is_number(&word) || word == "...")
        }
        None => {
            let first: Vec<_> = words(text).take(TRIED_WORDS).collect();
            first.len() >= 2
                && first.iter().all(is_number)
                && (first.len() == TRIED_WORDS || first.iter().all(|word| word.contains('.')))
        }
    }
}

pub fn vector(text: &str) -> Result<Vec<f64>> {
    let text = text.trim();
    ensure!(
        !text.contains("...") && !text.contains('\u{2026}'),
        "the vector is cut short with ...; save it whole, as with numpy's tolist()"
    );
    let (inside, is_closed) = bracketed(text).unwrap_or((text, true));
    ensure!(
        is_closed,
        "the vector is cut short: its bracket is never closed"
    );
    let groups: Vec<&str> = inside
        .split(is_gap)
        .filter(|group| !group.is_empty())
        .collect();
    let commas_within = |group: &&str| group.trim_matches(',').matches(',').count();
    let may_be_decimal = groups.len() > 1
        && !inside.contains('.')
        && groups.iter().map(commas_within).max() == Some(1);
    let decimal_comma = may_be_decimal
        && groups
            .iter()
            .all(|group| !group.starts_with(',') && !group.ends_with(','));
    if may_be_decimal && !decimal_comma {
        bail!(
            "the vector has commas both in its numbers and between them; write 0.5, or put semicolons between"
        );
    }
    let has_hole = inside
        .split(',')
        .rev()
        .skip(1)
        .any(|part| part.trim().is_empty());
    ensure!(
        !has_hole,
        "the vector has an empty place between its commas"
    );
    let parse = |(at, word): (usize, &str)| {
        number(word, decimal_comma).with_context(|| {
            format!(
                "component {at} of the vector is {:?}, not a number",
                excerpt(word, 30)
            )
        })
    };
    match decimal_comma {
        true => groups.into_iter().enumerate().map(parse).collect(),
        false => words(inside).enumerate().map(parse).collect(),
    }
}

pub fn component(value: &Value) -> Result<f64> {
    match value {
        Value::Null => bail!("is empty, null or NaN"),
        Value::Object(_) if let Some(plain) = super::json::mongo::plain(value) => component(&plain),
        Value::String(text) if let Some(number) = number(text, false) => Ok(number),
        Value::String(text) if number(text, true).is_some() => bail!(
            "is {:?}; pass --decimal-comma if that is a number",
            excerpt(text, 30)
        ),
        other => other
            .as_f64()
            .with_context(|| format!("is {}, not a number", excerpt(&other.to_string(), 30))),
    }
}

/// The bytes that `text` has in base64, unless it could be a number.
pub fn base64_bytes(text: &str) -> Option<Vec<u8>> {
    let bytes = base64::prelude::BASE64_STANDARD.decode(text).ok();
    bytes.filter(|_| number(text, false).is_none())
}

/// The 32-bit floats that `text` has in base64, if their sizes are those of an embedding's. Bytes of most
/// other kinds, read as floats, are absurdly large or small.
pub fn embedding_in_base64(text: &str) -> Option<Vec<f64>> {
    let bytes =
        base64_bytes(text).filter(|bytes| bytes.len() >= 8 && bytes.len().is_multiple_of(4))?;
    let floats = Number::F32.decode(&bytes);
    let sizes = || {
        floats
            .iter()
            .map(|float| float.abs())
            .filter(|&size| size != 0.0)
    };
    let is_plausible = sizes().all(|size| (1e-38..1e6).contains(&size))
        && 4 * sizes().filter(|&size| size < 1e-6).count() <= sizes().count()
        // The low half of a short 64-bit float is zero.
        && (floats.len() < 8 || floats.iter().step_by(2).any(|&float| float != 0.0) || sizes().next().is_none())
        && (sizes().any(|size| size > 1e-2) || sizes().next().is_none());
    is_plausible.then_some(floats)
}

fn vector_in_base64(text: &str, bytes: &[u8], number: Option<Number>) -> Result<Vec<f64>> {
    let Some(number) = number else {
        return embedding_in_base64(text).with_context(|| {
            format!(
                "{:?} is not a vector, or is base64 of other numbers than float32; see --base64",
                excerpt(text, 30)
            )
        });
    };
    ensure!(
        bytes.len().is_multiple_of(number.bytes()),
        "the base64 has {} bytes, and each number takes {}",
        bytes.len(),
        number.bytes()
    );
    Ok(number.decode(bytes))
}

/// The vector in an array, or in a string. `None` for one that is null or blank.
pub fn vector_in(value: &Value, base64: Option<Number>) -> Result<Option<Vec<f64>>> {
    match value {
        Value::Null => Ok(None),
        Value::String(text) if text.trim().is_empty() => Ok(None),
        Value::String(text) if let Some(bytes) = base64_bytes(text) => {
            vector_in_base64(text, &bytes, base64).map(Some)
        }
        Value::String(text) => vector(text).map(Some),
        Value::Object(_) if let Some(plain) = super::json::mongo::plain(value) => {
            vector_in(&plain, base64)
        }
        // A model's answer for one text is a matrix of one row.
        Value::Array(items) if let [row @ Value::Array(_)] = &items[..] => vector_in(row, base64),
        Value::Array(items) => {
            let parse = |(at, item)| {
                component(item)
                    .map_err(|cause| anyhow::anyhow!("component {at} of the vector {cause}"))
            };
            items
                .iter()
                .enumerate()
                .map(parse)
                .collect::<Result<_>>()
                .map(Some)
        }
        other => bail!(
            "{} is not an array of numbers",
            excerpt(&other.to_string(), 30)
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vector_is_read_as_any_program_prints_it() {
        for text in [
            "[0.5, -2.0, 3e2]",
            "[ 5.0e-01 -2.\n  300. ]",
            "{0.5,-2,300}",
            "(0.5, \u{2212}2, 300,)",
            "[[0.5 -2 300]]",
            "array([0.5, -2., 300.], dtype=float32)",
            "[np.float32(0.5), np.float32(-2.0), np.float32(300.0)]",
            "[0,5; -2; 300]",
            "0.5 -2.0 300.0",
        ] {
            assert!(looks_like_vector(text), "{text}");
            assert_eq!(vector(text).unwrap(), [0.5, -2.0, 300.0], "{text}");
        }
    }

    #[test]
    fn a_doubtful_vector_is_refused() {
        for (text, cause) in [
            ("[1 2 ... 9]", "cut short with"),
            ("[1, 2", "never closed"),
            ("[0,5, 0,25]", "commas both"),
            ("[1,,2]", "empty place"),
            ("[[1, 2], [3, 4]]", "not a number"),
        ] {
            assert!(
                vector(text).unwrap_err().to_string().contains(cause),
                "{text}"
            );
        }
        assert!(
            ![
                "555 123 4567",
                "1,234",
                "(2020) A title",
                "[]",
                "0.5",
                "(1.5)"
            ]
            .into_iter()
            .any(looks_like_vector)
        );
    }
}
