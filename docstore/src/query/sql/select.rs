//! Parses the clauses of a `SELECT`.
//!
//! `FROM` is parsed before the results that precede it, because it gives them their names.

use std::collections::HashSet;

use serde_json::Value;

use super::expr::{Expr, Operator, Step};
use super::from::Sources;
use super::grouping::Grouping;
use super::lexer::{Kind, Token};
use super::parser::{Parsed, Parser};
use super::statement::{Distinct, SortKey, Statement};
use crate::document::number::whole;
use crate::error::excerpt;

impl<'a> Parser<'a> {
    pub fn select(&mut self, is_outermost: bool) -> Parsed<Statement> {
        let outer_names = self.names.len();
        let outer_grouping = self.grouping.take();
        self.expect("SELECT")?;
        let mut is_distinct = self.takes("DISTINCT")?;
        let top = self.takes("TOP")?.then(|| self.count()).transpose()?;
        is_distinct = is_distinct || self.takes("DISTINCT")?;

        let start = self.next.clone();
        let mut sources = Sources::default();
        let mut after_sources = None;
        // If the results are missing, that is the first fault, whatever follows `FROM`.
        if let Some(from) = self.find_from().filter(|from| from.offset > start.offset) {
            self.next = from;
            sources = self.sources(is_outermost)?;
            after_sources = Some(std::mem::replace(&mut self.next, start.clone()));
        }
        self.grouping = Some(Grouping {
            keys: Vec::new(),
            aggregates: Vec::new(),
            slot: self.new_slot(),
            needs_first_ordinal: false,
        });
        let result = self.results(&sources)?;
        let grouping = self.grouping.take();
        if let Some(token) = after_sources {
            self.expect("FROM")?;
            self.next = token;
        }

        let mut statement = Statement {
            reads_collection: sources.reads_collection,
            joins: sources.joins,
            distinct: is_distinct.then_some(Distinct::Whole),
            ..Statement::of(result)
        };
        if self.takes("WHERE")? {
            sources.conditions.push(self.expression()?);
        }
        statement.set_conditions(sources.conditions);
        let grouping = self.groups_and_order(&mut statement, grouping)?;
        self.limits(&mut statement, top)?;
        self.require_metrics(&statement, start.offset)?;
        self.names.truncate(outer_names);
        self.grouping = outer_grouping;
        if let Some(grouping) = grouping {
            statement = self.group(statement, grouping, start.offset)?;
        }
        self.within_limit(statement.levels().saturating_sub(2))?;
        Ok(statement)
    }

    /// The rows of a subquery do not say which index a vector came from, so its metric must be named.
    fn require_metrics(&self, statement: &Statement, start: usize) -> Parsed<()> {
        let Some((slot, _)) = statement.input() else {
            return Ok(());
        };
        let lacks_metric = |expr: &Expr| {
            matches!(expr.parts(), Some((Operator::Distance(call), _)) if call.metric.is_none())
                && expr.reads_any(&[slot])
        };
        let mut has_all = true;
        statement.for_each_expr(&mut |expr| has_all &= !expr.has(lacks_metric));
        let message = "on the rows of a subquery, VectorDistance needs the option distanceFunction";
        has_all
            .then_some(())
            .ok_or_else(|| self.fault(start, message))
    }

    /// Parses `GROUP BY` and `ORDER BY`. `grouping` has the aggregates of the results. Returns it if
    /// the query has aggregates or groups.
    fn groups_and_order(
        &mut self,
        statement: &mut Statement,
        mut grouping: Option<Grouping>,
    ) -> Parsed<Option<Grouping>> {
        if self.takes("GROUP")?
            && let Some(grouping) = &mut grouping
        {
            self.expect("BY")?;
            grouping.keys = self.list(|parser| {
                Ok(SortKey {
                    expr: parser.key("group")?,
                    descending: false,
                })
            })?;
        }
        if self.sees("HAVING") {
            return Err(self.unsupported(self.next.offset, "HAVING"));
        }
        self.grouping = grouping
            .filter(|grouping| !grouping.keys.is_empty() || !grouping.aggregates.is_empty());
        if self.takes("ORDER")? {
            let start = self.previous.offset;
            statement.order = self.order()?;
            let reads_documents = statement.reads_collection && statement.joins.is_empty();
            let has_aggregates =
                (self.grouping.as_ref()).is_some_and(|grouping| !grouping.aggregates.is_empty());
            if statement.rank().is_some() && (!reads_documents || has_aggregates) {
                return Err(self.unsupported(
                    start,
                    "ORDER BY RANK with a join, with aggregates, or on the rows of a subquery",
                ));
            }
            // Aggregates with no `GROUP BY` make one row, which is in any order.
            if (self.grouping.as_ref()).is_some_and(|grouping| grouping.keys.is_empty()) {
                statement.order.clear();
            }
        }
        Ok(self.grouping.take())
    }

