//! A document together with what the store knows of its last write.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Version;

/// The property that is the time of a document's last write, in seconds since 1970.
pub(crate) const TIMESTAMP: &str = "_ts";
/// The property that is a document's version, in quotes.
pub(crate) const ETAG: &str = "_etag";

/// What the store records of a document, besides its body.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// Its place in the order of insertion, which no other document of the collection has.
    pub ordinal: u64,
    /// The version of its last write.
    pub version: Version,
    /// The time of that write in milliseconds since 1970, if it is known and was asked for.
    pub written_ms: Option<u64>,
}

impl Stamp {
    /// In a filter, this property is the id under which a document is stored, whatever its body says.
    /// It is not indexed.
    pub const STORED_ID: &str = "\0id";

    /// The properties that [`Self::apply`] sets, besides `id`.
    pub const PROPERTIES: [&str; 5] = ["_rid", "_self", ETAG, "_attachments", TIMESTAMP];

    /// The version in quotes, as HTTP has it.
    pub fn etag(&self) -> String {
        format!("\"{}\"", self.version.0)
    }

    /// Sets Cosmos DB's system properties in `body`. `_self` is `link` followed by the id.
    pub fn apply(&self, id: &str, body: &mut Value, link: &str) {
        let Value::Object(properties) = body else {
            return;
        };
        let values: [Value; 5] = [
            format!("{:024x}", self.ordinal).into(),
            format!("{link}{id}").into(),
            self.etag().into(),
            "attachments/".into(),
            (self.written_ms.unwrap_or(0) / 1000).into(),
        ];
        properties.insert("id".to_owned(), id.into());
        properties.extend(Self::PROPERTIES.map(str::to_owned).into_iter().zip(values));
    }
}

/// A stored document.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Item {
    /// Its JSON.
    #[serde(with = "crate::json_text")]
    pub body: Value,
    /// Its last write.
    pub stamp: Stamp,
}

/// What a read gives of a document, besides its record.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Extras {
    /// Its indexed vectors. Without them, the body lacks their paths.
    pub vectors: bool,
    /// [`Stamp::written_ms`].
    pub time: bool,
}

impl Extras {
    /// Everything.
    pub const ALL: Self = Self {
        vectors: true,
        time: true,
    };
}
