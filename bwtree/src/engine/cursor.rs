//! An owned range of keys that shrinks from either end.

use crate::page::{KeyRange, OwnedRange, Seek};

/// The part of a range that a scan has yet to read.
pub(crate) type Cursor = OwnedRange;

impl From<KeyRange<'_>> for Cursor {
    fn from(range: KeyRange<'_>) -> Self {
        range.to_owned()
    }
}

impl Cursor {
    /// The front of the range, or its back. The range must not be empty.
    pub fn edge(&self, backwards: bool) -> Seek<'_> {
        match &self.high {
            _ if !backwards => Seek::At(&self.low),
            Some(high) => Seek::Before(high),
            None => Seek::End,
        }
    }

    /// Makes the range empty.
    pub fn exhaust(&mut self) {
        self.high = Some(Vec::new());
    }

    /// Takes `passed` off the front of the range, or off the back.
    pub fn pass(&mut self, passed: KeyRange<'_>, backwards: bool) {
        match passed.high {
            _ if backwards => self.high = Some(passed.low.to_vec()),
            Some(high) => high.clone_into(&mut self.low),
            None => self.exhaust(),
        }
    }

    /// Takes everything up to and including `key` off the front of the range, or off the back.
    pub fn pass_key(&mut self, key: &[u8], backwards: bool) {
        if backwards {
            key.clone_into(self.high.get_or_insert_default());
        } else {
            key.clone_into(&mut self.low);
            self.low.push(0);
        }
    }
}
