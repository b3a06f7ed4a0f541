//! Finds the keys of a Cosmos DB container's JSON that have no effect here.

use serde_json::Value;

use super::Policy;
use crate::error::excerpt;

/// The system properties with which Cosmos DB identifies a container.
const IDENTITY: [&str; 10] = [
    "id",
    "_rid",
    "_ts",
    "_self",
    "_etag",
    "_docs",
    "_sprocs",
    "_triggers",
    "_udfs",
    "_conflicts",
];

fn is_word(value: &Value, words: &[&str]) -> bool {
    let text = value.as_str().unwrap_or_default();
    words.iter().any(|word| text.eq_ignore_ascii_case(word))
}

struct Ignored(Vec<String>);

impl Ignored {
    /// Records each key of `object` that `is_obeyed` rejects, unless its value is null or an empty
    /// array. `path` is the location of `object`.
    fn check(
        &mut self,
        path: &str,
        object: &Value,
        mut is_obeyed: impl FnMut(&mut Self, &str, &Value) -> bool,
    ) {
        for (key, value) in object.as_object().into_iter().flatten() {
            let asks_nothing = value.is_null() || value.as_array().is_some_and(Vec::is_empty);
            if !asks_nothing && !is_obeyed(self, key, value) {
                self.0.push(format!("{path}{}", excerpt(key)));
            }
        }
    }

    /// [`Self::obeys_indexing`], for a full-text policy.
    fn obeys_full_text(&mut self, path: &str, key: &str, value: &Value) -> bool {
        if key == "fullTextPaths" {
            for (at, item) in value.as_array().into_iter().flatten().enumerate() {
                let path = format!("{path}{key}[{at}].");
                self.check(&path, item, |_, key, _| ["path", "language"].contains(&key));
            }
        }
        ["fullTextPaths", "defaultLanguage"].contains(&key)
    }

    /// Whether `key` of an indexing policy at `path` is obeyed. It also checks what is within `value`.
    fn obeys_indexing(&mut self, path: &str, key: &str, value: &Value) -> bool {
        let items = value.as_array().into_iter().flatten().enumerate();
        let items = items.map(|(at, item)| (format!("{path}{key}[{at}]."), item));
        match key {
            "indexingMode" => return is_word(value, &["consistent", "none"]),
            "automatic" => return *value == true,
            "includedPaths" | "excludedPaths" | "fullTextIndexes" => {
                items.for_each(|(path, rule)| self.check(&path, rule, |_, key, _| key == "path"))
            }
            "vectorIndexes" => items.for_each(|(path, index)| {
                let has_codes = !is_word(&index["type"], &["flat"]);
                self.check(&path, index, |_, key, _| match key {
                    "quantizerType" => has_codes,
                    "quantizationByteSize" => {
                        has_codes && !is_word(&index["quantizerType"], &["spherical"])
                    }
                    "indexingSearchListSize" => is_word(&index["type"], &["diskANN"]),
                    _ => true,
                });
            }),
            _ => return false,
        }
        true
    }
}

impl Policy {
    /// The keys in `json` that [`Self::from_json`] accepts and that have no effect, because they are
    /// unknown or not supported.
    ///
    /// ```
    /// # use chainleaf_docstore::{Policy, serde_json::json};
    /// let container = json!({"partitionKey": {"paths": ["/tenant"]}, "analyticalStorageTtl": 60});
    /// assert_eq!(Policy::ignored_keys(&container), ["analyticalStorageTtl"]);
    /// ```
    pub fn ignored_keys(json: &Value) -> Vec<String> {
        let lists = |part, key| json.get(part).unwrap_or(json)[key].get(0).is_some();
        // A default language applies only to the paths that are listed.
        let has_text_paths =
            lists("fullTextPolicy", "fullTextPaths") || lists("indexingPolicy", "fullTextIndexes");
        let mut ignored = Ignored(Vec::new());
        ignored.check("", json, |ignored, key, value| {
            let path = &format!("{key}.");
            match key {
                "vectorEmbeddingPolicy" => {
                    ignored.check(path, value, |_, key, _| key == "vectorEmbeddings")
                }
                "indexingPolicy" => ignored.check(path, value, |ignored, key, value| {
                    ignored.obeys_indexing(path, key, value)
                }),
                "fullTextPolicy" if has_text_paths => {
                    ignored.check(path, value, |ignored, key, value| {
                        ignored.obeys_full_text(path, key, value)
                    })
                }
                "partitionKey" => ignored.check(path, value, |_, key, value| {
                    ["paths", "version"].contains(&key)
                        || key == "kind" && is_word(value, &["Hash", "MultiHash"])
                }),
                "uniqueKeyPolicy" => ignored.check(path, value, |_, key, _| key == "uniqueKeys"),
                "changeFeedPolicy" => {
                    ignored.check(path, value, |_, key, _| key == "retentionDuration")
                }
                "defaultTtl" => return true,
                "vectorEmbeddings" => return json.get("vectorEmbeddingPolicy").is_none(),
                _ => {
                    return IDENTITY.contains(&key)
                        || has_text_paths
                            && json.get("fullTextPolicy").is_none()
                            && ignored.obeys_full_text("", key, value)
                        || json.get("indexingPolicy").is_none()
                            && ignored.obeys_indexing("", key, value);
                }
            }
            value.is_object()
        });
        ignored.0
    }
}
