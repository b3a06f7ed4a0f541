//! Parses `FROM` and `JOIN`, which give a query its names.

use super::expr::{Expr, Operator, Step};
use super::lexer::{Kind, Token, token_at};
use super::parser::{Parsed, Parser};
use super::statement::{Join, Statement, Values};
use crate::error::excerpt;

/// What a `FROM` clause adds to its statement.
#[derive(Default)]
pub(super) struct Sources {
    pub reads_collection: bool,
    pub joins: Vec<Join>,
    /// A source that is a path must be defined.
    pub conditions: Vec<Expr>,
    /// The value of each source, for `SELECT *`.
    pub values: Vec<Expr>,
}

impl<'a> Parser<'a> {
    /// The `FROM` of the `SELECT` whose results come next, if it has one.
    pub fn find_from(&self) -> Option<Token<'a>> {
        let mut token = self.next.clone();
        let mut depth = 0_usize;
        let mut is_property = false;
        while token.kind != Kind::End {
            match token.text {
                "(" | "[" | "{" => depth += 1,
                ")" | "]" | "}" => depth = depth.checked_sub(1)?,
                word if depth == 0 && !is_property && word.eq_ignore_ascii_case("FROM") => {
                    return Some(token);
                }
                _ => {}
            }
            is_property = token.text == ".";
            token = token_at(self.text, token.end()).ok()?;
        }
        None
    }

    /// Parses `FROM` and its joins, and makes their names known. If the query `is_outermost`, a new
    /// name in its first source means the collection.
    pub fn sources(&mut self, is_outermost: bool) -> Parsed<Sources> {
        self.expect("FROM")?;
        let mut sources = Sources::default();
        let first_name = self.names.len();
        while sources.values.is_empty() || self.takes("JOIN")? {
            let start = self.next.offset;
            let (name, value) = self.source(&mut sources, is_outermost)?;
            if let Some(name) = name {
                if self.names[first_name..]
                    .iter()
                    .any(|(known, _)| *known == name)
                {
                    let message = format!(
                        "two sources are called {}; rename one with AS",
                        excerpt(name)
                    );
                    return Err(self.fault(start, message));
                }
                self.names.push((name, value.clone()));
            }
            sources.values.push(value);
            self.within_limit(2 * sources.values.len())?;
        }
        Ok(sources)
    }

    /// One source's name, and its value in a row.
    fn source(
        &mut self,
        sources: &mut Sources,
        is_outermost: bool,
    ) -> Parsed<(Option<&'a str>, Expr)> {
        let may_be_collection = is_outermost && sources.values.is_empty();
        let element = match self.peek()?.text.eq_ignore_ascii_case("IN") {
            true => Some(self.name()?),
            false => None,
        };
        self.takes("IN")?;
        let (mut name, mut value) = (None, Expr::Path(Vec::new()));
        if self.sees("(") {
            let rows = self.subquery(may_be_collection)?;
            value = self.bind(sources, Values::Rows(rows.into()));
        } else {
            let word = self.next.clone();
            name = Some(self.name()?);
            match may_be_collection {
                true => sources.reads_collection = true,
                false => value = self.resolve(word),
            }
        }
        while let Some(key) = self.member()? {
            name = (self.previous.kind == Kind::Word).then_some(self.previous.text);
            if key
                .as_constant()
                .flatten()
                .and_then(Step::named_by)
                .is_none()
            {
                return Err(self.fault(
                    self.previous.offset,
                    "a path in FROM can have only constant steps",
                ));
            }
            value = Expr::apply(Operator::Member, vec![value, key]);
        }
        if element.is_some() {
            return Ok((element, self.bind(sources, Values::Elements(value))));
        }
        if !value.is_always_defined() {
            sources.conditions.push(value.clone().defined());
        }
        Ok((self.alias()?.or(name), value))
    }

    fn bind(&mut self, sources: &mut Sources, values: Values) -> Expr {
        let slot = self.new_slot();
        sources.joins.push(Join { slot, values });
        Expr::Variable(slot, Vec::new())
    }

    /// A `SELECT` in parentheses.
    pub fn subquery(&mut self, is_outermost: bool) -> Parsed<Statement> {
        // Parsing a subquery takes as much of the stack as several operators do.
        const LEVELS: usize = 4;
        self.expect("(")?;
        self.nesting += LEVELS;
        self.within_limit(self.nesting)?;
        let statement = self.select(is_outermost)?;
        self.nesting -= LEVELS;
        self.expect(")").map(|()| statement)
    }
}
