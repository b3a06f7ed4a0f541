//! What the name of a property says about it, and paths to properties.

use serde_json::Value;

const VECTOR_WORDS: [&str; 16] = [
    "embedding",
    "embed",
    "emb",
    "vector",
    "vec",
    "v",
    "feature",
    "feat",
    "value",
    "encoding",
    "latent",
    "descriptor",
    "representation",
    "dense",
    "centroid",
    "query",
];
/// The last words of the names that people give a column of text or ids.
const COLUMN_WORDS: [&str; 34] = [
    "id",
    "uuid",
    "key",
    "index",
    "label",
    "class",
    "category",
    "tag",
    "type",
    "name",
    "title",
    "text",
    "word",
    "token",
    "term",
    "sentence",
    "content",
    "body",
    "document",
    "doc",
    "chunk",
    "passage",
    "description",
    "caption",
    "question",
    "query",
    "path",
    "file",
    "filename",
    "url",
    "uri",
    "source",
    "metadata",
    "target",
];

/// The words of `content_vector` or `contentVector2`, in lower case and without a plural's `s`.
fn words(name: &str) -> impl DoubleEndedIterator<Item = String> {
    let mut spaced = String::new();
    for letter in name.chars() {
        if letter.is_uppercase() && spaced.ends_with(char::is_lowercase) {
            spaced.push(' ');
        }
        spaced.push(if letter.is_alphabetic() { letter } else { ' ' });
    }
    let singular = |word: &str| match word.strip_suffix('s') {
        Some(stem) if !stem.ends_with('s') => stem.to_owned(),
        _ => word.to_owned(),
    };
    Vec::from_iter(spaced.to_lowercase().split_whitespace().map(singular)).into_iter()
}

pub fn is_id_name(name: &str) -> bool {
    let lower = name.to_ascii_lowercase();
    lower == "id"
        || lower.ends_with("_id")
        || lower.ends_with(" id")
        || name.ends_with("Id")
        || name.ends_with("ID")
}

/// Whether a name, or any step of a path, is one that people give to vectors.
pub fn is_vector_name(name: &str) -> bool {
    words(name).any(|word| VECTOR_WORDS.contains(&&*word) || word.contains("embedding"))
}

/// Whether the first cell of a file is more likely the name of its column than a value in it.
pub fn is_column_name(text: &str) -> bool {
    let is_known = |word: String| COLUMN_WORDS.contains(&&*word);
    let is_numbered = text
        .trim_end()
        .ends_with(|letter: char| letter.is_ascii_digit());
    !is_numbered
        && !text.contains('.')
        && words(text).count() <= 2
        && words(text).next_back().is_some_and(is_known)
}

/// The property that a row gets from a whole array of this name: `ids` gives each row its `id`.
pub fn of_one_row(name: &str) -> &str {
    match name {
        "ids" | "embeddings" | "vectors" | "documents" | "metadatas" | "texts" | "labels"
        | "uris" => &name[..name.len() - 1],
        "embedding_dict" => "embedding",
        "metadata_dict" => "metadata",
        "text_id_to_ref_doc_id" => "ref_doc_id",
        other => other,
    }
}

/// The path of a property at the top.
pub fn pointer_to(name: &str) -> String {
    format!("/{}", name.replace('~', "~0").replace('/', "~1"))
}

/// The names and array positions in a path.
pub fn steps(path: &str) -> Vec<String> {
    let steps = path.split('/').skip(1).filter(|step| !step.is_empty());
    steps
        .map(|step| step.replace("~1", "/").replace("~0", "~"))
        .collect()
}

/// Whether `path` leads through an array in `document`. The paths of indexes and keys cannot.
pub fn enters_array(document: &Value, path: &str) -> bool {
    let mut parents = path.match_indices('/').map(|(at, _)| &path[..at]);
    parents.any(|parent| document.pointer(parent).is_some_and(Value::is_array))
}

/// Takes away what is at `path`. In an array it leaves `null`, so that the other positions stay.
pub fn remove(document: &mut Value, path: &str) -> Option<Value> {
    let (parent, _) = path.rsplit_once('/')?;
    match document.pointer_mut(parent)? {
        Value::Object(properties) => properties.shift_remove(&steps(path).pop()?),
        _ => document.pointer_mut(path).map(Value::take),
    }
}
