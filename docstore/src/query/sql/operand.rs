//! Parses what stands between operators: literals, paths, parameters, calls and subqueries.

use serde_json::Value;

use super::aggregate::Aggregate;
use super::expr::{Distance, Expr, Operator, Subquery};
use super::functions::dates::CLOCK;
use super::functions::function::{Function, Varies};
use super::functions::patterns::unsupported_syntax;
use super::grouping::Grouping;
use super::lexer::{Kind, Token};
use super::parser::{Parsed, Parser};
use super::statement::{Statement, Values};
use crate::DEPTH_MAX;
use crate::document::{memory_bytes, order};
use crate::error::excerpt;

/// Reserved words, which cannot be the alias of the document or of a result. After a dot, any word
/// is a property name.
const KEYWORDS: [&str; 23] = [
    "AND", "AS", "ASC", "BETWEEN", "BY", "DESC", "DISTINCT", "ESCAPE", "FROM", "GROUP", "HAVING",
    "IN", "JOIN", "LIKE", "LIMIT", "NOT", "OFFSET", "OR", "ORDER", "SELECT", "TOP", "VALUE",
    "WHERE",
];

/// Each use of a parameter is a copy of it. This bounds those after the first.
const REPEATED_BYTES_MAX: usize = 64 << 20;

/// Whether `statement` is certain to have at most one result.
fn has_one_result(statement: &Statement) -> bool {
    let is_single = |values: &Values| matches!(values, Values::Rows(rows) if has_one_result(rows));
    statement.is_one_group()
        || statement.limit.is_some_and(|limit| limit <= 1)
        || statement.joins.iter().all(|join| is_single(&join.values))
}

impl<'a> Parser<'a> {
    pub fn sees_name(&self) -> bool {
        self.next.kind == Kind::Word && !KEYWORDS.iter().any(|keyword| self.sees(keyword))
    }

