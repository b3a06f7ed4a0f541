//! Descriptions of what damage has made unreadable.

use std::fmt;
use std::path::PathBuf;

use crate::StorageError;
use crate::error::excerpt;

/// A range of keys whose values were in a damaged page.
///
/// A get of such a key fails until the key is put or deleted. A scan across the range fails until the
/// range is deleted with [`Keyspace::delete_range`](crate::Keyspace::delete_range), because nobody
/// knows which keys it had.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The name of the child database that has the keyspace, or `None` if the keyspace is in this
    /// database.
    pub part: Option<String>,
    /// The keyspace's name.
    pub keyspace: String,
    /// The first key of the range.
    pub start: Vec<u8>,
    /// The first key after the range, or `None` if it has no end.
    pub end: Option<Vec<u8>>,
    /// The file that had the page. It may have been removed since.
    pub path: PathBuf,
    /// Where the page started in that file.
    pub offset: u64,
}

impl Damage {
    fn consequence(&self) -> String {
        let (keyspace, start) = (&self.keyspace, excerpt(&self.start));
        let end = self.end.as_deref().map(excerpt);
        let end = end.map_or("on".to_owned(), |end| format!("up to {end}"));
        format!("the keys of keyspace {keyspace:?} from {start} {end} cannot be read")
    }

    /// The same damage, as the parent of the child database `name` reports it.
    pub(crate) fn in_child(self, name: &str) -> Self {
        Self {
            part: Some(name.to_owned()),
            ..self
        }
    }

    pub(crate) fn to_error(&self) -> StorageError {
        StorageError::damaged(self.path.clone(), self.offset, self.consequence())
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_error().fmt(formatter)
    }
}

/// What [`Options::salvage`](crate::Options::salvage) copied, and what it could not.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Salvaged {
    /// The keys that were copied.
    pub keys: u64,
    /// The ranges whose keys were lost, except for those that were written after the damage.
    pub damage: Vec<Damage>,
    /// The damage at which replay of a write-ahead log stopped. The batches from there on were
    /// lost.
    pub log_damage: Vec<StorageError>,
}
