//! Floating-point numbers as PostgreSQL prints them.
//!
//! It prints the fewest digits that lie strictly nearer to the number than to its neighbours. Rust
//! and Java also accept digits that lie halfway, which only large whole numbers can have.

use std::fmt::LowerExp;
use std::str::FromStr;

use num_bigint::BigInt;

/// Digits as `d.ddd`, times a power of ten.
struct Scientific {
    digits: String,
    exponent: i32,
}

pub fn real(text: &str) -> Option<String> {
    let number: f32 = text.parse().ok()?;
    let size = number.abs();
    print(number, [size.next_down(), size.next_up()], f32::DIGITS)
}

pub fn double(text: &str) -> Option<String> {
    let number: f64 = text.parse().ok()?;
    let size = number.abs();
    print(number, [size.next_down(), size.next_up()], f64::DIGITS)
}

/// From `plain_digits` before the point on, it is printed with an exponent.
fn print<F>(number: F, neighbours: [F; 2], plain_digits: u32) -> Option<String>
where
    F: Copy + Into<f64> + LowerExp + FromStr + PartialEq,
{
    let wide: f64 = number.into();
    if !wide.is_finite() {
        return Some(wide.to_string().replace("inf", "Infinity"));
    }
    let shortest = format!("{number:e}");
    let is_halfway = |text: &str| {
        let doubled = Scientific::parse(text).and_then(|number| number.whole()).map(|it| it * 2);
        let sum = |neighbour: F| Some(whole(wide.abs())? + whole(neighbour.into())?);
        doubled.is_some() && neighbours.iter().any(|neighbour| sum(*neighbour) == doubled)
    };
    let longer = (0..17).map(|places| format!("{number:.places$e}"));
    let chosen = std::iter::once(shortest)
        .chain(longer)
        .find(|text| text.parse().ok() == Some(number) && !is_halfway(text))?;
    let sign = if wide.is_sign_negative() { "-" } else { "" };
    Some(format!("{sign}{}", Scientific::parse(&chosen)?.print(plain_digits)))
}

fn whole(number: f64) -> Option<BigInt> {
    if number.fract() != 0.0 {
        return None;
    }
    format!("{number:.0}").parse().ok()
}

impl Scientific {
    /// Leaves out the sign.
    fn parse(text: &str) -> Option<Self> {
        let (digits, exponent) = text.split_once('e')?;
        Some(Self { digits: digits.replace(['-', '.'], ""), exponent: exponent.parse().ok()? })
    }

    fn whole(&self) -> Option<BigInt> {
        let zeros = usize::try_from(self.exponent + 1).ok()?.checked_sub(self.digits.len())?;
        format!("{}{}", self.digits, "0".repeat(zeros)).parse().ok()
    }

    fn print(&self, plain_digits: u32) -> String {
        let Self { digits, exponent } = self;
        let places = exponent.unsigned_abs() as usize;
        let with_point = |digits: &str, after: usize| match digits.split_at(after) {
            (whole, "") => whole.to_owned(),
            (whole, fraction) => format!("{whole}.{fraction}"),
        };
        if !(-4..plain_digits.cast_signed()).contains(exponent) {
            format!("{}e{exponent:+03}", with_point(digits, 1))
        } else if *exponent < 0 {
            format!("0.{}{digits}", "0".repeat(places - 1))
        } else {
            with_point(&format!("{digits:0<0$}", places + 1), places + 1)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_very_large_and_very_small_numbers_get_an_exponent() {
        let printed =
            ["0.0", "100.0", "-1.5", "1.0E-4", "1.0E-5", "1.0E14", "1.25E15", "-Infinity"]
                .map(|json| double(json).unwrap());
        assert_eq!(
            printed,
            ["0", "100", "-1.5", "0.0001", "1e-05", "100000000000000", "1.25e+15", "-Infinity"]
        );
        assert_eq!(real("1234567.0").unwrap(), "1.234567e+06");
    }

    #[test]
    fn digits_halfway_between_two_numbers_are_not_enough() {
        assert_eq!(double("1.0E23").unwrap(), "9.999999999999999e+22");
    }
}
