//! Builds expressions in the form that the planner expects.

use super::eval::Scope;
use super::expr::{Expr, Operator, Step};

impl Expr {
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
}
