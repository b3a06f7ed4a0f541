//! A position in a keyspace, which can move both ways and jump.

use std::ops::Bound::{Excluded, Included, Unbounded};

use crate::{Entry, Iter, Keyspace, Result, Snapshot};

/// A position between two entries of a keyspace, in a snapshot. It starts before the first entry.
///
/// ```
/// # use chainleaf_bwtree::{Database, KeyspaceOptions};
/// # let folder = tempfile::tempdir()?;
/// # let db = Database::open(folder.path())?;
/// # let users = db.keyspace("users", KeyspaceOptions::new())?;
/// users.put("ada", "London")?;
/// users.put("grace", "New York")?;
/// let mut cursor = users.cursor();
/// cursor.seek("b");
/// assert_eq!(cursor.forward()?.unwrap().key(), b"grace");
/// cursor.seek("b");
/// assert_eq!(cursor.backward()?.unwrap().key(), b"ada");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Cursor {
    snapshot: Snapshot,
    keyspace: Keyspace,
    /// The cursor is before the first key that is at least this. `None` is after the last entry.
    position: Option<Vec<u8>>,
    /// The entries on one side of the position, and whether they are the earlier ones.
    side: Option<(Iter, bool)>,
}

impl Snapshot {
    /// A cursor over `keyspace`.
    pub fn cursor(&self, keyspace: &Keyspace) -> Cursor {
        Cursor {
            snapshot: self.clone(),
            keyspace: keyspace.clone(),
            position: Some(Vec::new()),
            side: None,
        }
    }
}

impl Cursor {
    /// Moves to just before the first key that is at least `key`. An empty key is the start.
    pub fn seek(&mut self, key: impl AsRef<[u8]>) {
        (self.position, self.side) = (Some(key.as_ref().to_vec()), None);
    }

    /// Moves to just after the last entry.
    pub fn seek_to_end(&mut self) {
        (self.position, self.side) = (None, None);
    }

    /// Returns the entry after the cursor, if there is one, and moves past it.
    ///
    /// # Errors
    ///
    /// As for [`Snapshot::get`]. The cursor has then not moved.
    pub fn forward(&mut self) -> Result<Option<Entry>> {
        self.step(false)
    }

    /// Returns the entry before the cursor, if there is one, and moves to just before it.
    ///
    /// # Errors
    ///
    /// As for [`Self::forward`].
    pub fn backward(&mut self) -> Result<Option<Entry>> {
        self.step(true)
    }

    fn step(&mut self, backwards: bool) -> Result<Option<Entry>> {
        let range = match (self.position.as_deref(), backwards) {
            (None, false) => return Ok(None),
            (Some(key), false) => (Included(key), Unbounded),
            (key, true) => (Unbounded, key.map_or(Unbounded, Excluded)),
        };
        let mut entries = match self.side.take() {
            Some((entries, are_earlier)) if are_earlier == backwards => entries,
            _ => self.snapshot.range::<&[u8]>(&self.keyspace, range),
        };
        let entry = if backwards {
            entries.next_back()
        } else {
            entries.next()
        }
        .transpose()?;
        if let Some(entry) = &entry {
            let position = self.position.get_or_insert_default();
            entry.key().clone_into(position);
            position.extend((!backwards).then_some(0));
        }
        self.side = Some((entries, backwards));
        Ok(entry)
    }
}
