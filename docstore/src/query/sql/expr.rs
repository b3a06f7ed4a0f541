//! A parsed expression.

use std::cmp::Ordering;
use std::sync::Arc;

use serde_json::Value;

use super::functions::function::{Function, Varies};
use super::statement::Statement;
use crate::Metric;
use crate::document::number;
use crate::text::clause::Argument;
use crate::text::condition::TextCondition;

/// The most levels in an expression, which bounds every recursion over one.
pub(crate) const LEVELS_MAX: usize = 128;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Expr {
    /// `None` is `undefined`.
    Constant(Option<Value>),
    /// A path into the document. With no steps, it is the whole document.
    Path(Vec<Step>),
    /// A path into the value that a join or a group has bound.
    Variable(Slot, Vec<Step>),
    /// `NaN` or an infinity. No value can be one, so it is undefined wherever
    /// [simplification](super::simplify) has not given it a meaning.
    NotFinite(f64),
    Apply {
        operator: Operator,
        operands: Vec<Expr>,
        levels: usize,
    },
}

/// Identifies a variable within a query.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot(pub u32);

/// What becomes of the rows of a subquery.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Subquery {
    /// The only row, or undefined.
    Scalar,
    Exists,
    Array,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Name(String),
    Position(usize),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Operator {
    /// A property or an element of the first operand, as the second says.
    Member,
    Array,
    /// An object with these property names, one for each operand.
    Object(Vec<String>),
    Not,
    /// Takes any number of operands.
    And,
    /// Takes any number of operands.
    Or,
    Compare(Comparison),
    /// Whether the first operand equals any other.
    In {
        /// Whether the others are defined constants, in ascending order.
        is_sorted: bool,
    },
    /// Whether the first operand is from the second to the third.
    Between,
    Call(&'static Function),
    Distance(Box<Distance>),
    /// `FullTextContains` and its forms. The operand is the text.
    TextMatch(Arc<TextCondition>),
    /// `FullTextScore`. The operand is the path of the text.
    TextScore(Arc<[Argument]>),
    /// What `ORDER BY RANK` orders by. The operands are calls of `FullTextScore` and `VectorDistance`, and
    /// `RRF` fuses them with these weights. With no weights, there is one call of `FullTextScore`.
    Rank(Vec<f64>),
    /// The document's ordinal. The operand is the document.
    DocumentId,
    /// The document with its [system properties](crate::Stamp::apply), given this link. The operands
    /// are the paths that it reads.
    Stamped(Arc<str>),
    /// It has no operands.
    Subquery(Subquery, Arc<Statement>),
}

impl Operator {
    pub const IN: Self = Self::In { is_sorted: false };

    /// A call of a built-in function. `name` must be a known function, so it cannot be user input.
    pub fn function(name: &str) -> Self {
        Self::Call(Function::named(name).expect("it is in the tables"))
    }
}

/// The constant parts of a call of `VectorDistance`. Its operands are the one or two vectors that are not constant.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Distance {
    pub query: Option<Vec<f32>>,
    pub exact: bool,
    /// The default is the metric of the path's index, or cosine if the path has none.
    pub metric: Option<Metric>,
    pub list_multiplier: Option<f64>,
    pub rerank_multiplier: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

impl Comparison {
    pub fn holds(self, order: Ordering) -> bool {
        match self {
            Self::Equal => order.is_eq(),
            Self::NotEqual => order.is_ne(),
            Self::Less => order.is_lt(),
            Self::LessOrEqual => order.is_le(),
            Self::Greater => order.is_gt(),
            Self::GreaterOrEqual => order.is_ge(),
        }
    }

    /// Whether it is defined only between scalars of one type.
    pub fn is_ordering(self) -> bool {
        !matches!(self, Self::Equal | Self::NotEqual)
    }

    /// The equivalent comparison with the operands swapped.
    pub(super) fn mirrored(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::Greater => Self::Less,
            Self::GreaterOrEqual => Self::LessOrEqual,
            symmetric => symmetric,
        }
    }
}

impl Step {
    /// The step that `value` names between brackets.
    pub fn named_by(value: &Value) -> Option<Self> {
        match value {
            Value::String(name) => Some(Self::Name(name.clone())),
            _ => number::whole(value)?.try_into().ok().map(Self::Position),
        }
    }

