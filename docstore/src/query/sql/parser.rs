//! Parses operators, by precedence climbing.

use serde_json::Value;

use super::error::InvalidQuery;
use super::expr::{Comparison, Expr, LEVELS_MAX, Operator, Slot};
use super::grouping::Grouping;
use super::lexer::{Kind, Token, token_at};
use super::rewrite::DISTINCT_SLOT;
use crate::error::excerpt;

pub(super) type Parsed<T> = Result<T, InvalidQuery>;

pub(super) struct Parser<'a> {
    pub text: &'a str,
    pub next: Token<'a>,
    pub previous: Token<'a>,
    pub parameters: &'a [(&'a str, Value)],
    /// The parameters' values, in the order of their use.
    pub used: Vec<&'a Value>,
    /// The memory of the copies of parameters that were used more than once.
    pub repeated_bytes: usize,
    /// The names that are in scope, with what they stand for. A later one hides an earlier one.
    pub names: Vec<(&'a str, Expr)>,
    /// The error for the first unknown name. A syntax error is reported instead, since it may be the cause.
    pub unknown_name: Option<InvalidQuery>,
    /// It has the aggregates parsed so far, and is `None` where aggregates are not allowed.
    pub grouping: Option<Grouping>,
    /// The current time in ticks, if it is to be the same for every row.
    pub now: Option<i64>,
    pub reads_clock: bool,
    /// Whether the text so far has the same value on every machine. The expression cannot tell, once calls are folded.
    pub is_reproducible: bool,
    last_slot: Slot,
    pub nesting: usize,
}

/// From the loosest binding to the tightest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Binding {
    Any,
    Choice,
    Coalescence,
    Or,
    And,
    Not,
    Comparison,
    Concatenation,
    BitOr,
    BitXor,
    BitAnd,
    Shift,
    Sum,
    Product,
    Sign,
}

const COMPARISONS: [(&str, Comparison); 7] = [
    ("=", Comparison::Equal),
    ("!=", Comparison::NotEqual),
    ("<>", Comparison::NotEqual),
    ("<", Comparison::Less),
    ("<=", Comparison::LessOrEqual),
    (">", Comparison::Greater),
    (">=", Comparison::GreaterOrEqual),
];

impl<'a> Parser<'a> {
    pub fn new(text: &'a str, parameters: &'a [(&'a str, Value)]) -> Parsed<Self> {
        let first = token_at(text, 0)?;
        Ok(Self {
            text,
            previous: first.clone(),
            next: first,
            parameters,
            used: Vec::new(),
            repeated_bytes: 0,
            names: Vec::new(),
            unknown_name: None,
            grouping: None,
            now: None,
            reads_clock: false,
            is_reproducible: true,
            last_slot: DISTINCT_SLOT,
            nesting: 0,
        })
    }

    /// The token after the next one.
    pub fn peek(&self) -> Parsed<Token<'a>> {
        token_at(self.text, self.next.end())
    }

    pub fn advance(&mut self) -> Parsed<Token<'a>> {
        let after = self.peek()?;
        self.previous = std::mem::replace(&mut self.next, after);
        Ok(self.previous.clone())
    }

    pub fn new_slot(&mut self) -> Slot {
        self.last_slot.0 += 1;
        self.last_slot
    }

    /// What `name` stands for, if it is in scope.
    pub fn look_up(&self, name: &str) -> Option<Expr> {
        let known = self.names.iter().rfind(|(known, _)| *known == name);
        known.map(|(_, value)| value.clone())
    }

    /// What `name` stands for. If it is unknown, [`Self::finish`] fails.
    pub fn resolve(&mut self, name: Token<'a>) -> Expr {
        let known = self.look_up(name.text);
        if known.is_none() && self.unknown_name.is_none() {
            let word = excerpt(name.text);
            let message = match self.names.first() {
                Some((known, _)) => format!(
                    "{word} is unknown; write a property as {}.{word}, and a string in quotes",
                    excerpt(known)
                ),
                None => format!("{word} is unknown, since no FROM names it"),
            };
            self.unknown_name = Some(self.fault(name.offset, message));
        }
        known.unwrap_or(Expr::Path(Vec::new()))
    }

    /// Whether this keyword or symbol comes next.
    pub fn sees(&self, text: &str) -> bool {
        self.next.text.eq_ignore_ascii_case(text)
    }

    pub fn takes(&mut self, text: &str) -> Parsed<bool> {
        self.sees(text)
            .then(|| self.advance())
            .transpose()
            .map(|taken| taken.is_some())
    }

    pub fn expect(&mut self, text: &str) -> Parsed<()> {
        if self.takes(text)? {
            Ok(())
        } else {
            Err(self.expected(text))
        }
    }

    pub fn expected(&self, what: &str) -> InvalidQuery {
        let found = match self.next.kind {
            Kind::End => "the end".to_owned(),
            _ => excerpt(self.next.text),
        };
        self.fault(
            self.next.offset,
            format!("expected {what}, and found {found}"),
        )
    }

    pub fn fault(&self, offset: usize, message: impl Into<String>) -> InvalidQuery {
        InvalidQuery::at(self.text, offset, message)
    }

