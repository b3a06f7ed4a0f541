//! A whole `SELECT`, and its clauses' syntax.

use std::collections::HashSet;

use serde_json::Value;

use super::aggregate::{Aggregate, Subtotal};
use super::expr::{Expr, Operator, Step};
use super::functions::numbers::whole;
use super::lexer::Kind;
use super::parser::{Parsed, Parser};
use crate::error::excerpt;

#[derive(Debug)]
pub(crate) struct Statement {
    pub distinct: bool,
    /// The expression for each output row. A row for which it is undefined is left out.
    pub result: Expr,
    /// Each aggregate with its argument. If there are any, `result` uses only aggregates and
    /// constants.
    pub aggregates: Vec<(Aggregate, Expr)>,
    /// Without `FROM`, there is one row, and no document.
    pub has_source: bool,
    pub condition: Expr,
    pub order: Vec<SortKey>,
    pub offset: u64,
    pub limit: Option<u64>,
}

#[derive(Debug)]
pub(crate) struct SortKey {
    pub expr: Expr,
    pub descending: bool,
}

/// The keywords of unsupported clauses, each with the name that its error uses.
const UNSUPPORTED: [(&str, &str); 4] = [
    ("JOIN", "JOIN"),
    ("IN", "FROM with IN"),
    ("GROUP", "GROUP BY"),
    ("HAVING", "HAVING"),
];

impl Statement {
    pub(super) fn parse(parser: &mut Parser<'_>) -> Parsed<Self> {
        parser.expect("SELECT")?;
        let mut distinct = parser.takes("DISTINCT")?;
        let top = parser.takes("TOP")?.then(|| count(parser)).transpose()?;
        distinct = distinct || parser.takes("DISTINCT")?;

        let start = parser.next.offset;
        parser.aggregates = Some(Vec::new());
        let result = results(parser)?;
        let aggregates = parser.aggregates.take().unwrap_or_default();
        if !aggregates.is_empty() && result.reads_document() {
            return Err(parser.fault(
                start,
                "beside an aggregate, every property must be within one",
            ));
        }

        let name = parser.takes("FROM")?.then(|| source(parser)).transpose()?;
        if name.is_none() && result.reads_document() && parser.roots.is_empty() {
            return Err(parser.expected("FROM"));
        }
        refuse_unsupported(parser)?;
        let condition = parser
            .takes("WHERE")?
            .then(|| parser.expression())
            .transpose()?;
        refuse_unsupported(parser)?;
        if parser.sees("ORDER") && !aggregates.is_empty() {
            return Err(parser.fault(
                parser.next.offset,
                "aggregates make one row, which has no order",
            ));
        }
        let order = parser.takes("ORDER")?.then(|| order(parser)).transpose()?;

        if top.is_some() && (parser.sees("OFFSET") || parser.sees("LIMIT")) {
            return Err(parser.fault(
                parser.next.offset,
                "use TOP, or OFFSET and LIMIT, but not both",
            ));
        }
        let offset = parser.takes("OFFSET")?.then(|| count(parser)).transpose()?;
        let limit = parser.takes("LIMIT")?.then(|| count(parser)).transpose()?;
        parser.finish(name)?;
        Ok(Self {
            distinct,
            result,
            aggregates,
            has_source: name.is_some(),
            condition: condition.unwrap_or(Expr::constant(true)),
            order: order.unwrap_or_default(),
            offset: offset.unwrap_or(0),
            limit: top.or(limit),
        })
    }

    /// How many rows are needed from the start, those that are skipped included.
    pub fn end(&self) -> u64 {
        self.limit
            .map_or(u64::MAX, |limit| limit.saturating_add(self.offset))
    }

    /// How many rows must be produced before `DISTINCT` is applied. Without `DISTINCT`, this is
    /// [`Self::end`].
    pub fn rows_needed(&self) -> u64 {
        if self.distinct { u64::MAX } else { self.end() }
    }

    /// Merges `parts` into `totals`. Both have one subtotal for each aggregate.
    pub fn add_subtotals(&self, totals: &mut [Subtotal], parts: &[Subtotal]) {
        for (((aggregate, _), total), part) in self.aggregates.iter().zip(totals).zip(parts) {
            aggregate.merge(total, part);
        }
    }

