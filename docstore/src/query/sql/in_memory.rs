//! Simple queries that need no collection, for the server.

use serde_json::Value;

use super::eval::{self, Subject};
use super::expr::Expr;
use super::statement::Statement;
use crate::{Error, Filter, Result, Sql, Stamp, Version};

impl Statement {
    /// Whether it has only `WHERE`, a result, and perhaps an order and a limit.
    fn is_simple(&self) -> bool {
        self.reads_collection
            && self.joins.is_empty()
            && self.grouping.is_none()
            && self.distinct.is_none()
            && !self.is_search()
    }
}

impl Sql {
    /// Runs the query on a list of objects.
    #[doc(hidden)]
    pub fn select_from(&self, objects: &[Value]) -> Result<Vec<Value>> {
        let statement = &*self.statement;
        if !statement.is_simple() {
            return Err(Error::Unsupported(
                "this query can have only SELECT, FROM, WHERE, ORDER BY and a limit",
            ));
        }
        let mut rows = Vec::new();
        for (body, ordinal) in objects.iter().zip(0..) {
            let subject = Subject {
                id: "",
                body,
                vectors: &[],
                stamp: Stamp {
                    ordinal,
                    version: Version(0),
                    written_ms: None,
                },
                languages: &[],
            };
            rows.extend(eval::evaluate(&subject, |scope| {
                scope.holds(&statement.condition).then_some(())?;
                statement
                    .sort_key(scope)
                    .zip(scope.owned(&statement.result))
            })?);
        }
        rows.sort_by(|(a, _), (b, _)| a.cmp(b));
        let wanted = statement.offset..statement.end();
        let numbered = rows.into_iter().zip(0..);
        Ok(Vec::from_iter(numbered.filter_map(|((_, row), number)| {
            wanted.contains(&number).then_some(row)
        })))
    }
}

impl Filter {
    /// Parses the condition of a Cosmos DB patch, such as `FROM c WHERE c.year < 1900`.
    #[doc(hidden)]
    pub fn from_clauses(text: &str) -> Result<Self> {
        let Sql {
            statement,
            is_reproducible,
            ..
        } = Sql::parse(&format!("SELECT * {text}"))?;
        let plain = Statement {
            reads_collection: true,
            condition: statement.condition.clone(),
            ..Statement::of(Expr::Path(Vec::new()))
        };
        match *statement == plain {
            true => Ok(Self::built(Some(plain.condition), is_reproducible)),
            false => Err(Error::Unsupported(
                "a condition can have only FROM and WHERE",
            )),
        }
    }
}