    pub fn unsupported(&self, offset: usize, what: &str) -> InvalidQuery {
        InvalidQuery::unsupported(self.text, offset, what)
    }

    /// One or more of what `item` parses, with commas between.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.takes(",")? {
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// Requires the end of the text, and that every name was known.
    pub fn finish(&mut self) -> Parsed<()> {
        self.takes(";")?;
        if self.next.kind != Kind::End {
            return Err(self.expected("the end"));
        }
        self.unknown_name.take().map_or(Ok(()), Err)
    }

    pub fn expression(&mut self) -> Parsed<Expr> {
        self.tighter_than(Binding::Any)
    }

    /// An expression whose operators all bind more tightly than `floor`.
    fn tighter_than(&mut self, floor: Binding) -> Parsed<Expr> {
        self.nesting += 1;
        self.within_limit(self.nesting)?;
        let mut left = self.prefixed()?;
        while let Some(binding) = self.binding()?.filter(|&binding| binding > floor) {
            left = self.infix(left, binding)?;
            self.within_limit(left.levels())?;
        }
        self.within_limit(left.levels())?;
        self.nesting -= 1;
        Ok(left)
    }

    pub fn within_limit(&self, levels: usize) -> Parsed<()> {
        let too_deep = || {
            self.fault(
                self.next.offset,
                format!("the expression has more than {LEVELS_MAX} levels"),
            )
        };
        (levels <= LEVELS_MAX).then_some(()).ok_or_else(too_deep)
    }

    fn prefixed(&mut self) -> Parsed<Expr> {
        let (operator, binding) = match self.next.text {
            _ if self.sees("NOT") => (Operator::Not, Binding::Not),
            "-" | "+" | "~" => (Operator::function(self.next.text), Binding::Sign),
            _ => return self.operand(),
        };
        self.advance()?;
        Ok(Expr::apply(operator, vec![self.tighter_than(binding)?]))
    }

    /// How tightly the next token binds, if it is an operator that follows its first operand.
    fn binding(&self) -> Parsed<Option<Binding>> {
        Ok(Some(match self.next.text {
            "?" => Binding::Choice,
            "??" => Binding::Coalescence,
            "||" => Binding::Concatenation,
            "+" | "-" => Binding::Sum,
            "*" | "/" | "%" => Binding::Product,
            "|" => Binding::BitOr,
            "^" => Binding::BitXor,
            "&" => Binding::BitAnd,
            "<<" | ">>" | ">>>" => Binding::Shift,
            _ if self.sees("IS") => {
                return Err(self.fault(
                    self.next.offset,
                    "there is no IS; use IS_NULL(...) or IS_DEFINED(...)",
                ));
            }
            _ if self.sees("OR") => Binding::Or,
            _ if self.sees("AND") => Binding::And,
            _ if ["NOT", "IN", "BETWEEN", "LIKE"]
                .iter()
                .any(|word| self.sees(word)) =>
            {
                Binding::Comparison
            }
            text if COMPARISONS.iter().any(|(symbol, _)| *symbol == text) => Binding::Comparison,
            _ => return Ok(None),
        }))
    }

    fn infix(&mut self, left: Expr, binding: Binding) -> Parsed<Expr> {
        if binding == Binding::Comparison && self.next.kind == Kind::Word {
            return self.predicate(left);
        }
        let symbol = self.advance()?.text;
        let mut operands = vec![left];
        let operator = match binding {
            Binding::Choice => {
                operands.push(self.expression()?);
                self.expect(":")?;
                operands.push(self.expression()?);
                return Ok(Expr::apply(Operator::function("IIF"), operands));
            }
            Binding::Or => Operator::Or,
            Binding::And => Operator::And,
            _ => match COMPARISONS.iter().find(|(known, _)| *known == symbol) {
                Some(&(_, comparison)) => Operator::Compare(comparison),
                None => Operator::function(symbol),
            },
        };
        operands.push(self.tighter_than(binding)?);
        while matches!(binding, Binding::Or | Binding::And) && self.takes(symbol)? {
            operands.push(self.tighter_than(binding)?);
        }
        Ok(Expr::apply(operator, operands))
    }

    /// `[NOT] IN`, `BETWEEN` or `LIKE`, and what follows it.
    fn predicate(&mut self, subject: Expr) -> Parsed<Expr> {
        let negated = self.takes("NOT")?;
        let mut operands = vec![subject];
        let operator = if self.takes("IN")? {
            self.expect("(")?;
            operands.extend(self.list(Self::expression)?);
            self.expect(")")?;
            Operator::IN
        } else if self.takes("BETWEEN")? {
            operands.push(self.tighter_than(Binding::Comparison)?);
            self.expect("AND")?;
            operands.push(self.tighter_than(Binding::Comparison)?);
            Operator::Between
        } else if self.takes("LIKE")? {
            operands.push(self.tighter_than(Binding::Comparison)?);
            if self.takes("ESCAPE")? {
                operands.push(self.tighter_than(Binding::Comparison)?);
            }
            Operator::function("LIKE")
        } else {
            return Err(self.expected("IN, BETWEEN or LIKE"));
        };
        let predicate = Expr::apply(operator, operands);
        Ok(if negated {
            Expr::apply(Operator::Not, vec![predicate])
        } else {
            predicate
        })
    }
}
