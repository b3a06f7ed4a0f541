//! Arithmetic. It is exact while whole numbers fit 64 bits, and undefined where a float is not finite.

use std::f64::consts::PI;

use serde_json::Value;

use super::function::{Arguments, Function, Varies, function};
use crate::document::number::{Numeric, combine, float, whole};

/// An operator. With one operand it is a sign, and acts as if 0 came before it.
fn arithmetic(
    given: Arguments<'_>,
    exact: fn(i128, i128) -> Option<i128>,
    rounded: fn(f64, f64) -> f64,
) -> Option<Value> {
    let operand = |at| Numeric::of(given.value(at)?);
    let operands = match given.count() {
        1 => (Numeric::Whole(0), operand(0)?),
        _ => (operand(0)?, operand(1)?),
    };
    combine(operands, exact, rounded)
}

fn unary(given: Arguments<'_>, exact: fn(i128) -> i128, rounded: fn(f64) -> f64) -> Option<Value> {
    match Numeric::of(given.value(0)?)? {
        Numeric::Whole(whole) => Numeric::Whole(exact(whole)).into_value(),
        Numeric::Float(number) => float(rounded(number)),
    }
}

pub(super) static FUNCTIONS: &[Function] = &[
    function("+", 1..=2, |given| {
        arithmetic(given, i128::checked_add, |a, b| a + b)
    }),
    function("-", 1..=2, |given| {
        arithmetic(given, i128::checked_sub, |a, b| a - b)
    }),
    function("*", 2..=2, |given| {
        arithmetic(given, i128::checked_mul, |a, b| a * b)
    }),
    function("/", 2..=2, |given| {
        arithmetic(
            given,
            |a, b| (a.checked_rem(b)? == 0).then(|| a / b),
            |a, b| a / b,
        )
    }),
    function("%", 2..=2, |given| {
        arithmetic(given, i128::checked_rem, |a, b| a % b)
    }),
    function("ABS", 1..=1, |given| unary(given, i128::abs, f64::abs)),
    function("SIGN", 1..=1, |given| {
        unary(given, i128::signum, |number| {
            if number == 0.0 { 0.0 } else { number.signum() }
        })
    }),
    function("CEILING", 1..=1, |given| {
        unary(given, |whole| whole, f64::ceil)
    }),
    function("FLOOR", 1..=1, |given| {
        unary(given, |whole| whole, f64::floor)
    }),
    function("ROUND", 1..=1, |given| {
        unary(given, |whole| whole, f64::round)
    }),
    function("TRUNC", 1..=1, |given| {
        unary(given, |whole| whole, f64::trunc)
    }),
    function("SQRT", 1..=1, |given| float(given.number(0)?.sqrt())),
    function("EXP", 1..=1, |given| float(given.number(0)?.exp())),
    function("LOG10", 1..=1, |given| float(given.number(0)?.log10())),
    function("LOG", 1..=2, |given| {
        let number = given.number(0)?;
        float(
            match given.or(1, |given, at| given.number(at).map(Some), None)? {
                None => number.ln(),
                Some(10.0) => number.log10(),
                Some(base) => number.ln() / base.ln(),
            },
        )
    }),
    function("SQUARE", 1..=1, |given| {
        let number = Numeric::of(given.value(0)?)?;
        combine((number, number), i128::checked_mul, |a, b| a * b)
    }),
    function("NUMBERBIN", 1..=2, |given| {
        let size = given.or(
            1,
            |given, at| Numeric::of(given.value(at)?),
            Numeric::Whole(1),
        )?;
        combine(
            (Numeric::of(given.value(0)?)?, size),
            |number, size| (size > 0).then(|| number - number.rem_euclid(size)),
            |number, size| (number / size).floor() * size,
        )
    }),
    function("PI", 0..=0, |_| float(PI)),
    function("RAND", 0..=0, |_| float(fastrand::f64())).varying(Varies::WithEachCall),
    function("SIN", 1..=1, |given| float(given.number(0)?.sin())),
    function("COS", 1..=1, |given| float(given.number(0)?.cos())),
    function("TAN", 1..=1, |given| float(given.number(0)?.tan())),
    function("COT", 1..=1, |given| float(given.number(0)?.tan().recip())),
    function("ASIN", 1..=1, |given| float(given.number(0)?.asin())),
    function("ACOS", 1..=1, |given| float(given.number(0)?.acos())),
    function("ATAN", 1..=1, |given| float(given.number(0)?.atan())),
    function("ATN2", 2..=2, |given| {
        float(given.number(0)?.atan2(given.number(1)?))
    }),
    function("DEGREES", 1..=1, |given| {
        float(given.number(0)? * 180.0 / PI)
    }),
    function("RADIANS", 1..=1, |given| {
        float(given.number(0)? * PI / 180.0)
    }),
    // Every number is finite: an operation that would give any other is undefined.
    function("IS_FINITE_NUMBER", 1..=1, |given| {
        Some(given.number(0).is_some().into())
    }),
    function("POWER", 2..=2, |given| {
        float(given.number(0)?.powf(given.number(1)?))
    }),
    function("IS_INTEGER", 1..=1, |given| {
        Some(
            given
                .value(0)
                .and_then(whole)
                .is_some_and(|whole| i64::try_from(whole).is_ok())
                .into(),
        )
    }),
];