    /// Applies `grouping`, and checks that nothing which is evaluated for a group reads a row.
    fn group(
        &mut self,
        statement: Statement,
        grouping: Grouping,
        start: usize,
    ) -> Parsed<Statement> {
        if statement.is_search() && grouping.aggregates.is_empty() {
            let keys = grouping.keys.into_iter().map(|key| key.expr);
            return Ok(statement.first_of_each(keys.collect(), grouping.slot));
        }
        let (reads_collection, slots) = (statement.reads_collection, statement.slots());
        let reads_row =
            |expr: &Expr| reads_collection && expr.reads_document() || expr.reads_any(&slots);
        let message = match grouping.keys.is_empty() {
            true => "beside an aggregate, every property must be within one",
            false => "with GROUP BY, every property must be within an aggregate or be grouped by",
        };
        let statement = statement.grouped(grouping);
        match reads_row(&statement.result) || statement.order.iter().any(|key| reads_row(&key.expr))
        {
            true => Err((self.unknown_name.take()).unwrap_or_else(|| self.fault(start, message))),
            false => Ok(statement),
        }
    }

    fn limits(&mut self, statement: &mut Statement, top: Option<u64>) -> Parsed<()> {
        if top.is_some() && (self.sees("OFFSET") || self.sees("LIMIT")) {
            return Err(self.fault(
                self.next.offset,
                "use TOP, or OFFSET and LIMIT, but not both",
            ));
        }
        if self.takes("OFFSET")? {
            statement.offset = self.count()?;
        }
        statement.limit = self
            .takes("LIMIT")?
            .then(|| self.count())
            .transpose()?
            .or(top);
        Ok(())
    }

    fn count(&mut self) -> Parsed<u64> {
        let wrong = self.expected("a whole number of 0 or more");
        if !matches!(self.next.kind, Kind::Literal(_) | Kind::Parameter) {
            return Err(wrong);
        }
        let count = self.primary()?;
        let count = count.as_constant().flatten().and_then(whole);
        count.and_then(|count| count.try_into().ok()).ok_or(wrong)
    }

    fn results(&mut self, sources: &Sources) -> Parsed<Expr> {
        if self.takes("*")? {
            return match &sources.values[..] {
                [] => Err(self.expected("FROM")),
                [only] => Ok(only.clone()),
                _ => Err(self.fault(
                    self.previous.offset,
                    "with JOIN, name the results instead of *",
                )),
            };
        }
        if self.takes("VALUE")? {
            return self.expression();
        }
        let mut unnamed = 0;
        let mut taken = HashSet::new();
        let columns = self.list(|parser| {
            let start = parser.next.clone();
            let expr = parser.expression()?;
            let own_name = parser.default_name(&start, &expr);
            let name = parser
                .alias()?
                .map(str::to_owned)
                .or(own_name)
                .unwrap_or_else(|| {
                    unnamed += 1;
                    format!("${unnamed}")
                });
            if !taken.insert(name.clone()) {
                let message = format!(
                    "two results are called {:?}; rename one with AS",
                    excerpt(&name)
                );
                return Err(parser.fault(start.offset, message));
            }
            Ok((name, expr))
        })?;
        let (names, exprs) = columns.into_iter().unzip();
        Ok(Expr::apply(Operator::Object(names), exprs))
    }

    /// The name of the result `expr`, which has just been parsed from `start` on, if it has no alias.
    fn default_name(&self, start: &Token<'a>, expr: &Expr) -> Option<String> {
        let group_slot = self.grouping.as_ref().map(|grouping| grouping.slot);
        match (expr, expr.parts()) {
            (Expr::Variable(slot, _), _) if Some(*slot) == group_slot => None,
            (Expr::Path(_) | Expr::Variable(..), _) if self.previous.offset == start.offset => {
                Some(start.text.to_owned())
            }
            (Expr::Path(steps) | Expr::Variable(_, steps), _) => match steps.last()? {
                Step::Name(name) => Some(name.clone()),
                Step::Position(_) => None,
            },
            (_, Some((Operator::Member, [of, Expr::Constant(Some(Value::String(name)))]))) => {
                let is_subquery =
                    |expr: &Expr| matches!(expr.parts(), Some((Operator::Subquery(..), _)));
                of.has(is_subquery).then(|| name.clone())
            }
            _ => None,
        }
    }

    /// An expression to `verb` by.
    fn key(&mut self, verb: &str) -> Parsed<Expr> {
        let start = self.next.offset;
        match self.expression()? {
            Expr::Constant(Some(Value::Number(_) | Value::String(_))) => Err(self.fault(
                start,
                format!("a constant gives no {verb}; write the expression to {verb} by"),
            )),
            expr => Ok(expr),
        }
    }

    fn order(&mut self) -> Parsed<Vec<SortKey>> {
        self.expect("BY")?;
        let start = self.next.offset;
        if self.takes("RANK")? {
            let expr = self.rank()?;
            return Ok(vec![SortKey {
                expr,
                descending: false,
            }]);
        }
        let keys = self.list(|parser| {
            let expr = parser.key("order")?;
            if expr.is_distance() && (parser.sees("ASC") || parser.sees("DESC")) {
                return Err(parser.fault(
                    parser.next.offset,
                    "VectorDistance puts the best first, and takes no ASC or DESC",
                ));
            }
            Ok(SortKey {
                expr,
                descending: !parser.takes("ASC")? && parser.takes("DESC")?,
            })
        })?;
        if keys.len() > 1 && keys.iter().any(|key| key.expr.is_distance()) {
            return Err(self.unsupported(start, "ordering by VectorDistance and something else"));
        }
        Ok(keys)
    }
}