    /// The call of `VectorDistance` by which it is ordered, if it is.
    pub fn vector_order(&self) -> Option<&Expr> {
        self.order
            .first()
            .map(|key| &key.expr)
            .filter(|expr| is_distance(expr))
    }
}

fn is_distance(expr: &Expr) -> bool {
    matches!(expr.parts(), Some((Operator::Distance(_), _)))
}

fn refuse_unsupported(parser: &Parser<'_>) -> Parsed<()> {
    match UNSUPPORTED.iter().find(|(keyword, _)| parser.sees(keyword)) {
        Some((_, what)) => Err(parser.unsupported(parser.next.offset, what)),
        None => Ok(()),
    }
}

fn count(parser: &mut Parser<'_>) -> Parsed<u64> {
    let wrong = parser.expected("a whole number of 0 or more");
    if !matches!(parser.next.kind, Kind::Literal(_) | Kind::Parameter) {
        return Err(wrong);
    }
    match parser.primary()? {
        Expr::Constant(Some(value)) => whole(&value)
            .and_then(|count| count.try_into().ok())
            .ok_or(wrong),
        _ => Err(wrong),
    }
}

fn results(parser: &mut Parser<'_>) -> Parsed<Expr> {
    if parser.takes("*")? {
        return Ok(Expr::Path(Vec::new()));
    }
    if parser.takes("VALUE")? {
        return parser.expression();
    }
    let mut unnamed = 0;
    let mut taken = HashSet::new();
    let columns = parser.list(|parser| {
        let start = parser.next.clone();
        let expr = parser.expression()?;
        let name = match (alias(parser)?, &expr) {
            (Some(alias), _) => alias.to_owned(),
            (None, Expr::Path(steps)) if let Some(Step::Name(name)) = steps.last() => name.clone(),
            (None, Expr::Path(steps)) if steps.is_empty() => start.text.to_owned(),
            _ => {
                unnamed += 1;
                format!("${unnamed}")
            }
        };
        if !taken.insert(name.clone()) {
            return Err(parser.fault(
                start.offset,
                format!(
                    "two results are called {:?}; rename one with AS",
                    excerpt(&name)
                ),
            ));
        }
        Ok((name, expr))
    })?;
    let (names, exprs) = columns.into_iter().unzip();
    Ok(Expr::apply(Operator::Object(names), exprs))
}

fn name<'a>(parser: &mut Parser<'a>) -> Parsed<&'a str> {
    if parser.sees_name() {
        Ok(parser.advance()?.text)
    } else {
        Err(parser.expected("a name"))
    }
}

fn alias<'a>(parser: &mut Parser<'a>) -> Parsed<Option<&'a str>> {
    (parser.takes("AS")? || parser.sees_name())
        .then(|| name(parser))
        .transpose()
}

/// The name by which the query calls a document. Any name means the collection that runs it.
fn source<'a>(parser: &mut Parser<'a>) -> Parsed<&'a str> {
    if parser.sees("(") {
        return Err(parser.unsupported(parser.next.offset, "a subquery"));
    }
    let collection = name(parser)?;
    if parser.sees(".") || parser.sees("[") {
        return Err(parser.unsupported(parser.next.offset, "FROM with a path"));
    }
    Ok(alias(parser)?.unwrap_or(collection))
}

fn order(parser: &mut Parser<'_>) -> Parsed<Vec<SortKey>> {
    parser.expect("BY")?;
    let start = parser.next.offset;
    if parser.sees("RANK") {
        return Err(parser.unsupported(start, "ORDER BY RANK"));
    }
    let keys = parser.list(|parser| {
        let expr = parser.expression()?;
        if is_distance(&expr) && (parser.sees("ASC") || parser.sees("DESC")) {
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
    if keys.len() > 1 && keys.iter().any(|key| is_distance(&key.expr)) {
        return Err(parser.unsupported(start, "ordering by VectorDistance and something else"));
    }
    if keys.iter().any(|key| {
        matches!(
            key.expr,
            Expr::Constant(Some(Value::Number(_) | Value::String(_)))
        )
    }) {
        return Err(parser.fault(
            start,
            "a constant gives no order; write the expression to order by",
        ));
    }
    Ok(keys)
}
