//! Goes between a container's JSON and a collection's policy.

use chainleaf_docstore::{Collection, IndexKind, Policy, Quantizer, TimeToLive, VectorIndex};
use serde_json::{Map, Value, json};

use crate::protocol::failure::{Failure, Result};

/// Cosmos DB adds this to every container. Here `_etag` is never indexed.
const ETAG_PATH: &str = "/\"_etag\"/?";
const TOO_LONG_BYTES: usize = 256 << 10;

/// A container's definition, as it is echoed to clients and as the store takes it.
pub struct Definition {
    pub json: Value,
    /// It has neither `default_ttl` nor the change feed, which can be changed later.
    pub policy: Policy,
    pub default_ttl: Option<TimeToLive>,
    /// The version of the partition key, if the client has given one.
    pub key_version: Option<u64>,
}

/// Settings are stored within other JSON, which must stay shallow enough to be read back.
pub fn check_depth(json: &Value) -> Result<()> {
    fn depth(json: &Value) -> usize {
        match json {
            Value::Array(all) => 1 + all.iter().map(depth).max().unwrap_or(0),
            Value::Object(all) => 1 + all.values().map(depth).max().unwrap_or(0),
            _ => 0,
        }
    }
    match depth(json) <= 32 {
        true => Ok(()),
        false => Err(Failure::invalid(
            "settings can be nested at most 32 levels deep",
        )),
    }
}

/// Checks the settings that the store's policy does not read.
fn check_types(json: &Value) -> Result<()> {
    let is_list_of_lists = |value: &Value| {
        let is_paths = |list: &Value| list[0]["path"].is_string();
        value.as_array().is_some_and(|all| all.iter().all(is_paths))
    };
    type Rule<'a> = (&'a str, &'a str, &'a dyn Fn(&Value) -> bool);
    let rules: [Rule<'_>; 6] = [
        ("/partitionKey/version", "1 or 2", &|own| {
            own == 1 || own == 2
        }),
        ("/changeFeedPolicy", "an object", &Value::is_object),
        (
            "/changeFeedPolicy/retentionDuration",
            "a whole number",
            &Value::is_u64,
        ),
        ("/geospatialConfig", "an object", &Value::is_object),
        (
            "/indexingPolicy/indexingMode",
            "a string",
            &Value::is_string,
        ),
        (
            "/indexingPolicy/compositeIndexes",
            "a list of lists of paths",
            &is_list_of_lists,
        ),
    ];
    for (path, wanted, is_valid) in rules {
        if json
            .pointer(path)
            .is_some_and(|own| !own.is_null() && !is_valid(own))
        {
            return Err(Failure::invalid(format_args!("{path} must be {wanted}")));
        }
    }
    Ok(())
}

fn object<'a>(parent: &'a mut Value, name: &str) -> Result<&'a mut Map<String, Value>> {
    let place = &mut parent[name];
    if place.is_null() {
        *place = json!({});
    }
    (place.as_object_mut())
        .ok_or_else(|| Failure::invalid(format_args!("{name} must be an object")))
}

/// Sets what Cosmos DB would where the client has said nothing.
fn fill_defaults(json: &mut Value) -> Result<()> {
    let key = object(json, "partitionKey")?;
    let levels = key
        .get("paths")
        .and_then(Value::as_array)
        .map_or(0, Vec::len);
    let kind = key
        .entry("kind")
        .or_insert(json!(if levels > 1 { "MultiHash" } else { "Hash" }));
    if levels == 0 || levels > 1 && *kind != "MultiHash" {
        return Err(Failure::invalid(
            "partitionKey must have one path, or up to three and the kind MultiHash",
        ));
    }
    if key.get("version").is_none_or(Value::is_null) {
        key.insert("version".to_owned(), 2.into());
    }

    let indexing = object(json, "indexingPolicy")?;
    let mode = indexing
        .entry("indexingMode")
        .or_insert("consistent".into());
    *mode = mode.as_str().map(str::to_lowercase).into();
    let is_indexed = *mode != "none";
    indexing.entry("automatic").or_insert(is_indexed.into());
    let mut paths = |name: &str| {
        let given = indexing.shift_remove(name).filter(|given| !given.is_null());
        let Value::Array(rules) = given.unwrap_or(json!([])) else {
            return Err(Failure::invalid(format_args!("{name} must be an array")));
        };
        // Cosmos DB too has long ignored the kinds and precisions that a rule can have.
        let path = |rule: &Value| {
            if rule["path"] == "/" {
                "/*".into()
            } else {
                rule["path"].clone()
            }
        };
        Ok(Vec::from_iter(
            rules.iter().map(|rule| json!({"path": path(rule)})),
        ))
    };
    let (mut included, mut excluded) = (paths("includedPaths")?, paths("excludedPaths")?);
    let (all, etag) = (json!({"path": "/*"}), json!({"path": ETAG_PATH}));
    if is_indexed && included.is_empty() && !excluded.contains(&all) {
        included.push(all);
    }
    if is_indexed && !excluded.contains(&etag) {
        excluded.push(etag);
    }
    indexing.insert("includedPaths".to_owned(), included.into());
    indexing.insert("excludedPaths".to_owned(), excluded.into());
    Ok(())
}

