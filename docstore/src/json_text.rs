//! Serializes a field as JSON text, because postcard's encoding is not self-describing. In a
//! human-readable format, the field is serialized as it is. The change feed stores partition keys in this form.

use serde::de::{DeserializeOwned, Error as _};
use serde::ser::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub fn serialize<S: Serializer>(value: &impl Serialize, out: S) -> Result<S::Ok, S::Error> {
    if out.is_human_readable() {
        return value.serialize(out);
    }
    out.serialize_str(&serde_json::to_string(value).map_err(S::Error::custom)?)
}

pub fn deserialize<'a, D: Deserializer<'a>, T: DeserializeOwned>(from: D) -> Result<T, D::Error> {
    if from.is_human_readable() {
        return T::deserialize(from);
    }
    let text = String::deserialize(from)?;
    let mut parser = serde_json::Deserializer::from_str(&text);
    // A row can be deeper than the default allows. The sender has bounded it.
    parser.disable_recursion_limit();
    T::deserialize(&mut parser).map_err(D::Error::custom)
}
