//! Parses what stands between operators: literals, paths, parameters and calls.

use serde_json::Value;

use super::aggregate::Aggregate;
use super::expr::{Distance, Expr, Operator};
use super::functions::function::Function;
use super::lexer::{Kind, Token};
use super::parser::{Parsed, Parser};
use crate::DEPTH_MAX;
use crate::document::order;
use crate::error::excerpt;

/// Reserved words, which cannot be the alias of the document or of a result. After a dot, any word
/// is a property name.
const KEYWORDS: [&str; 23] = [
    "AND", "AS", "ASC", "BETWEEN", "BY", "DESC", "DISTINCT", "ESCAPE", "FROM", "GROUP", "HAVING",
    "IN", "JOIN", "LIKE", "LIMIT", "NOT", "OFFSET", "OR", "ORDER", "SELECT", "TOP", "VALUE",
    "WHERE",
];

impl<'a> Parser<'a> {
    pub fn sees_name(&self) -> bool {
        self.next.kind == Kind::Word && !KEYWORDS.iter().any(|keyword| self.sees(keyword))
    }

    pub fn operand(&mut self) -> Parsed<Expr> {
        let mut operand = self.primary()?;
        loop {
            let key = if self.takes(".")? {
                if self.next.kind != Kind::Word {
                    return Err(self.expected("the name of a property"));
                }
                Expr::constant(self.advance()?.text)
            } else if self.takes("[")? {
                let key = self.expression()?;
                self.expect("]").map(|()| key)?
            } else {
                return Ok(operand);
            };
            operand = Expr::apply(Operator::Member, vec![operand, key]);
            self.within_limit(operand.levels())?;
        }
    }

    pub fn primary(&mut self) -> Parsed<Expr> {
        let start = self.next.offset;
        if self.sees("SELECT") || self.sees("EXISTS") {
            return Err(self.unsupported(start, "a subquery"));
        }
        match (&self.next.kind, self.next.text) {
            (Kind::Literal(value), _) => {
                let literal = Expr::constant(value.clone());
                self.advance().map(|_| literal)
            }
            (Kind::Parameter, _) => self.parameter(),
            (Kind::Word, _) if self.sees_name() => self.word(),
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
    fn enclosed<T>(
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
        self.used.push(value);
        Ok(Expr::constant(value.clone()))
    }

    fn word(&mut self) -> Parsed<Expr> {
        let word = self.advance()?;
        Ok(match &*word.text.to_ascii_lowercase() {
            _ if self.sees("(") => self.call(&word)?,
            "true" => Expr::constant(true),
            "false" => Expr::constant(false),
            "null" => Expr::constant(Value::Null),
            "undefined" => Expr::Constant(None),
            "udf" if self.sees(".") => {
                return Err(self.unsupported(word.offset, "a user-defined function"));
            }
            _ => {
                self.roots.push(word);
                Expr::Path(Vec::new())
            }
        })
    }

    fn call(&mut self, name: &Token<'_>) -> Parsed<Expr> {
        if let Some(aggregate) = Aggregate::named(name.text) {
            return self.aggregate(aggregate, name);
        }
        let arguments = self.enclosed(")", Self::expression)?;
        if name.text.eq_ignore_ascii_case("VectorDistance") {
            return Distance::call(arguments).map_err(|message| self.fault(name.offset, message));
        }
        let function = Function::named(name.text).ok_or_else(|| {
            self.unsupported(name.offset, &format!("the function {}", excerpt(name.text)))
        })?;
        function
            .admit(arguments.len())
            .map_err(|message| self.fault(name.offset, message))?;
        Ok(Expr::apply(Operator::Call(function), arguments))
    }

    fn aggregate(&mut self, aggregate: Aggregate, name: &Token<'_>) -> Parsed<Expr> {
        let Some(mut aggregates) = self.aggregates.take() else {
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
        aggregates.push((aggregate, argument));
        Ok(Expr::Aggregate(
            self.aggregates.insert(aggregates).len() - 1,
        ))
    }
}
