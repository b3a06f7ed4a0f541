//! `chainleaf query`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::Value;

use super::explain;
use crate::arguments::Shared;
use crate::output;
use crate::session::Access;
use crate::sql::Parameters;

/// Rows are buffered and aligned as one table, up to this many or this much JSON.
const TABLE_ROWS: usize = 1000;
const TABLE_BYTES: usize = 1 << 20;
const CELL_CHARS: usize = 60;
/// Sparse rows are not printed as a table: that is, if the table would have more than a few
/// columns, and more than this many cells for each cell that is filled.
const EMPTY_CELLS_FACTOR: usize = 4;
const FEW_COLUMNS: usize = 12;

/// Run a query in the SQL of Cosmos DB
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Example:\n  chainleaf query books.db \"SELECT c.title FROM c WHERE c.year >= @year\" --param year=1990"
)]
pub struct Query {
    /// The store's directory
    db: PathBuf,
    /// The query
    sql: String,
    #[command(flatten)]
    parameters: Parameters,
    /// Also show the plan, the reads and the request units, on standard error
    #[arg(long)]
    explain: bool,
}

impl Query {
    pub fn run(self, shared: &Shared) -> Result<()> {
        let sql = self.parameters.query(&self.sql)?;
        let collection = shared.existing_collection(&shared.open(&self.db, Access::Read)?)?;
        let mut rows = collection.query(&sql);
        if shared.json {
            rows.try_for_each(|row| anyhow::Ok(output::line(row?)?))?;
        }
        let mut table = Vec::new();
        let mut bytes = 0;
        for row in rows.by_ref() {
            let row = row?;
            bytes += row.to_string().len();
            table.push(row);
            if table.len() == TABLE_ROWS || bytes >= TABLE_BYTES {
                print_table(&std::mem::take(&mut table))?;
                bytes = 0;
            }
        }
        if !table.is_empty() {
            print_table(&table)?;
        }
        match (self.explain, shared.json) {
            (true, true) => output::message(rows.stats().to_json()),
            (true, false) => explain::print(&rows.stats()),
            (false, _) => {}
        }
        Ok(())
    }
}

/// Prints similar objects as a table with a column for each property. Any other rows are printed
/// one per line.
fn print_table(rows: &[Value]) -> std::io::Result<()> {
    let text = |value: &Value| {
        value
            .as_str()
            .map_or_else(|| value.to_string(), str::to_owned)
    };
    let print_whole = || {
        rows.iter()
            .try_for_each(|row| output::line(output::printable(&text(row))))
    };
    let Some(objects) = rows
        .iter()
        .map(Value::as_object)
        .collect::<Option<Vec<_>>>()
    else {
        return print_whole();
    };
    let names: serde_json::Map<String, Value> = objects
        .iter()
        .flat_map(|object| object.keys())
        .map(|name| (name.clone(), Value::Null))
        .collect();
    let cells: usize = objects.iter().map(|object| object.len()).sum();
    if names.len() > FEW_COLUMNS && names.len() * rows.len() > EMPTY_CELLS_FACTOR * cells {
        return print_whole();
    }
    let heading = |name: &String| output::excerpt(name, CELL_CHARS).into_owned();
    let mut table = vec![names.keys().map(heading).collect::<Vec<_>>()];
    for object in objects {
        let cell = |name| {
            object
                .get(name)
                .map(|value| output::excerpt(&text(value), CELL_CHARS).into_owned())
        };
        table.push(
            names
                .keys()
                .map(|name| cell(name).unwrap_or_default())
                .collect(),
        );
    }
    output::table(&table)
}