    pub fn name(&mut self) -> Parsed<&'a str> {
        match self.sees_name() {
            true => Ok(self.advance()?.text),
            false => Err(self.expected("a name")),
        }
    }

    pub fn alias(&mut self) -> Parsed<Option<&'a str>> {
        (self.takes("AS")? || self.sees_name())
            .then(|| self.name())
            .transpose()
    }

    /// The key after a dot or between brackets, if one comes next.
    pub fn member(&mut self) -> Parsed<Option<Expr>> {
        if self.takes(".")? {
            if self.next.kind != Kind::Word {
                return Err(self.expected("the name of a property"));
            }
            return Ok(Some(Expr::constant(self.advance()?.text)));
        }
        if !self.takes("[")? {
            return Ok(None);
        }
        let key = self.expression()?;
        self.expect("]").map(|()| Some(key))
    }

    pub fn operand(&mut self) -> Parsed<Expr> {
        let mut operand = self.primary()?;
        while let Some(key) = self.member()? {
            operand = Expr::apply(Operator::Member, vec![operand, key]);
            self.within_limit(operand.levels())?;
        }
        Ok(operand)
    }

    fn subquery_value(&mut self, kind: Subquery) -> Parsed<Expr> {
        let start = self.next.offset;
        let statement = self.subquery(false)?;
        if kind == Subquery::Scalar && !has_one_result(&statement) {
            return Err(self.fault(
                start,
                "this subquery can have several rows; use ARRAY(...), or TOP 1",
            ));
        }
        Ok(Expr::apply(
            Operator::Subquery(kind, statement.into()),
            Vec::new(),
        ))
    }

    pub fn primary(&mut self) -> Parsed<Expr> {
        let start = self.next.offset;
        match (&self.next.kind, self.next.text) {
            (Kind::Literal(value), _) => {
                let literal = Expr::constant(value.clone());
                self.advance().map(|_| literal)
            }
            (Kind::Parameter, _) => self.parameter(),
            (Kind::Word, _) if self.sees_name() => self.word(),
            (_, "(") if self.peek()?.text.eq_ignore_ascii_case("SELECT") => {
                self.subquery_value(Subquery::Scalar)
            }
            (_, "(") => {
                self.advance()?;
                let inner = self.expression()?;
                self.expect(")").map(|()| inner)
            }
            (_, "[") => {
                let items = self.enclosed("]", Self::expression)?;
                self.container(start, Operator::Array, items)
            }
            (_, "{") => {
                let (names, values) = self.enclosed("}", Self::property)?.into_iter().unzip();
                self.container(start, Operator::Object(names), values)
            }
            _ => Err(self.expected("an expression")),
        }
    }

    /// The list between the next token and `close`, which may be empty.
    pub fn enclosed<T>(
        &mut self,
        close: &str,
        item: impl FnMut(&mut Self) -> Parsed<T>,
    ) -> Parsed<Vec<T>> {
        self.advance()?;
        let items = if self.sees(close) {
            Vec::new()
        } else {
            self.list(item)?
        };
        self.expect(close).map(|()| items)
    }

    fn container(&self, start: usize, operator: Operator, items: Vec<Expr>) -> Parsed<Expr> {
        match Expr::apply(operator, items) {
            Expr::Constant(Some(value)) => {
                self.shallow(start, &value).map(|()| Expr::constant(value))
            }
            other => Ok(other),
        }
    }

    fn shallow(&self, start: usize, value: &Value) -> Parsed<()> {
        match order::is_deeper_than(value, DEPTH_MAX) {
            true => Err(self.fault(
                start,
                format!("this value has more than {DEPTH_MAX} levels"),
            )),
            false => Ok(()),
        }
    }

    fn property(&mut self) -> Parsed<(String, Expr)> {
        let name = match &self.next.kind {
            Kind::Word => self.next.text.to_owned(),
            Kind::Literal(Value::String(name)) => name.clone(),
            _ => return Err(self.expected("the name of a property")),
        };
        self.advance()?;
        self.expect(":")?;
        Ok((name, self.expression()?))
    }

    fn parameter(&mut self) -> Parsed<Expr> {
        let Token { text, offset, .. } = self.advance()?;
        let given = self
            .parameters
            .iter()
            .rfind(|(name, _)| name.trim_start_matches('@') == &text[1..]);
        let (_, value) = given.ok_or_else(|| {
            self.fault(
                offset,
                format!("the parameter {} has no value", excerpt(text)),
            )
        })?;
        self.shallow(offset, value)?;
        if self.used.iter().any(|&used| std::ptr::eq(used, value)) {
            self.repeated_bytes += memory_bytes(value);
        }
        if self.repeated_bytes > REPEATED_BYTES_MAX {
            return Err(self.fault(
                offset,
                format!("{} is too large to be used so often", excerpt(text)),
            ));
        }
        self.used.push(value);
        Ok(Expr::constant(value.clone()))
    }

    fn word(&mut self) -> Parsed<Expr> {
        let word = self.advance()?;
        Ok(match &*word.text.to_ascii_lowercase() {
            "exists" if self.sees("(") => self.subquery_value(Subquery::Exists)?,
            "array" if self.sees("(") => self.subquery_value(Subquery::Array)?,
            _ if self.sees("(") => self.call(&word)?,
            "true" => Expr::constant(true),
            "false" => Expr::constant(false),
            "null" => Expr::constant(Value::Null),
            "undefined" => Expr::Constant(None),
            "udf" if self.sees(".") => {
                return Err(self.unsupported(word.offset, "a user-defined function"));
            }
            _ if let Some(known) = self.look_up(word.text) => known,
            "nan" => Expr::NotFinite(f64::NAN),
            "infinity" => Expr::NotFinite(f64::INFINITY),
            _ => self.resolve(word),
        })
    }

    fn call(&mut self, name: &Token<'_>) -> Parsed<Expr> {
        if let Some(aggregate) = Aggregate::named(name.text) {
            return self.aggregate(aggregate, name);
        }
        let mut arguments = self.enclosed(")", Self::expression)?;
        if name.text.eq_ignore_ascii_case("DOCUMENTID") {
            return match arguments == [Expr::Path(Vec::new())] {
                true => Ok(Expr::apply(Operator::DocumentId, arguments)),
                false => Err(self.fault(name.offset, "DOCUMENTID takes the name of the document")),
            };
        }
        if name.text.eq_ignore_ascii_case("VectorDistance") {
            self.is_reproducible = false;
            return Distance::call(arguments).map_err(|message| self.fault(name.offset, message));
        }
        if let Some(call) = self.full_text_call(name, &mut arguments)? {
            return Ok(call);
        }
        let function = Function::named(name.text).ok_or_else(|| {
            self.unsupported(name.offset, &format!("the function {}", excerpt(name.text)))
        })?;
        function
            .admit(arguments.len())
            .map_err(|message| self.fault(name.offset, message))?;
        if function.name.starts_with("REGEX")
            && let Some(Some(Value::String(pattern))) = arguments[1].as_constant()
            && let Some(what) = unsupported_syntax(pattern)
        {
            return Err(self.unsupported(name.offset, what));
        }
        self.is_reproducible &= function.is_reproducible();
        if function.varies == Varies::WithTime {
            self.reads_clock = true;
            let clock = || Expr::apply(Operator::function(CLOCK), Vec::new());
            arguments.push(self.now.map_or_else(clock, Expr::constant));
        }
        Ok(Expr::apply(Operator::Call(function), arguments))
    }

    fn aggregate(&mut self, aggregate: Aggregate, name: &Token<'_>) -> Parsed<Expr> {
        let Some(mut grouping) = self.grouping.take() else {
            let message = format!(
                "{} can only be among the results, and not within another aggregate",
                name.text
            );
            return Err(self.fault(name.offset, message));
        };
        self.expect("(")?;
        if self.sees("DISTINCT") {
            return Err(self.unsupported(self.next.offset, "DISTINCT within an aggregate"));
        }
        let argument = match aggregate == Aggregate::Count && self.takes("*")? {
            true => Expr::constant(1),
            false => self.expression()?,
        };
        self.expect(")")?;
        let result = Grouping::aggregate(grouping.slot, grouping.aggregates.len());
        grouping.aggregates.push((aggregate, argument));
        self.grouping = Some(grouping);
        Ok(result)
    }
}
