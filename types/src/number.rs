//! Decimals and narrow floats as JSON numbers.

use half::f16;
use serde_json::Value;

/// The shortest decimal that gives the same `f32`, so 0.1 stays 0.1. NaN and infinity are `null`.
pub fn float32(value: f32) -> Value {
    // Ryu is quicker, but breaks a tie between two shortest forms the other way. Only a multiple of 2^-14
    // has few enough digits to be a tie.
    let short = match (f64::from(value) * 16_384.0).fract() == 0.0 {
        true => value.to_string().parse().ok(),
        false => ryu::Buffer::new().format(value).parse().ok(),
    };
    let exact = short.filter(|&short: &f64| short as f32 == value);
    exact.unwrap_or(value.into()).into()
}

/// As [`float32`]. A whole number stays as it is, where a shorter decimal would round it.
pub fn float16(value: f16) -> Value {
    let wide = f64::from(value);
    let short = (0..5)
        .filter_map(|digits| format!("{wide:.digits$e}").parse().ok())
        .find(|&short: &f64| wide.fract() != 0.0 && f16::from_f64(short) == value);
    short.unwrap_or(wide).into()
}

/// The number that `text` spells in plain digits, if a 64-bit integer or float gives those digits back.
/// Otherwise it stays text.
pub fn decimal(text: &str) -> Value {
    let plain = match text.contains('.') {
        true => text.trim_end_matches('0').trim_end_matches('.'),
        false => text,
    };
    if let Ok(whole) = plain.parse::<i64>() {
        return whole.into();
    }
    if let Ok(whole) = plain.parse::<u64>() {
        return whole.into();
    }
    match plain.parse::<f64>() {
        Ok(float) if float.fract() != 0.0 && float.to_string() == plain => float.into(),
        _ => text.into(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_decimal_is_a_number_unless_that_would_lose_digits() {
        let long = ["0.1234567890123456789", "18446744073709551616"];
        let texts = [
            "42",
            "42.00",
            "100",
            "-0.250",
            "0.00",
            "18446744073709551615",
            long[0],
            long[1],
        ];
        let expected = json!([42, 42, 100, -0.25, 0, u64::MAX, long[0], long[1]]);
        assert_eq!(Value::from_iter(texts.map(decimal)), expected);
    }

    #[test]
    fn every_narrow_float_comes_back_from_its_short_form() {
        assert_eq!([float32(0.1), float16(f16::from_f32(0.1))], [0.1, 0.1]);
        assert_eq!(float16(f16::MAX), 65504.0);
        let halves = (0..=u16::MAX).map(|bits| f16::from_bits(bits).to_f32());
        for value in halves.chain((0..u32::MAX).step_by(40_009).map(f32::from_bits)) {
            let standard = value.to_string().parse::<f64>().ok();
            assert_eq!(
                float32(value).as_f64(),
                standard.filter(|float| float.is_finite())
            );
        }
        for value in (0..=u16::MAX).map(f16::from_bits) {
            let back = float16(value).as_f64().map(f16::from_f64);
            assert_eq!(back, value.is_finite().then_some(value));
        }
    }
}
