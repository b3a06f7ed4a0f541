//! Evaluates an expression for one document.
//!
//! `None` is `undefined`: the value of a missing property, and the result of any operation on
//! operands of the wrong type. Logic is three-valued, and only `true` keeps a row.

use std::borrow::Cow;
use std::cmp::Ordering;

use serde_json::{Map, Value};

use super::expr::{Comparison, Distance, Expr, Operator, Slot, Step};
use super::functions::function::{Evaluated, connect};
use super::meter::Meter;
use crate::document::item::{ETAG, Stamp, TIMESTAMP};
use crate::document::order::Type;
use crate::document::path::Path;
use crate::document::{float_to_json, memory_bytes, order, vector_from_json};
use crate::text::condition::TextCondition;
use crate::{Language, Metric, Result};

/// An indexed path, and the vector that its index holds for the document.
pub(crate) struct HeldVector<'a> {
    pub path: &'a Path,
    pub metric: Metric,
    pub vector: Option<Vec<f32>>,
}

/// A document, and what the store knows of it besides its body.
#[derive(Clone, Copy)]
pub(crate) struct Subject<'a> {
    pub id: &'a str,
    pub body: &'a Value,
    pub vectors: &'a [HeldVector<'a>],
    pub stamp: Stamp,
    /// The paths that have a text index, each with its language.
    pub languages: &'a [(Path, Language)],
}

impl<'a> Subject<'a> {
    /// A property of the body hides the system property of the same name.
    fn get(&self, steps: &[Step]) -> Evaluated<'a> {
        match (follow(self.body, steps), steps) {
            (_, [Step::Name(name)]) if name == Stamp::STORED_ID => Some(Cow::Owned(self.id.into())),
            (Some(value), _) => Some(Cow::Borrowed(value)),
            (None, [Step::Name(name)]) if name == TIMESTAMP => {
                Some(Cow::Owned((self.stamp.written_ms? / 1000).into()))
            }
            (None, [Step::Name(name)]) if name == ETAG => {
                Some(Cow::Owned(self.stamp.etag().into()))
            }
            _ => None,
        }
    }
}

pub(crate) fn follow<'a>(value: &'a Value, steps: &[Step]) -> Option<&'a Value> {
    steps
        .iter()
        .try_fold(value, |value, step| step.follow(value))
}

/// A variable's value, and the variables that were bound before it.
struct Binding<'a> {
    slot: Slot,
    value: &'a Value,
    outer: Option<&'a Binding<'a>>,
}

/// What the names in an expression stand for.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'a> {
    pub document: Option<&'a Subject<'a>>,
    pub meter: &'a Meter<'a>,
    variables: Option<&'a Binding<'a>>,
}

/// Runs `work` with `slot` bound to `value`, and with no document. It fails if that passes a limit.
pub(crate) fn evaluate_with<T>(
    slot: Slot,
    value: &Value,
    work: impl FnOnce(&Scope<'_>) -> T,
) -> Result<T> {
    let meter = Meter::new(Some(value));
    let outcome = Scope::new(&meter).with(slot, value, work);
    meter.check().map(|()| outcome)
}

/// Runs `work` in the scope of `document`. It fails if that passes a limit.
pub(crate) fn evaluate<T>(document: &Subject<'_>, work: impl FnOnce(&Scope<'_>) -> T) -> Result<T> {
    let meter = Meter::new(Some(document.body));
    let outcome = work(&Scope {
        document: Some(document),
        ..Scope::new(&meter)
    });
    meter.check().map(|()| outcome)
}

pub(crate) fn compare(
    comparison: Comparison,
    a: Option<&Value>,
    b: Option<&Value>,
) -> Option<bool> {
    let (a, b) = (a?, b?);
    let is_ordered = Type::of(a) == Type::of(b) && Type::of(a).is_scalar();
    (is_ordered || !comparison.is_ordering()).then(|| comparison.holds(order::total(a, b)))
}

impl<'a> Scope<'a> {
    pub fn new(meter: &'a Meter<'a>) -> Self {
        Self {
            document: None,
            meter,
            variables: None,
        }
    }

