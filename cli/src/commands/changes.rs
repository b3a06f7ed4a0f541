//! `chainleaf changes`.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use chainleaf_docstore::{Change, ChangeToken, Changes as Page, Collection, Error, ErrorKind};
use serde_json::json;

use crate::arguments::Shared;
use crate::session::Access;
use crate::{advice, interrupt, output};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
const DOCUMENT_CHARS: usize = 100;
const TURN_ON: &str = "`chainleaf import DB FILE --change-feed` turns it on.";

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
    /// Wait for more changes, until interrupted. The store is open only while it has something new
    #[arg(long)]
    follow: bool,
}

/// The files under `folder`, each with its length and the time of its last change.
fn list_files(folder: &Path, files: &mut Vec<(PathBuf, u64, Option<SystemTime>)>) {
    for entry in folder.read_dir().into_iter().flatten().flatten() {
        match entry.metadata() {
            Ok(own) if own.is_dir() => list_files(&entry.path(), files),
            Ok(own) => files.push((entry.path(), own.len(), own.modified().ok())),
            Err(_) => {}
        }
    }
}

impl Changes {
    pub fn run(self, shared: &Shared) -> Result<()> {
        let mut token = self.since.as_deref().map(str::parse).transpose()?;
        if self.follow {
            return self.follow(shared, token);
        }
        let collection = self.open(shared)?;
        loop {
            let page = read(&collection, token)?;
            if page.changes.is_empty() {
                return Ok(print_token(shared, page.continuation)?);
            }
            token = Some(page.continuation);
            page.changes
                .into_iter()
                .try_for_each(|change| print(shared, change))?;
        }
    }

    fn open(&self, shared: &Shared) -> Result<Collection> {
        shared.existing_collection(&shared.open(&self.db, Access::Read)?)
    }

    /// An open store locks writers out, so it is closed before each page is printed.
    fn follow(&self, shared: &Shared, mut token: Option<ChangeToken>) -> Result<()> {
        interrupt::catch();
        let mut caught_up_with = None;
        let mut owes_token = true;
        while !interrupt::has_come() {
            let mut files = Vec::new();
            list_files(&self.db, &mut files);
            if caught_up_with.as_ref() == Some(&files) {
                std::thread::sleep(POLL_INTERVAL);
                continue;
            }
            let page = match self
                .open(shared)
                .and_then(|collection| read(&collection, token))
            {
                Err(error) if advice::kind_of(&error) == Some(ErrorKind::Busy) => {
                    std::thread::sleep(POLL_INTERVAL);
                    continue;
                }
                page => page?,
            };
            token = Some(page.continuation);
            if page.changes.is_empty() {
                caught_up_with = Some(files);
            } else {
                owes_token = true;
                page.changes
                    .into_iter()
                    .try_for_each(|change| print(shared, change))?;
            }
            if std::mem::take(&mut owes_token) {
                print_token(shared, page.continuation)?;
            }
        }
        Ok(())
    }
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
