//! Integer arithmetic, which wraps around at 64 bits, and the bitwise operators, which work on 32
//! bits as in JavaScript.

use serde_json::Value;

use super::function::{Arguments, Function, function};
use crate::document::number::Numeric;

fn on_integers(given: Arguments<'_>, operation: fn(i64, i64) -> Option<i64>) -> Option<Value> {
    operation(given.integer(0)?, given.integer(1)?).map(Value::from)
}

/// The low 32 bits of a number's whole part.
fn low_bits(given: Arguments<'_>, at: usize) -> Option<i32> {
    Some(match Numeric::of(given.value(at)?)? {
        Numeric::Whole(whole) => whole as i32,
        Numeric::Float(float) => (float % 2_f64.powi(32)) as i64 as i32,
    })
}

fn on_bits<T: Into<Value>>(given: Arguments<'_>, operation: fn(i32, i32) -> T) -> Option<Value> {
    Some(operation(low_bits(given, 0)?, low_bits(given, 1)?).into())
}

pub(super) static FUNCTIONS: &[Function] = &[
    function("INTADD", 2..=2, |given| {
        on_integers(given, |a, b| Some(a.wrapping_add(b)))
    }),
    function("INTSUB", 2..=2, |given| {
        on_integers(given, |a, b| Some(a.wrapping_sub(b)))
    }),
    function("INTMUL", 2..=2, |given| {
        on_integers(given, |a, b| Some(a.wrapping_mul(b)))
    }),
    function("INTDIV", 2..=2, |given| {
        on_integers(given, |a, b| (b != 0).then(|| a.wrapping_div(b)))
    }),
    function("INTMOD", 2..=2, |given| {
        on_integers(given, |a, b| (b != 0).then(|| a.wrapping_rem(b)))
    }),
    function("INTBITAND", 2..=2, |given| {
        on_integers(given, |a, b| Some(a & b))
    }),
    function("INTBITOR", 2..=2, |given| {
        on_integers(given, |a, b| Some(a | b))
    }),
    function("INTBITXOR", 2..=2, |given| {
        on_integers(given, |a, b| Some(a ^ b))
    }),
    function("INTBITNOT", 1..=1, |given| {
        Some((!given.integer(0)?).into())
    }),
    function("INTBITLEFTSHIFT", 2..=2, |given| {
        on_integers(given, |a, b| Some(a.wrapping_shl(b as u32)))
    }),
    function("INTBITRIGHTSHIFT", 2..=2, |given| {
        on_integers(given, |a, b| Some(a.wrapping_shr(b as u32)))
    }),
    function("&", 2..=2, |given| on_bits(given, |a, b| a & b)),
    function("|", 2..=2, |given| on_bits(given, |a, b| a | b)),
    function("^", 2..=2, |given| on_bits(given, |a, b| a ^ b)),
    function("~", 1..=1, |given| Some((!low_bits(given, 0)?).into())),
    function("<<", 2..=2, |given| {
        on_bits(given, |a, b| a.wrapping_shl(b as u32))
    }),
    function(">>", 2..=2, |given| {
        on_bits(given, |a, b| a.wrapping_shr(b as u32))
    }),
    function(">>>", 2..=2, |given| {
        on_bits(given, |a, b| (a as u32).wrapping_shr(b as u32))
    }),
];