    pub fn follow<'a>(&self, value: &'a Value) -> Option<&'a Value> {
        match self {
            Self::Name(name) => value.get(name),
            Self::Position(position) => value.get(position),
        }
    }
}

impl Expr {
    pub fn constant(value: impl Into<Value>) -> Self {
        Self::Constant(Some(value.into()))
    }

    pub fn levels(&self) -> usize {
        match self {
            Self::Apply { levels, .. } => *levels,
            _ => 0,
        }
    }

    /// Its value, which may be undefined, if that is the same for every document.
    pub fn as_constant(&self) -> Option<Option<&Value>> {
        match self {
            Self::Constant(value) => Some(value.as_ref()),
            _ => None,
        }
    }

    /// The operator and its operands, if it has any.
    pub fn parts(&self) -> Option<(&Operator, &[Self])> {
        match self {
            Self::Apply {
                operator, operands, ..
            } => Some((operator, operands)),
            _ => None,
        }
    }

    pub fn is_distance(&self) -> bool {
        matches!(self.parts(), Some((Operator::Distance(_), _)))
    }

    /// The conditions that must all be true for this one to be.
    pub fn conjuncts(&self) -> &[Self] {
        match self.parts() {
            Some((Operator::And, operands)) => operands,
            _ => std::slice::from_ref(self),
        }
    }

    /// Calls `visit` with it and with everything within it, in subqueries too. It leaves out what is
    /// within an expression for which `visit` returns false.
    pub fn walk<'a>(&'a self, visit: &mut dyn FnMut(&'a Self) -> bool) {
        if visit(self)
            && let Some((operator, operands)) = self.parts()
        {
            operands.iter().for_each(|operand| operand.walk(visit));
            if let Operator::Subquery(_, statement) = operator {
                statement.for_each_expr(&mut |expr| expr.walk(visit));
            }
        }
    }

    /// Replaces each outermost expression for which `replacement` has one.
    pub fn replace(&mut self, replacement: &dyn Fn(&Self) -> Option<Self>) {
        if let Some(new) = replacement(self) {
            *self = new;
        } else if let Self::Apply {
            operator, operands, ..
        } = self
        {
            operands
                .iter_mut()
                .for_each(|operand| operand.replace(replacement));
            if let Operator::Subquery(_, statement) = operator {
                Arc::make_mut(statement).change_each_expr(&|expr| expr.replace(replacement));
            }
        }
    }

    /// Whether it, or anything within it, passes `test`.
    pub fn has(&self, test: impl Fn(&Self) -> bool) -> bool {
        let mut has = false;
        self.walk(&mut |expr| {
            has = has || test(expr);
            !has
        });
        has
    }

    /// Calls `visit` with each path that it reads, and whether `VectorDistance` is what reads it.
    pub fn paths<'a>(&'a self, visit: &mut dyn FnMut(&'a [Step], bool)) {
        self.walk(&mut |expr| {
            match (expr, expr.parts()) {
                (Self::Path(steps), _) => visit(steps, false),
                (_, Some((Operator::Distance(_), operands))) => {
                    for operand in operands {
                        match operand {
                            Self::Path(steps) => visit(steps, true),
                            _ => operand.paths(visit),
                        }
                    }
                }
                (_, Some((Operator::DocumentId, _))) => {}
                _ => return true,
            }
            false
        });
    }

    pub fn reads_document(&self) -> bool {
        self.has(|expr| matches!(expr, Self::Path(_)))
    }

    pub fn reads_any(&self, slots: &[Slot]) -> bool {
        self.has(|expr| matches!(expr, Self::Variable(slot, _) if slots.contains(slot)))
    }

    /// Whether it can give another value for the same document, as `RAND()` does.
    pub fn varies(&self) -> bool {
        self.has(|expr| {
            matches!(expr.parts(), Some((Operator::Call(call), _)) if call.varies == Varies::WithEachCall)
        })
    }

    /// Whether it is certain to have a value.
    pub fn is_always_defined(&self) -> bool {
        match self {
            Self::Constant(value) => value.is_some(),
            Self::Path(steps) | Self::Variable(_, steps) => steps.is_empty(),
            _ => matches!(
                self.parts(),
                Some((
                    Operator::Array | Operator::Object(_) | Operator::Stamped(_),
                    _
                ))
            ),
        }
    }
}
