//! Cosmos DB's hash of a partition key, the *effective partition key*, in its version 2.
//!
//! Clients name a prefix of a hierarchical key, and the key of a change feed, only by a range of these
//! hashes. The store routes by a hash of its own, so this one can only filter.

use serde_json::Value;

use super::failure::{Failure, Result};

/// Greater than every hash.
const END: &str = "FF";

/// The 32 hexadecimal digits of one level. `None` is a missing value. The hash of a key joins its levels'.
pub fn of_level(value: Option<&Value>) -> String {
    let bytes = match value {
        Some(Value::Null) => vec![1],
        Some(&Value::Bool(truth)) => vec![2 + u8::from(truth)],
        Some(Value::Number(number)) => {
            [&[5], &number.as_f64().unwrap_or_default().to_le_bytes()[..]].concat()
        }
        Some(Value::String(text)) => [&[8], text.as_bytes(), &[0xFF]].concat(),
        _ => vec![0],
    };
    let hash = murmur3::murmur3_x64_128(&mut &bytes[..], 0).expect("a slice can be read");
    format!("{:032X}", hash << 2 >> 2)
}

/// The hashes from `start` up to `end`, which compare as text.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HashRange {
    start: String,
    end: String,
}

/// How many of the keys that start with some levels are in a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overlap {
    None,
    Some,
    All,
}

impl HashRange {
    /// Returns `None` for all hashes. A range whose ends are equal is that one hash.
    pub fn parse(start: Option<&str>, end: Option<&str>, is_point: bool) -> Result<Option<Self>> {
        let start = start.unwrap_or_default().to_ascii_uppercase();
        let default_end = if is_point { &start } else { END };
        let mut end = end.unwrap_or(default_end).to_ascii_uppercase();
        if !(start.bytes().chain(end.bytes())).all(|digit| digit.is_ascii_hexdigit()) || start > end
        {
            return Err(Failure::invalid(
                "x-ms-start-epk and x-ms-end-epk must be hexadecimal, and in order",
            ));
        }
        if start == end && !start.is_empty() {
            end += END;
        }
        Ok((!start.is_empty() || *end < *END).then_some(Self { start, end }))
    }

    pub fn contains(&self, hash: &str) -> bool {
        *self.start <= *hash && *hash < *self.end
    }

    /// `prefix` is the hash of some levels of a key, or with `is_whole` of all.
    pub fn overlap(&self, prefix: &str, is_whole: bool) -> Overlap {
        let beyond = format!("{prefix}{END}");
        match (self.contains(prefix), is_whole) {
            (true, _) if is_whole || beyond <= self.end => Overlap::All,
            (_, false) if *prefix < *self.end && self.start < beyond => Overlap::Some,
            _ => Overlap::None,
        }
    }

    /// Whether it has the keys that start with `prefix`, and can have no other.
    pub fn is_only(&self, prefix: &str) -> bool {
        let number =
            |hash: &str| u128::from_str_radix(hash.get(hash.len().checked_sub(32)?..)?, 16).ok();
        let is_successor = self.end.len() == prefix.len()
            && self
                .end
                .starts_with(&prefix[..prefix.len().saturating_sub(32)])
            && number(prefix).is_some_and(|own| number(&self.end) == own.checked_add(1));
        self.start == prefix && (self.end == format!("{prefix}{END}") || is_successor)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_range_has_the_keys_that_a_client_means_by_it() {
        let x = of_level(Some(&json!("x")));
        assert_eq!(x, "11E3F358618BE9AA5BAFF4C7C74F0716");
        let range = |end: &str| {
            HashRange::parse(Some(&x), Some(end), false)
                .unwrap()
                .unwrap()
        };
        for end in [&x, &format!("{x}FF"), "11e3f358618be9aa5baff4c7c74f0717"] {
            assert!(range(end).is_only(&x));
            assert_eq!(range(end).overlap(&x, false), Overlap::All);
            assert_eq!(range(end).overlap(&of_level(None), false), Overlap::None);
        }
        assert!(!range("20").is_only(&x));
        assert_eq!(range(&format!("{x}20")).overlap(&x, false), Overlap::Some);
        assert_eq!(HashRange::parse(Some(""), Some("FF"), false).unwrap(), None);
        assert!(HashRange::parse(Some("20"), Some("10"), false).is_err());
    }
}
