//! `chainleaf check`.

use std::io;
use std::path::PathBuf;

use anyhow::Result;
use chainleaf_docstore::{Checked, DamagedRange, Error, Store};
use serde_json::{Value, json};

use crate::advice::{self, Advised};
use crate::arguments::Shared;
use crate::output::{self, count, counted, printable};
use crate::session::Access;

/// Read everything in a store, and report any damage
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  chainleaf check books.db")]
pub struct Check {
    /// The store's directory
    db: PathBuf,
}

impl Check {
    pub fn run(self, shared: &Shared) -> Result<()> {
        let store = shared.open(&self.db, Access::Read)?;
        let spinner = output::spinner("Checking pages");
        let mut damage = damaged_ranges(&store)?;
        drop(spinner);
        let mut is_sound = damage.is_empty();
        let summary = summarize(&damage);
        for name in shared
            .readable_collection_names(&store)?
            .unwrap_or_default()
        {
            let is_own = |range: &mut DamagedRange| range.collection.as_ref() == Some(&name);
            let own: Vec<_> = damage.extract_if(.., is_own).collect();
            let spinner = output::spinner("Checking documents and indexes");
            let checked = match store.collection(&name).and_then(|found| found.check()) {
                Err(error) if !error.is_damage() => return Err(error.into()),
                checked => checked,
            };
            drop(spinner);
            is_sound &= checked
                .as_ref()
                .is_ok_and(|found| found.problems.is_empty());
            report(shared, Some(&name), checked.map(Some), &own)?;
        }
        if !damage.is_empty() {
            report(shared, None, Ok(None), &damage)?;
        }
        if !is_sound {
            let text = summary.unwrap_or_else(|| format!("{} is damaged", self.db.display()));
            let advice = Some(advice::SALVAGE);
            return Err(Advised { text, advice }.into());
        }
        output::message("No damage found.");
        Ok(())
    }
}

/// Verifies every page, and lists all the damage if there is any.
fn damaged_ranges(store: &Store) -> Result<Vec<DamagedRange>, Error> {
    let Err(first) = store.database().verify().map_err(Error::from) else {
        return Ok(Vec::new());
    };
    if !first.is_damage() {
        return Err(first);
    }
    let all = store.find_damage()?;
    if all.is_empty() { Err(first) } else { Ok(all) }
}

/// Names the first damaged page, and counts the other ranges.
fn summarize(damage: &[DamagedRange]) -> Option<String> {
    let (first, others) = damage.split_first()?;
    let (path, offset) = (first.keys.path.display(), first.keys.offset);
    let more = match others.len() {
        0 => String::new(),
        count => format!(
            ", and {} cannot be read",
            counted(count as u64, "other range")
        ),
    };
    Some(format!("{path} is damaged at offset {offset}{more}"))
}

/// Prints what was found in the collection called `name`, or outside the collections that were checked.
fn report(
    shared: &Shared,
    name: Option<&str>,
    checked: Result<Option<Checked>, Error>,
    damage: &[DamagedRange],
) -> io::Result<()> {
    let mut problems: Vec<_> = damage.iter().map(ToString::to_string).collect();
    match &checked {
        Ok(checked) => problems.extend(checked.iter().flat_map(|found| found.problems.clone())),
        Err(error) if problems.is_empty() => problems.push(error.to_string()),
        Err(_) => {}
    }
    let checked = checked.ok().flatten();
    if shared.json {
        let unknown = json!({
            "documents": null,
            "vectors": null,
            "problems": [],
            "unreachable_vectors": null,
            "unreachable": [],
        });
        let mut object = checked.as_ref().map_or(unknown, Checked::to_json);
        object["problems"] = problems.into();
        object["name"] = name.into();
        object["damage"] = Value::from_iter(damage.iter().map(DamagedRange::to_json));
        return output::line(object);
    }

    match (name.map(printable), &checked) {
        (None, _) => output::line("the store:")?,
        (Some(name), None) => output::line(format_args!("collection {name}: partly unreadable"))?,
        (Some(name), Some(checked)) => output::line(format_args!(
            "collection {name}: {}, {}",
            counted(checked.documents, "document"),
            counted(checked.vectors, "vector"),
        ))?,
    }
    for problem in &problems {
        output::line(format_args!("  damage: {}", printable(problem)))?;
    }
    if let Some(checked) = checked.filter(|checked| checked.unreachable_vectors > 0) {
        let first: Vec<_> = checked.unreachable.iter().take(10).collect();
        output::line(format_args!(
            "  {} cannot be reached through the graph, such as {first:?}",
            count(checked.unreachable_vectors),
        ))?;
    }
    Ok(())
}
