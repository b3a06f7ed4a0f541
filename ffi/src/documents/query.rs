//! SQL.

use std::mem::MaybeUninit;
use std::task::Poll;
use std::time::Duration;

use chainleaf_docstore::{Error, Rows, Sql};
use serde_json::Value;

use super::collection::{CollectionHandle, collection_of};
use crate::arguments::{Text, give, lend, required};
use crate::buffer::Buffer;
use crate::calls::Call;
use crate::status::{Failure, Result, Status, free};

/// How long a query runs between checks for cancellation.
const PAGE_TIME: Duration = Duration::from_millis(50);

/// The rows of a query, all from one snapshot. One thread at a time.
pub struct RowsHandle {
    rows: Rows,
    current: Option<Buffer>,
}

type Parser<T> = fn(&str, &[(&str, Value)]) -> std::result::Result<T, Error>;

/// Parses `text` with `parser`, taking the values of its parameters from the JSON object
/// `parameters`.
pub fn parse<T>(text: &str, parameters: &Text, parser: Parser<T>) -> Result<T> {
    let parameters = parameters.json("parameters")?;
    let values = match &parameters {
        None => Vec::new(),
        Some(Value::Object(values)) => values
            .iter()
            .map(|(name, value)| (name.as_str(), value.clone()))
            .collect(),
        Some(_) => return Err(Failure::invalid("parameters must be a JSON object")),
    };
    Ok(parser(text, &values)?)
}

/// Starts a query. `parameters` is a JSON object with the value of each @name, or null.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_collection_query(
    collection: Option<&CollectionHandle>,
    sql: Text,
    parameters: Text,
    out: Option<&mut MaybeUninit<*mut RowsHandle>>,
) -> Status {
    give(out, || {
        let sql = parse(sql.get("sql")?, &parameters, Sql::with_parameters)?;
        Ok(RowsHandle {
            rows: collection_of(collection)?.query(&sql),
            current: None,
        })
    })
}

/// Sets `out` to the JSON of the next row, or to null at the end. The text is valid until `rows` is
/// next used.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_rows_next(
    rows: Option<&mut RowsHandle>,
    out: Option<&mut MaybeUninit<*const Buffer>>,
) -> Status {
    lend(out, || {
        let RowsHandle { rows, current } = required(rows, "rows")?;
        *current = rows.next().transpose()?.as_ref().map(Buffer::json);
        Ok(current.as_ref())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_rows_free(rows: Option<Box<RowsHandle>>) {
    free(rows);
}

/// Prepares chainleaf_collection_query(). The outcome's `buffer` is a JSON array of all the rows.
#[unsafe(no_mangle)]
pub extern "C" fn chainleaf_call_query(
    collection: Option<&CollectionHandle>,
    sql: Text,
    parameters: Text,
    out: Option<&mut MaybeUninit<*mut Call>>,
) -> Status {
    give(out, || {
        let sql = parse(sql.get("sql")?, &parameters, Sql::with_parameters)?.time_budget(PAGE_TIME);
        let (collection, mut rows, mut all) =
            (collection_of(collection)?.clone(), None, Vec::new());
        Ok(Call::new(std::future::poll_fn(move |context| {
            let Some(page) = rows
                .get_or_insert_with(|| collection.query(&sql))
                .next_page()
            else {
                return Poll::Ready(Ok(Some(Buffer::json(&std::mem::take(&mut all).into()))));
            };
            all.extend(page?);
            context.waker().wake_by_ref();
            Poll::Pending
        })))
    })
}