/// Removes the settings that hold here with no action.
fn remove_satisfied(json: &mut Value) {
    let indexing = &mut json["indexingPolicy"];
    if let Some(excluded) = indexing["excludedPaths"].as_array_mut() {
        excluded.retain(|rule| rule["path"] != ETAG_PATH);
    }
    if indexing["indexingMode"] == "none" && indexing["automatic"] == false {
        indexing["automatic"] = Value::Null;
    }
    // Cosmos DB needs these to sort by several properties. Here every such sort works.
    indexing["compositeIndexes"] = Value::Null;
    // With one writer there are no conflicts, and the last write wins.
    if json["conflictResolutionPolicy"]["mode"] == "LastWriterWins" {
        json["conflictResolutionPolicy"] = Value::Null;
    }
    // These apply to spatial functions, which are refused, and to text paths, of which there are none.
    json["geospatialConfig"] = Value::Null;
    let text_paths = [
        &json["fullTextPolicy"]["fullTextPaths"],
        &json["indexingPolicy"]["fullTextIndexes"],
    ];
    let is_known = |name: &String| name == "fullTextPaths" || name == "defaultLanguage";
    let policy = json["fullTextPolicy"].as_object();
    if text_paths.iter().all(|paths| paths.get(0).is_none())
        && policy.is_some_and(|policy| policy.keys().all(is_known))
    {
        json["fullTextPolicy"] = Value::Null;
    }
}

impl Definition {
    pub fn parse(mut json: Value) -> Result<Self> {
        if json.to_string().len() > TOO_LONG_BYTES {
            return Err(Failure::invalid(
                "a container's definition can have at most 256 KiB",
            ));
        }
        if let Value::Object(properties) = &mut json {
            properties.retain(|name, value| {
                !(name.starts_with('_') || name == "id" || name == "statistics" || value.is_null())
            });
        }
        check_depth(&json)?;
        check_types(&json)?;
        let key_version = json["partitionKey"]["version"].as_u64();
        fill_defaults(&mut json)?;
        let mut obeyed = json.clone();
        remove_satisfied(&mut obeyed);
        if obeyed["changeFeedPolicy"].take()["retentionDuration"].as_u64() > Some(0) {
            return Err(Failure::unsupported(
                "changeFeedPolicy, which is for all versions and deletes",
            ));
        }
        if let ignored @ [_, ..] = &Policy::ignored_keys(&obeyed)[..] {
            let names = ignored[..ignored.len().min(8)].join(", ");
            return Err(Failure::unsupported(format_args!(
                "these settings of a container: {names}"
            )));
        }
        let default_ttl = Policy::from_json(&obeyed)?.default_time_to_live();
        obeyed["defaultTtl"] = Value::Null;
        Ok(Self {
            json,
            policy: Policy::from_json(&obeyed)?,
            default_ttl,
            key_version,
        })
    }
}

/// A JSON pointer as Cosmos DB writes a path.
fn cosmos_path(pointer: &str) -> String {
    let step = |step: &str| match step.chars().all(|own| own.is_alphanumeric() || own == '_') {
        true => format!("/{step}"),
        false => format!(
            "/\"{}\"",
            step.replace("~1", "/")
                .replace("~0", "~")
                .replace('"', "\\\"")
        ),
    };
    pointer.split('/').skip(1).map(step).collect()
}

fn vector_index(index: &VectorIndex) -> Value {
    let options = &index.options;
    let kind = match options.index {
        IndexKind::Flat => "flat",
        IndexKind::QuantizedFlat => "quantizedFlat",
        _ => "diskANN",
    };
    let mut json = json!({"path": cosmos_path(&index.path), "type": kind});
    if options.index != IndexKind::Flat {
        json["quantizerType"] = options.quantizer.to_string().into();
        if options.quantizer == Quantizer::Product {
            json["quantizationByteSize"] = options.code_bytes.into();
        }
    }
    if let Some(key) = &index.shard_key {
        json["vectorIndexShardKey"] = json!([cosmos_path(key)]);
    }
    json
}

/// The definition of a collection as it is.
pub fn describe(collection: &Collection) -> Result<Value> {
    let policy = collection.policy()?;
    let paths = |pointers: &[String]| Vec::from_iter(pointers.iter().map(|path| cosmos_path(path)));
    let rules =
        |paths: Vec<String>| Value::from_iter(paths.iter().map(|path| json!({"path": path})));
    let mut json = json!({
        "partitionKey": {"paths": paths(&collection.partition_key())},
        "indexingPolicy": {
            "includedPaths": rules(policy.included_paths()),
            "excludedPaths": rules(policy.excluded_paths()),
        },
    });
    if let indexes @ [_, ..] = policy.indexes() {
        let embedding = |VectorIndex { path, options, .. }: &VectorIndex| {
            json!({
                "path": cosmos_path(path),
                "dataType": options.element.to_string(),
                "dimensions": options.dimensions,
                "distanceFunction": options.metric.to_string(),
            })
        };
        json["vectorEmbeddingPolicy"]["vectorEmbeddings"] = indexes.iter().map(embedding).collect();
        json["indexingPolicy"]["vectorIndexes"] = indexes.iter().map(vector_index).collect();
    }
    if let indexes @ [_, ..] = policy.text_indexes() {
        let listed = indexes
            .iter()
            .map(|(path, language)| json!({"path": cosmos_path(path), "language": language}));
        json["fullTextPolicy"]["fullTextPaths"] = listed.collect();
        json["indexingPolicy"]["fullTextIndexes"] =
            rules(indexes.iter().map(|(path, _)| cosmos_path(path)).collect());
    }
    if let keys @ [_, ..] = &policy.unique_key_paths()[..] {
        json["uniqueKeyPolicy"]["uniqueKeys"] = keys
            .iter()
            .map(|key| json!({"paths": paths(key)}))
            .collect();
    }
    if let Some(ttl) = policy.default_time_to_live() {
        json["defaultTtl"] = i64::from(ttl).into();
    }
    fill_defaults(&mut json).map(|()| json)
}
