//! A parsed expression.

use std::cmp::Ordering;

use serde_json::Value;

use super::distance::Distance;
use super::eval::Scope;
use super::functions::Function;

/// The most levels in an expression, which bounds every recursion over one.
pub(crate) const LEVELS_MAX: usize = 128;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Expr {
    /// `None` is `undefined`.
    Constant(Option<Value>),
    /// A place in the document. With no steps, it is the document.
    Path(Vec<Step>),
    /// The result of the statement's aggregate at this position.
    Aggregate(usize),
    Apply {
        operator: Operator,
        operands: Vec<Expr>,
        levels: usize,
    },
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
    /// With these names for the operands.
    Object(Vec<String>),
    Not,
    /// Of any number of operands.
    And,
    /// Of any number of operands.
    Or,
    Compare(Comparison),
    /// Whether the first operand equals any other.
    In,
    /// Whether the first operand is from the second to the third.
    Between,
    Call(&'static Function),
    Distance(Box<Distance>),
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

    /// The one that says the same with its operands swapped.
    fn mirrored(self) -> Self {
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
            _ => super::functions::whole(value)?
                .try_into()
                .ok()
                .map(Self::Position),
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

    /// `operator` over `operands`, in the form that planners expect: constants are folded, and
    /// stand on the right of a comparison; steps join their path; and chains of `AND` or `OR` are flat.
    pub fn apply(mut operator: Operator, mut operands: Vec<Self>) -> Self {
        match (&mut operator, &mut operands[..]) {
            (Operator::Member, [Self::Path(steps), Self::Constant(Some(key))])
                if let Some(step) = Step::named_by(key) =>
            {
                steps.push(step);
                return operands.swap_remove(0);
            }
            (Operator::Compare(comparison), [Self::Constant(_), _]) => {
                *comparison = comparison.mirrored();
                operands.reverse();
            }
            (operator @ (Operator::And | Operator::Or), _) => {
                let flatten = |operand| match operand {
                    Self::Apply {
                        operator: inner,
                        operands,
                        ..
                    } if inner == *operator => operands,
                    other => vec![other],
                };
                operands = operands.into_iter().flat_map(flatten).collect();
            }
            _ => {}
        }
        let is_constant = operands
            .iter()
            .all(|operand| matches!(operand, Self::Constant(_)));
        let levels = 1 + operands.iter().map(Self::levels).max().unwrap_or(0);
        let expr = Self::Apply {
            operator,
            operands,
            levels,
        };
        match is_constant {
            true => Self::Constant(
                Scope::default()
                    .value(&expr)
                    .map(|value| value.into_owned()),
            ),
            false => expr,
        }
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

    /// The conditions that must all be true for this one to be.
    pub fn conjuncts(&self) -> &[Self] {
        match self.parts() {
            Some((Operator::And, operands)) => operands,
            _ => std::slice::from_ref(self),
        }
    }

    /// Calls `visit` with each path that it reads, and whether `VectorDistance` is what reads it.
    pub fn paths<'a>(&'a self, visit: &mut impl FnMut(&'a [Step], bool)) {
        match self {
            Self::Path(steps) => visit(steps, false),
            Self::Apply {
                operator, operands, ..
            } => {
                for operand in operands {
                    match (operator, operand) {
                        (Operator::Distance(_), Self::Path(steps)) => visit(steps, true),
                        _ => operand.paths(visit),
                    }
                }
            }
            Self::Constant(_) | Self::Aggregate(_) => {}
        }
    }

    pub fn reads_document(&self) -> bool {
        let mut reads = false;
        self.paths(&mut |_, _| reads = true);
        reads
    }
}
