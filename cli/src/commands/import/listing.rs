//! Turns the files and folders of a command line into the files to read, in order.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::{Map, Value};

use crate::commands::definition::COMPANION_EXTENSION;
use crate::input::extension;
use crate::input::notes::{list, note};

/// The file extensions that are looked for in a folder. Extensions in the same group can be mixed
/// in one import.
const FORMATS: [&[&str]; 13] = [
    &["jsonl", "ndjson", "json"],
    &["csv", "tsv", "txt", "vec"],
    &["parquet", "pq", "parq"],
    &["arrow", "arrows", "feather", "ipc"],
    &["npy"],
    &["npz"],
    &["safetensors"],
    &["bin"],
    &["fbin", "fvecs"],
    &["ibin", "ivecs"],
    &["u8bin", "bvecs"],
    &["i8bin"],
    // Hive and Spark can write files with no extension.
    &[""],
];
/// The files that describe a data set, in lower case.
const DESCRIPTIONS: [&str; 10] = [
    "readme",
    "readme.md",
    "readme.txt",
    "license",
    "license.md",
    "license.txt",
    "dataset_info.json",
    "dataset_infos.json",
    "dataset_dict.json",
    "state.json",
];
const HIVE_NULL: &str = "__HIVE_DEFAULT_PARTITION__";

pub struct Listed {
    pub path: PathBuf,
    /// The properties that the file's `key=value` parent folders add to each of its rows.
    pub keys: Map<String, Value>,
}

/// Sorts as people do, with `part-2` before `part-10`.
fn sort_key(path: &Path) -> (Vec<u8>, PathBuf) {
    let mut key = Vec::new();
    for component in path.components() {
        let name = component.as_os_str().as_encoded_bytes();
        for run in name.chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()) {
            if run[0].is_ascii_digit() {
                key.resize(key.len() + 20_usize.saturating_sub(run.len()), b'0');
            }
            key.extend(run);
        }
        key.push(0);
    }
    (key, path.to_owned())
}

fn format_of(path: &Path) -> Option<usize> {
    let extension = extension(&path.to_string_lossy());
    FORMATS
        .iter()
        .position(|extensions| extensions.contains(&&*extension))
}

/// Whether a file of this name, in lower case, is one that tools keep beside a data set.
fn is_about_data(name: &str) -> bool {
    let is_hugging_face_cache = name.starts_with("cache-") && name.ends_with(".arrow");
    name.starts_with(['.', '_'])
        || DESCRIPTIONS.contains(&name)
        || is_hugging_face_cache
        || extension(name) == COMPANION_EXTENSION
}

/// Adds the files under `folder` to `found`, recursively. It skips paths in `seen`, and adds each
/// folder to `seen`.
fn walk(folder: &Path, seen: &mut HashSet<PathBuf>, found: &mut Vec<PathBuf>) -> Result<()> {
    let failed = || format!("cannot read {}", folder.display());
    if !seen.insert(folder.canonicalize().with_context(failed)?) {
        return Ok(());
    }
    ensure!(
        !folder.join("_delta_log").exists() && !folder.join(".hoodie").exists(),
        "{} is a table with a log, so some of its files may be out of date; save its rows as plain Parquet",
        folder.display()
    );
    for entry in folder.read_dir().with_context(failed)? {
        let path = entry.with_context(failed)?.path();
        let name = path
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .to_lowercase();
        if path.is_dir() {
            if !name.starts_with(['.', '_']) || name.contains('=') {
                walk(&path, seen, found)?;
            }
        } else if !is_about_data(&name)
            && !path.canonicalize().is_ok_and(|path| seen.contains(&path))
        {
            found.push(path);
        }
    }
    Ok(())
}

fn files_in(folder: &Path, apart: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let (name, mut found) = (folder.display().to_string(), Vec::new());
    walk(
        folder,
        &mut apart
            .iter()
            .filter_map(|path| path.canonicalize().ok())
            .collect(),
        &mut found,
    )?;
    found.sort_by_cached_key(|path| sort_key(path));
    let (data, others): (Vec<_>, Vec<_>) = found
        .into_iter()
        .partition(|path| format_of(path).is_some());
    if !others.is_empty() {
        note(
            &name,
            format_args!(
                "passing over {}.",
                list(others.iter().map(|path| path.to_string_lossy()))
            ),
        );
    }
    let first = data
        .first()
        .with_context(|| format!("{name} has no files of data"))?;
    if let Some(other) = data.iter().find(|path| format_of(path) != format_of(first)) {
        anyhow::bail!(
            "{name} has files of several formats, such as {} and {}; name the files to import",
            first.display(),
            other.display()
        );
    }
    Ok(data)
}

/// The `key=value` folders right above a file.
fn hive_keys(path: &Path) -> Map<String, Value> {
    let decode = |text| {
        percent_encoding::percent_decode_str(text)
            .decode_utf8()
            .map_or(text.to_owned(), String::from)
    };
    let folders = path.ancestors().skip(1);
    let mut pairs = Vec::from_iter(folders.map_while(|folder| {
        folder
            .file_name()?
            .to_str()?
            .split_once('=')
            .filter(|(key, _)| !key.is_empty())
    }));
    pairs.reverse();
    let property = |(key, value)| {
        (
            decode(key),
            (value != HIVE_NULL).then(|| decode(value)).into(),
        )
    };
    pairs.into_iter().map(property).collect()
}

/// Converts a key's values to numbers if all of them are integers in canonical form.
fn type_keys(files: &mut [Listed]) {
    let number = |value: &Value| {
        value.as_str().and_then(|text| {
            text.parse::<i64>()
                .ok()
                .filter(|number| number.to_string() == text)
        })
    };
    let pairs = files.iter().flat_map(|file| &file.keys);
    let texts: HashSet<String> = pairs
        .filter(|(_, value)| value.is_string() && number(value).is_none())
        .map(|(key, _)| key.clone())
        .collect();
    for (_, value) in files
        .iter_mut()
        .flat_map(|file| &mut file.keys)
        .filter(|(key, _)| !texts.contains(*key))
    {
        *value = number(value).into();
    }
}

pub fn is_in_order(paths: &[PathBuf]) -> bool {
    paths.is_sorted_by_key(|path| sort_key(path))
}

/// The files that `paths` name or contain, sorted by name. The paths in `apart` are skipped when
/// searching folders.
pub fn expand(paths: &[PathBuf], apart: &[PathBuf]) -> Result<Vec<Listed>> {
    if let [path] = paths
        && !path.is_dir()
    {
        return Ok(vec![Listed {
            path: path.clone(),
            keys: Map::new(),
        }]);
    }
    let mut files = Vec::new();
    for path in paths {
        match path.is_dir() {
            true => files.extend(files_in(path, apart)?),
            // A pattern such as books.* matches an export's companion too.
            false if extension(&path.to_string_lossy()) == COMPANION_EXTENSION => {}
            false => files.push(path.clone()),
        }
    }
    files.sort_by_cached_key(|path| sort_key(path));
    if let Some([path, _]) = files.windows(2).find(|pair| pair[0] == pair[1]) {
        anyhow::bail!("{} is named twice", path.display());
    }
    let mut files = Vec::from_iter(files.into_iter().map(|path| Listed {
        keys: hive_keys(&path),
        path,
    }));
    type_keys(&mut files);
    Ok(files)
}
