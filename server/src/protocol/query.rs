//! The body of a query, and the tokens between its pages and those of a feed.

use chainleaf_docstore::{ChangeToken, Continuation, Sql};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::failure::{Failure, Result};

/// The asynchronous Python client takes no header of over 8,190 bytes.
pub const CHECKPOINT_BYTES_MAX: usize = 8000;

pub fn parse_json<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    serde_json::from_slice(body)
        .map_err(|error| Failure::invalid(format_args!("the body is malformed: {error:.200}")))
}

pub fn parse_query(body: &[u8]) -> Result<Sql> {
    #[derive(Deserialize)]
    #[serde(expecting = "an object with a query")]
    struct Body {
        query: String,
        parameters: Option<Vec<Parameter>>,
    }
    #[derive(Deserialize)]
    #[serde(expecting = "an object with a name and a value")]
    struct Parameter {
        name: String,
        #[serde(default)]
        value: Value,
    }

    let Body { query, parameters } = parse_json(body)?;
    let pairs = parameters
        .into_iter()
        .flatten()
        .map(|own| (own.name, own.value));
    let (names, values): (Vec<_>, Vec<_>) = pairs.unzip();
    let parameters = Vec::from_iter(names.iter().map(String::as_str).zip(values));
    Ok(Sql::with_parameters(&query, &parameters)?)
}

/// Where the next page of a query starts. It never expires: once its cursor is gone, the query is run again
/// from the checkpoint, or from its start, and `skipped` rows are passed over.
#[derive(Clone, Debug, Default)]
pub struct PageToken {
    /// Identifies the container, the query and its scope.
    pub query: u64,
    pub cursor: u64,
    pub skipped: u64,
    pub checkpoint: Option<Continuation>,
}

impl std::fmt::Display for PageToken {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            formatter,
            "q{:x}.{:x}.{:x}.",
            self.query, self.cursor, self.skipped
        )?;
        self.checkpoint
            .iter()
            .try_for_each(|checkpoint| checkpoint.fmt(formatter))
    }
}

impl PageToken {
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.strip_prefix('q')?.splitn(4, '.');
        let mut number = || u64::from_str_radix(parts.next()?, 16).ok();
        Some(Self {
            query: number()?,
            cursor: number()?,
            skipped: number()?,
            checkpoint: match parts.next()? {
                "" => None,
                checkpoint => Some(checkpoint.parse().ok()?),
            },
        })
    }
}

/// The ETag of a position in a feed. The Python client recognizes one by its being all digits.
pub fn feed_etag(token: ChangeToken) -> String {
    let digits = token
        .to_string()
        .into_bytes()
        .into_iter()
        .map(|byte| format!("{:02}", byte - b' '));
    format!("\"{}\"", String::from_iter(digits))
}

pub fn parse_feed_etag(etag: &str) -> Option<ChangeToken> {
    let character = |pair: &[u8]| {
        let number: u8 = std::str::from_utf8(pair).ok()?.parse().ok()?;
        Some(char::from(number + b' '))
    };
    let pairs = etag.trim_matches('"').as_bytes().chunks(2);
    pairs
        .map(character)
        .collect::<Option<String>>()?
        .parse()
        .ok()
}
