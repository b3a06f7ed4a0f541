//! Builds expressions in the form that the planner expects.

use serde_json::Value;

use super::eval::Scope;
use super::expr::{Comparison, Expr, Operator, Step};
use super::functions::function::Varies;
use super::meter::Meter;
use crate::document::{memory_bytes, order};

/// Folding may make the constants of a query this much larger at a time. Otherwise a short query could
/// fill memory while it is parsed.
const FOLDED_GROWTH_BYTES_MAX: usize = 1024;

impl Expr {
    /// `operator` over `operands`, in the form that planners expect: constants are folded, and
    /// stand on the right of a comparison; steps join their path; chains of `AND` or `OR` are flat; and
    /// a test against a list of constants is an `IN` whose list is sorted.
    pub fn apply(mut operator: Operator, mut operands: Vec<Self>) -> Self {
        match (&mut operator, &mut operands[..]) {
            (
                Operator::Member,
                [
                    Self::Path(steps) | Self::Variable(_, steps),
                    Self::Constant(Some(key)),
                ],
            ) if let Some(step) = Step::named_by(key) => {
                steps.push(step);
                return operands.swap_remove(0);
            }
            (Operator::Compare(comparison), [Self::Constant(_) | Self::NotFinite(_), other])
                if !matches!(other, Self::NotFinite(_)) =>
            {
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
            (
                Operator::Call(function),
                [Self::Constant(Some(Value::Array(list))), subject, flag @ ..],
            ) if function.name == "ARRAY_CONTAINS"
                && !list.is_empty()
                && flag.iter().all(|flag| *flag == Self::constant(false)) =>
            {
                let list = list.drain(..).map(Self::constant);
                return Self::apply(
                    Operator::IN,
                    [subject.clone()].into_iter().chain(list).collect(),
                );
            }
            (Operator::In { is_sorted }, [_, list @ ..])
                if list
                    .iter()
                    .all(|item| matches!(item, Self::Constant(Some(_)))) =>
            {
                *is_sorted = true;
                list.sort_by(|a, b| match (a, b) {
                    (Self::Constant(Some(a)), Self::Constant(Some(b))) => order::total(a, b),
                    _ => std::cmp::Ordering::Equal,
                });
            }
            _ => {}
        }
        if let Some(expr) = with_infinity(&operator, &operands) {
            return expr;
        }
        let inner = match &operator {
            Operator::Subquery(_, statement) => statement.levels(),
            _ => operands.iter().map(Self::levels).max().unwrap_or(0),
        };
        let expr = Self::Apply {
            operator,
            operands,
            levels: 1 + inner,
        };
        expr.folded().map_or(expr, Self::Constant)
    }

    /// Every one of `conditions` is true.
    pub fn all(conditions: impl IntoIterator<Item = Self>) -> Self {
        let mut conditions = Vec::from_iter(conditions);
        conditions.retain(|condition| *condition != Self::constant(true));
        match conditions.len() {
            1 => conditions.swap_remove(0),
            _ => Self::apply(Operator::And, conditions),
        }
    }

    /// The condition that it has a value.
    pub fn defined(self) -> Self {
        Self::apply(Operator::function("IS_DEFINED"), vec![self])
    }

    /// Its value, if that can be worked out once for all rows.
    fn folded(&self) -> Option<Option<Value>> {
        let (operator, operands) = self.parts()?;
        let bytes = |operand: &Self| match operand {
            Self::Constant(value) => Some(value.as_ref().map_or(0, memory_bytes)),
            Self::NotFinite(_) => Some(0),
            _ => None,
        };
        let operand_bytes = operands.iter().map(bytes).sum::<Option<usize>>()?;
        let meter = Meter::with_bytes_max(match operator {
            Operator::Subquery(..) => return None,
            Operator::Call(function) if function.varies == Varies::WithEachCall => return None,
            Operator::Call(_) => operand_bytes + FOLDED_GROWTH_BYTES_MAX,
            _ => usize::MAX,
        });
        let value = Scope::new(&meter).owned(self);
        meter.check().ok().map(|()| value)
    }
}

/// The meaning of the operations on `NaN` and the infinities that have one.
fn with_infinity(operator: &Operator, operands: &[Expr]) -> Option<Expr> {
    let compare = |comparison, subject: &Expr, other| {
        Expr::apply(Operator::Compare(comparison), vec![subject.clone(), other])
    };
    Some(match (operator, operands) {
        (Operator::Call(function), &[Expr::NotFinite(number)]) => match function.name {
            "-" => Expr::NotFinite(-number),
            "+" => Expr::NotFinite(number),
            "IS_DEFINED" | "IS_NUMBER" | "IS_PRIMITIVE" => Expr::constant(true),
            "TOSTRING" => Expr::constant(number.to_string().replace("inf", "Infinity")),
            _ => return None,
        },
        (&Operator::Compare(comparison), &[Expr::NotFinite(a), Expr::NotFinite(b)]) => {
            let order = a.partial_cmp(&b);
            Expr::constant(order.map_or(comparison == Comparison::NotEqual, |order| {
                comparison.holds(order)
            }))
        }
        // No value equals it, and every number is on one side of it.
        (&Operator::Compare(comparison), &[ref subject, Expr::NotFinite(number)]) => {
            let holds = 0.0_f64
                .partial_cmp(&number)
                .is_some_and(|order| comparison.holds(order));
            match (comparison, holds) {
                (Comparison::Equal, _) => unless_undefined(subject, false),
                (Comparison::NotEqual, _) => unless_undefined(subject, true),
                (_, true) => compare(Comparison::LessOrEqual, subject, Expr::constant(f64::MAX)),
                (_, false) => compare(Comparison::Greater, subject, Expr::constant(f64::MAX)),
            }
        }
        (Operator::Between, [subject, Expr::NotFinite(f64::NEG_INFINITY), high]) => Expr::apply(
            Operator::Between,
            vec![subject.clone(), Expr::constant(f64::MIN), high.clone()],
        ),
        (Operator::Between, [subject, low, Expr::NotFinite(f64::INFINITY)]) => Expr::apply(
            Operator::Between,
            vec![subject.clone(), low.clone(), Expr::constant(f64::MAX)],
        ),
        _ => return None,
    })
}

/// `truth` where `subject` is defined, and undefined elsewhere.
fn unless_undefined(subject: &Expr, truth: bool) -> Expr {
    let operands = vec![
        subject.clone().defined(),
        Expr::constant(truth),
        Expr::Constant(None),
    ];
    Expr::apply(Operator::function("IIF"), operands)
}
