//! Finds where a file's documents have their ids.

use anyhow::{Result, bail};
use serde_json::Value;

use super::Input;
use super::names::{is_id_name, pointer_to};
use super::notes::list;

/// The names of the properties of the first document.
pub(super) fn property_names<'a>(sample: &[&'a Value]) -> impl Iterator<Item = &'a String> {
    let first = sample.first().and_then(|first| first.as_object());
    first.into_iter().flat_map(|first| first.keys())
}

/// `wanted`, or the property that differs from it only by letter case, if the documents have it.
pub fn spelled(sample: &[&Value], wanted: &str) -> Option<String> {
    if sample
        .iter()
        .any(|document| document.pointer(wanted).is_some())
    {
        return Some(wanted.to_owned());
    }
    let mut paths = property_names(sample).map(|name| pointer_to(name));
    paths.find(|path| path.to_lowercase() == wanted.to_lowercase())
}

/// The one property that is named as an id would be, such as `_id` or `HotelId`.
pub fn guess(input: &Input) -> Result<Option<String>> {
    let sample = input.sample();
    if let Some(path) = spelled(&sample, "/_id") {
        return Ok(Some(path));
    }
    let named = property_names(&sample).filter(|name| is_id_name(name));
    match &Vec::from_iter(named.map(|name| pointer_to(name)))[..] {
        [] => Ok(None),
        [only] => Ok(Some(only.clone())),
        several => bail!(
            "{}: the id may be at {}; pass --id-path with one of them, or --no-ids",
            input.name,
            list(several)
        ),
    }
}
