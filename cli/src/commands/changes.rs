//! `chainleaf changes`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use chainleaf_docstore::{Change, ChangeToken, Changes as Page, Collection, Error, Store};
use serde_json::json;

use crate::arguments::Shared;
use crate::session::Access;
use crate::{advice, interrupt, output};

/// How soon a follower notices an interrupt.
const INTERRUPT_TIME: Duration = Duration::from_millis(100);
const DOCUMENT_CHARS: usize = 100;
const TURN_ON: &str = "`chainleaf change-feed DB` turns it on.";

/// Print the documents that were written or deleted, oldest change first
///
/// A document that was written several times appears once, as it is now. The last line has a token,
/// from which --since gives only the later changes.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  chainleaf changes books.db --json --since TOKEN")]
pub struct Changes {
    /// The store's directory
    db: PathBuf,
    /// Start from the token that an earlier run printed [default: the start of the feed]
    #[arg(long, value_name = "TOKEN")]
    since: Option<String>,
    /// Wait for more changes, until interrupted.
    #[arg(long)]
    follow: bool,
}

impl Changes {
    pub fn run(self, shared: &Shared) -> Result<()> {
        let mut token = self.since.as_deref().map(str::parse).transpose()?;
        let mut has_printed_token = false;
        let mut store = shared.open(&self.db, Access::Read)?;
        if self.follow {
            interrupt::catch();
        }
        while !interrupt::has_come() {
            let collection = shared.existing_collection(&store)?;
            let mut page = read(&collection, token)?;
            let owes_token = !page.changes.is_empty() || !has_printed_token;
            while !page.changes.is_empty() && !interrupt::has_come() {
                page.changes
                    .into_iter()
                    .try_for_each(|change| print(shared, change))?;
                token = Some(page.continuation);
                page = read(&collection, token)?;
            }
            let reached = if page.changes.is_empty() {
                Some(page.continuation)
            } else {
                token
            };
            if let Some(reached) = reached.filter(|_| owes_token) {
                print_token(shared, reached)?;
            }
            (token, has_printed_token) = (reached, true);
            match self
                .follow
                .then(|| wait_for_news(&store))
                .transpose()?
                .flatten()
            {
                Some(newer) => store = newer,
                None => break,
            }
        }
        Ok(())
    }
}

/// `None` after an interrupt.
fn wait_for_news(store: &Store) -> Result<Option<Store>> {
    while !interrupt::has_come() {
        if let Some(newer) = store.refresh(INTERRUPT_TIME)? {
            return Ok(Some(newer));
        }
    }
    Ok(None)
}

fn read(collection: &Collection, token: Option<ChangeToken>) -> Result<Page> {
    collection
        .changes(token, Duration::ZERO)
        .map_err(|error| match error {
            Error::NoChangeFeed(_) => advice::with(&error, TURN_ON),
            error => error.into(),
        })
}

fn print_token(shared: &Shared, token: ChangeToken) -> std::io::Result<()> {
    match shared.json {
        true => output::line(json!({"continuation": token.to_string()})),
        false => output::line(format_args!("To go on from here: --since {token}")),
    }
}

fn print(shared: &Shared, change: Change) -> std::io::Result<()> {
    if shared.json {
        return output::line(change.into_json());
    }
    let id = output::printable(&change.id);
    match &change.document {
        Some(document) => {
            let text = document.to_string();
            output::line(format_args!(
                "written  {id}  {}",
                output::excerpt(&text, DOCUMENT_CHARS)
            ))
        }
        None => output::line(format_args!("deleted  {id}")),
    }
}
