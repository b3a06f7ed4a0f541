//! Parses the full-text functions, and `ORDER BY RANK`.

use serde_json::Value;

use super::expr::{Expr, Operator};
use super::lexer::Token;
use super::parser::{Parsed, Parser};
use crate::Language;
use crate::document::number::whole;
use crate::error::excerpt;
use crate::text::clause::{Argument, EDITS_MAX, count_words};
use crate::text::condition::TextCondition;

/// `RRF` fuses at most this many functions.
const FUSED_MAX: usize = 16;

fn argument(value: &Value) -> Result<Argument, String> {
    let fields = match value {
        Value::String(text) => return Ok(Argument::Phrase(text.clone())),
        Value::Object(fields) => fields,
        _ => {
            return Err(format!(
                "a term must be a string, not {}",
                excerpt(&value.to_string())
            ));
        }
    };
    let edits = fields
        .get("distance")
        .and_then(whole)
        .and_then(|edits| edits.try_into().ok());
    match (fields.get("term"), edits) {
        (Some(Value::String(term)), Some(edits @ 0..=EDITS_MAX)) if fields.len() == 2 => {
            let argument = Argument::Fuzzy(term.clone(), edits);
            Argument::admit(std::slice::from_ref(&argument))?;
            match count_words(Language::English, term) {
                0 | 1 => Ok(argument),
                _ => Err(format!(
                    "the fuzzy term {:?} must be one word",
                    excerpt(term)
                )),
            }
        }
        _ => Err(
            "a fuzzy term has a string `term` and a `distance` of 0, 1 or 2, and nothing else"
                .to_owned(),
        ),
    }
}

impl Parser<'_> {
    /// The call of the function `name`, if that is one of the full-text functions.
    pub fn full_text_call(
        &self,
        name: &Token<'_>,
        operands: &mut Vec<Expr>,
    ) -> Parsed<Option<Expr>> {
        let needs_all = match &*name.text.to_ascii_lowercase() {
            "fulltextcontains"
                if operands.len() != 2
                    || matches!(operands[1], Expr::Constant(Some(Value::Array(_)))) =>
            {
                let message = "FullTextContains takes a path and one term; for more, use FullTextContainsAll or FullTextContainsAny";
                return Err(self.fault(name.offset, message));
            }
            "fulltextcontains" | "fulltextcontainsall" => true,
            "fulltextcontainsany" => false,
            "fulltextscore" | "rrf" => {
                let message = format!("{} can only follow ORDER BY RANK", name.text);
                return Err(self.fault(name.offset, message));
            }
            _ => return Ok(None),
        };
        let condition = TextCondition::new(self.terms(name, operands)?, needs_all);
        Ok(Some(Expr::apply(
            Operator::TextMatch(condition.into()),
            std::mem::take(operands),
        )))
    }

    /// Takes all the operands after the first. An array stands for its elements.
    fn terms(&self, name: &Token<'_>, operands: &mut Vec<Expr>) -> Parsed<Vec<Argument>> {
        let fault = |message: String| self.fault(name.offset, message);
        if operands.len() < 2 {
            return Err(fault(format!(
                "{} takes a path and one or more terms",
                name.text
            )));
        }
        let mut arguments = Vec::new();
        for operand in operands.drain(1..) {
            let values = match &operand {
                Expr::Constant(Some(Value::Array(values))) => &values[..],
                Expr::Constant(Some(value)) => std::slice::from_ref(value),
                _ => {
                    return Err(fault(format!(
                        "the terms of {} must be constants or parameters",
                        name.text
                    )));
                }
            };
            for value in values {
                arguments.push(argument(value).map_err(fault)?);
            }
        }
        Argument::admit(&arguments).map_err(|message| fault(message.to_owned()))?;
        Ok(arguments)
    }

    /// What follows `ORDER BY RANK`.
    pub fn rank(&mut self) -> Parsed<Expr> {
        let start = self.next.offset;
        let rank = if self.sees_call("RRF")? {
            self.advance()?;
            let operands = self.enclosed(")", Self::score)?;
            self.fusion(start, operands)?
        } else {
            match self.score()? {
                distance if distance.is_distance() => distance,
                score if score.is_text_score() => {
                    Expr::apply(Operator::Rank(Vec::new()), vec![score])
                }
                _ => {
                    return Err(self.fault(
                        start,
                        "ORDER BY RANK takes FullTextScore, VectorDistance or RRF",
                    ));
                }
            }
        };
        match ["ASC", "DESC", ","].into_iter().any(|word| self.sees(word)) {
            true => Err(self.fault(
                self.next.offset,
                "ORDER BY RANK puts the best first, and takes no ASC, DESC or second key",
            )),
            false => Ok(rank),
        }
    }

    fn sees_call(&self, name: &str) -> Parsed<bool> {
        Ok(self.sees(name) && self.peek()?.text == "(")
    }

    /// A call of `FullTextScore`, or any expression.
    fn score(&mut self) -> Parsed<Expr> {
        if !self.sees_call("FullTextScore")? {
            return self.expression();
        }
        let name = self.advance()?;
        let mut operands = self.enclosed(")", Self::expression)?;
        let arguments = self.terms(&name, &mut operands)?;
        match operands[0] {
            Expr::Path(_) => Ok(Expr::apply(Operator::TextScore(arguments.into()), operands)),
            _ => Err(self.fault(
                name.offset,
                "FullTextScore takes a path of the document, such as c.text",
            )),
        }
    }

    fn fusion(&self, start: usize, mut operands: Vec<Expr>) -> Parsed<Expr> {
        let last = operands.pop_if(|last| matches!(last, Expr::Constant(Some(Value::Array(_)))));
        let is_score = |operand: &Expr| operand.is_distance() || operand.is_text_score();
        if !(2..=FUSED_MAX).contains(&operands.len()) || !operands.iter().all(is_score) {
            let message = format!(
                "RRF takes 2 to {FUSED_MAX} calls of FullTextScore or VectorDistance, and then perhaps an array of weights"
            );
            return Err(self.fault(start, message));
        }
        let weights = match last {
            Some(Expr::Constant(Some(Value::Array(weights)))) => {
                weights.iter().map(Value::as_f64).collect()
            }
            _ => Some(vec![1.0; operands.len()]),
        };
        match weights.filter(|weights: &Vec<f64>| weights.len() == operands.len()) {
            Some(weights) => Ok(Expr::apply(Operator::Rank(weights), operands)),
            None => Err(self.fault(
                start,
                "the weights of RRF must be numbers, one for each function",
            )),
        }
    }
}

impl Expr {
    fn is_text_score(&self) -> bool {
        matches!(self.parts(), Some((Operator::TextScore(_), _)))
    }
}
