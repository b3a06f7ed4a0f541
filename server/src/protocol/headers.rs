//! The headers of a request that mean something here. Any other is ignored.

use std::num::NonZeroUsize;

use http::HeaderMap;
use serde_json::Value;

use super::failure::{Failure, Result};
use super::hash::HashRange;
use super::partition_key::KeyValues;

const PAGE_ROWS_DEFAULT: NonZeroUsize = NonZeroUsize::new(100).unwrap();
/// For a client that leaves the choice to the server.
const PAGE_ROWS_DYNAMIC: NonZeroUsize = NonZeroUsize::new(1000).unwrap();

/// Each of these asks for something that would otherwise silently not happen.
const UNSUPPORTED: [(&str, &str); 2] = [
    ("x-ms-documentdb-pre-trigger-include", "triggers"),
    ("x-ms-documentdb-post-trigger-include", "triggers"),
];

#[derive(Clone, Debug, Default)]
pub struct Headers(pub HeaderMap);

impl Headers {
    /// A header that is repeated is refused, since two readers could each take another of its values.
    pub fn text(&self, name: &str) -> Result<Option<&str>> {
        let mut values = self.0.get_all(name).into_iter();
        let Some(value) = values.next() else {
            return Ok(None);
        };
        match (std::str::from_utf8(value.as_bytes()), values.next()) {
            (Ok(text), None) => Ok(Some(text)),
            (Err(_), _) => Err(Failure::invalid(format_args!(
                "the header {name} is not UTF-8"
            ))),
            _ => Err(Failure::invalid(format_args!(
                "the header {name} is repeated"
            ))),
        }
    }

    /// [`Self::text`], where an empty header is the same as none.
    pub fn given(&self, name: &str) -> Result<Option<&str>> {
        Ok(self.text(name)?.filter(|text| !text.is_empty()))
    }

    pub fn flag(&self, name: &str) -> Result<Option<bool>> {
        self.parsed(name, "true or false", |text| {
            text.to_ascii_lowercase().parse().ok()
        })
    }

    pub fn is_set(&self, name: &str) -> Result<bool> {
        Ok(self.flag(name)? == Some(true))
    }

    pub fn parsed<T>(
        &self,
        name: &str,
        expected: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let malformed = || Failure::invalid(format_args!("the header {name} must be {expected}"));
        self.given(name)?
            .map(|text| parse(text).ok_or_else(malformed))
            .transpose()
    }

    pub fn refuse_unsupported(&self) -> Result<()> {
        for (name, feature) in UNSUPPORTED {
            if self.given(name)?.is_some() {
                return Err(Failure::unsupported(feature));
            }
        }
        let directive = self.given("x-ms-indexing-directive")?.unwrap_or("default");
        match &*directive.to_ascii_lowercase() {
            "default" | "0" => Ok(()),
            _ => Err(Failure::unsupported("indexing directives")),
        }
    }

    pub fn page_rows(&self) -> Result<NonZeroUsize> {
        let parse = |text: &str| match text {
            "-1" => Some(PAGE_ROWS_DYNAMIC),
            _ => text
                .parse::<u32>()
                .ok()
                .and_then(|rows| NonZeroUsize::new(rows as usize)),
        };
        let rows = self.parsed(
            "x-ms-max-item-count",
            "-1 or a positive whole number",
            parse,
        )?;
        Ok(rows.unwrap_or(PAGE_ROWS_DEFAULT))
    }

    pub fn wants_body(&self) -> Result<bool> {
        Ok(self.text("prefer")? != Some("return=minimal"))
    }

    pub fn partition_key(&self) -> Result<Option<KeyValues>> {
        let text = self.given("x-ms-documentdb-partitionkey")?;
        text.map(KeyValues::parse).transpose()
    }

    /// The hashes that the request is limited to, unless that is all of them.
    pub fn hash_range(&self) -> Result<Option<HashRange>> {
        if let Some(id) = self.given("x-ms-documentdb-partitionkeyrangeid")?
            && id.rsplit(',').next() != Some("0")
        {
            return Err(Failure::invalid(
                "a container has one partition key range, whose id is 0",
            ));
        }
        let is_point = self.text("x-ms-read-key-type")? == Some("EffectivePartitionKey");
        let (start, end) = (self.text("x-ms-start-epk")?, self.text("x-ms-end-epk")?);
        HashRange::parse(start, end, is_point)
    }

    /// The `content` of the offer that the request asks for.
    pub fn throughput(&self) -> Result<Option<Value>> {
        let manual = self.parsed("x-ms-offer-throughput", "a whole number", |text| {
            Some(serde_json::json!({"offerThroughput": text.parse::<u32>().ok()?}))
        })?;
        let automatic = self.parsed("x-ms-cosmos-offer-autopilot-settings", "JSON", |text| {
            Some(serde_json::json!({"offerAutopilotSettings": text.parse::<Value>().ok()?}))
        })?;
        match (manual, automatic) {
            (Some(_), Some(_)) => Err(Failure::invalid(
                "throughput cannot be both manual and autoscale",
            )),
            (manual, automatic) => Ok(manual.or(automatic)),
        }
    }
}
