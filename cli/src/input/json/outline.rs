//! The structure of a JSON value of any size, in little memory.

use std::hash::{DefaultHasher, Hash, Hasher};

use anyhow::Result;

use super::scanner::Scanner;
use crate::input::marker;

/// How many properties of an object are outlined, on each level. Of an array, only the first element is.
const PROPERTIES_MAX: [usize; 6] = [256, 12, 8, 4, 2, 0];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Object,
    Array,
    Number,
    Text,
    Other,
}

#[derive(Debug)]
pub(super) struct Outline {
    pub kind: Kind,
    /// Where its text is.
    pub start: u64,
    pub bytes: u64,
    /// How many properties or elements it has.
    pub len: u64,
    /// A hash of the names of all its properties, in order.
    pub names_hash: u64,
    /// It has an `id`, an `_id`, or the mark of an export.
    pub has_id: bool,
    pub children: Vec<(String, Outline)>,
}

impl Outline {
    /// Passes the next value.
    pub fn of(scanner: &mut Scanner) -> Result<Self> {
        Self::on_level(scanner, 0)
    }

    fn on_level(scanner: &mut Scanner, level: usize) -> Result<Self> {
        let kind = match scanner.peek()? {
            Some(b'{') => Kind::Object,
            Some(b'[') => Kind::Array,
            Some(b'"') => Kind::Text,
            Some(b'-' | b'0'..=b'9') => Kind::Number,
            _ => Kind::Other,
        };
        let mut outline = Self {
            kind,
            start: scanner.offset,
            bytes: 0,
            len: 0,
            names_hash: 0,
            has_id: false,
            children: Vec::new(),
        };
        if level < PROPERTIES_MAX.len()
            && let Some(mut container) = scanner.enter()?
        {
            let children_max = if container.is_object() {
                PROPERTIES_MAX[level]
            } else {
                1
            };
            let mut hasher = DefaultHasher::new();
            while let Some(name) = scanner.next_in(&mut container)? {
                outline.len += 1;
                name.hash(&mut hasher);
                let is_id = ["id", "_id", marker::SHORT]
                    .iter()
                    .any(|id| name.eq_ignore_ascii_case(id))
                    || marker::is_long(&name);
                outline.has_id |= is_id && !matches!(scanner.peek()?, Some(b'[' | b'{'));
                if outline.children.len() < children_max {
                    let child = Self::on_level(scanner, level + 1)?;
                    outline.has_id |= is_id && child.child("$oid").is_some();
                    outline.children.push((name, child));
                } else {
                    scanner.skip_value()?;
                }
            }
            outline.names_hash = hasher.finish();
        } else {
            scanner.skip_value()?;
        }
        outline.bytes = scanner.offset - outline.start;
        Ok(outline)
    }

    pub fn child(&self, name: &str) -> Option<&Self> {
        let mut children = self.children.iter();
        children.find_map(|(own, child)| (own == name).then_some(child))
    }

    pub fn is_array_of(&self, test: impl Fn(&Self) -> bool) -> bool {
        self.kind == Kind::Array && self.children.iter().any(|(_, first)| test(first))
    }

    pub fn is_object_of(&self, test: impl Fn(&Self) -> bool) -> bool {
        self.kind == Kind::Object
            && self.len > 0
            && self.children.iter().all(|(_, child)| test(child))
    }

    pub fn is_vector(&self) -> bool {
        self.is_array_of(|first| first.kind == Kind::Number)
    }

    /// Whether it is an object that has a vector, at any depth of objects.
    pub fn has_vector(&self) -> bool {
        let is_or_has = |(name, child): &(String, Self)| {
            child.is_vector()
                || child.has_vector()
                || child.kind == Kind::Text && name == "embedding"
        };
        self.kind == Kind::Object && self.children.iter().any(is_or_has)
    }
}