    /// Runs `work` with one more variable.
    pub fn with<T>(&self, slot: Slot, value: &Value, work: impl FnOnce(&Scope<'_>) -> T) -> T {
        let binding = Binding {
            slot,
            value,
            outer: self.variables,
        };
        work(&Scope {
            variables: Some(&binding),
            ..*self
        })
    }

    pub fn holds(&self, condition: &'a Expr) -> bool {
        self.truth(condition) == Some(true)
    }

    fn truth(&self, expr: &'a Expr) -> Option<bool> {
        self.meter.temporarily(|| self.value(expr)?.as_bool())
    }

    /// The value of `expr`, whose memory stays reserved.
    pub fn owned(&self, expr: &'a Expr) -> Option<Value> {
        let value = self.value(expr)?;
        if let Cow::Borrowed(value) = value {
            self.meter.reserve(memory_bytes(value))?;
        }
        Some(value.into_owned())
    }

    /// The value of `expr`. If that is newly made, its memory stays reserved.
    pub fn value(&self, expr: &'a Expr) -> Evaluated<'a> {
        match expr {
            Expr::Constant(value) => value.as_ref().map(Cow::Borrowed),
            Expr::NotFinite(_) => None,
            Expr::Path(steps) => self.document?.get(steps),
            Expr::Variable(slot, steps) => {
                let mut bindings = std::iter::successors(self.variables, |binding| binding.outer);
                follow(bindings.find(|binding| binding.slot == *slot)?.value, steps)
                    .map(Cow::Borrowed)
            }
            Expr::Apply {
                operator, operands, ..
            } => {
                let value = self.meter.temporarily(|| self.apply(operator, operands))?;
                self.meter.admit(&value).map(|()| Cow::Owned(value))
            }
        }
    }

    fn apply(&self, operator: &'a Operator, operands: &'a [Expr]) -> Option<Value> {
        self.meter.step(1)?;
        let operand = |at: usize| {
            let value = self.value(&operands[at])?;
            self.meter.step_over(&value).map(|()| value)
        };
        let truths = || operands.iter().map(|operand| self.truth(operand));
        Some(match operator {
            Operator::Member => Step::named_by(&*operand(1)?)?
                .follow(&*self.value(&operands[0])?)?
                .clone(),
            Operator::Array => operands
                .iter()
                .filter_map(|item| self.owned(item))
                .collect(),
            Operator::Object(names) => {
                let property =
                    |(name, value): (&String, _)| Some((name.clone(), self.owned(value)?));
                names
                    .iter()
                    .zip(operands)
                    .filter_map(property)
                    .collect::<Map<_, _>>()
                    .into()
            }
            Operator::Not => (!self.truth(&operands[0])?).into(),
            Operator::And => connect(false, truths())?.into(),
            Operator::Or => connect(true, truths())?.into(),
            Operator::Compare(comparison) => {
                compare(*comparison, operand(0).as_deref(), operand(1).as_deref())?.into()
            }
            Operator::In { is_sorted: true } if operands.len() > 1 => {
                let subject = operand(0)?;
                let order = |item: &Expr| match item {
                    Expr::Constant(Some(item)) => order::total(item, &subject),
                    _ => Ordering::Less,
                };
                operands[1..].binary_search_by(order).is_ok().into()
            }
            Operator::In { .. } => {
                let subject = operand(0);
                let equals = |at| {
                    compare(
                        Comparison::Equal,
                        subject.as_deref(),
                        operand(at).as_deref(),
                    )
                };
                connect(true, (1..operands.len()).map(equals))?.into()
            }
            Operator::Between => {
                let subject = operand(0);
                let within = |(comparison, at)| {
                    compare(comparison, subject.as_deref(), operand(at).as_deref())
                };
                let bounds = [
                    (Comparison::GreaterOrEqual, 1),
                    (Comparison::LessOrEqual, 2),
                ];
                connect(false, bounds.into_iter().map(within))?.into()
            }
            Operator::Call(function) => function.call(
                &Vec::from_iter((0..operands.len()).map(operand)),
                self.meter,
            )?,
            Operator::Distance(distance) => self.distance(distance, operands)?,
            Operator::TextMatch(condition) => self.has_text(condition, &operands[0])?.into(),
            // A score depends on the other documents, so only a ranking can compute it.
            Operator::TextScore(_) | Operator::Rank(_) => return None,
            Operator::DocumentId => self.document?.stamp.ordinal.into(),
            Operator::Stamped(link) => {
                let document = self.document?;
                let mut body = document.body.clone();
                document.stamp.apply(document.id, &mut body, link);
                body
            }
            Operator::Subquery(kind, statement) => self.subquery(*kind, statement)?,
        })
    }

    /// Text that has no index is taken to be English.
    fn has_text(&self, condition: &TextCondition, subject: &'a Expr) -> Option<bool> {
        const STEPS_PER_WORD: usize = 4;
        let is_subject =
            |(path, _): &&(Path, _)| matches!(subject, Expr::Path(steps) if path.is(steps));
        let indexed = self
            .document
            .and_then(|document| document.languages.iter().find(is_subject));
        let language = indexed.map_or(Language::default(), |&(_, language)| language);
        let text = self.value(subject)?;
        self.meter.step_over(&text)?;
        let (holds, words) = condition.test(language, &text)?;
        self.meter
            .step(STEPS_PER_WORD * words as usize)
            .map(|()| holds)
    }

    /// The metric and the value of a call of `VectorDistance`.
    pub fn vector_score(&self, distance: &'a Expr) -> Option<(Metric, f32)> {
        let (Operator::Distance(call), operands) = distance.parts()? else {
            return None;
        };
        Some((
            self.metric(call, operands),
            self.value(distance)?.as_f64()? as f32,
        ))
    }

    /// The metric that a call of `VectorDistance` uses.
    fn metric(&self, call: &Distance, operands: &[Expr]) -> Metric {
        let indexed = || operands.iter().find_map(|operand| self.held(operand));
        call.metric
            .or_else(|| Some(indexed()?.metric))
            .unwrap_or_default()
    }

    fn distance(&self, call: &Distance, operands: &'a [Expr]) -> Option<Value> {
        let vector =
            |operand: &'a Expr| match self.held(operand).and_then(|held| held.vector.as_deref()) {
                Some(vector) => Some(Cow::Borrowed(vector)),
                None => vector_from_json(&*self.value(operand)?).map(Cow::Owned),
            };
        let query = match &call.query {
            Some(query) => Cow::Borrowed(&query[..]),
            None => vector(operands.get(1)?)?,
        };
        let score = self
            .metric(call, operands)
            .score(&query, &vector(&operands[0])?)?;
        score.is_finite().then(|| float_to_json(score))
    }

    /// The vector that an index has for `operand`, if that is an indexed path.
    fn held(&self, operand: &Expr) -> Option<&'a HeldVector<'a>> {
        let Expr::Path(steps) = operand else {
            return None;
        };
        self.document?
            .vectors
            .iter()
            .find(|held| held.path.is(steps))
    }
}
