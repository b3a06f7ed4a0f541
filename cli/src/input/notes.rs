//! Tells the user what was worked out about a file.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;

use crate::text::{excerpt, message};

/// How many names a message lists.
pub const LISTED_MAX: usize = 8;

thread_local! {
    static SAID: RefCell<HashSet<String>> = RefCell::default();
    static IS_QUIET: Cell<bool> = const { Cell::new(false) };
}

/// Says `text` about the file called `name`, unless it has been said about any file. A file may be
/// opened twice, and a thousand shards are all alike.
pub fn note(name: &str, text: impl std::fmt::Display) {
    if !IS_QUIET.get() && SAID.with_borrow_mut(|said| said.insert(text.to_string())) {
        message(format_args!("{name}: {text}"));
    }
}

/// Runs `trial`, and drops its notes.
pub fn quietly<T>(trial: impl FnOnce() -> T) -> T {
    let was_quiet = IS_QUIET.replace(true);
    let outcome = trial();
    IS_QUIET.set(was_quiet);
    outcome
}

/// The first few of `names`, with commas between them.
pub fn list(names: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let mut names = names.into_iter();
    let short = names
        .by_ref()
        .take(LISTED_MAX)
        .map(|name| excerpt(name.as_ref(), 50).into_owned());
    let listed = Vec::from_iter(short).join(", ");
    match names.count() {
        0 => listed,
        more => format!("{listed} and {more} more"),
    }
}
