//! Durations in Go's syntax, which Knative's annotations use.

use std::time::Duration;

/// Text that is not a duration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected a duration with a unit, such as 500ms, 90s or 1h30m")]
#[non_exhaustive]
pub struct DurationError;

const UNITS: [(&str, u64); 7] = [
    ("ns", 1),
    ("us", 1_000),
    ("µs", 1_000),
    ("ms", 1_000_000),
    ("s", 1_000_000_000),
    ("m", 60_000_000_000),
    ("h", 3_600_000_000_000),
];

/// Reads a duration such as `90s`, `1.5m` or `1h30m`. Only `0` needs no unit.
pub fn parse_duration(text: &str) -> Result<Duration, DurationError> {
    let is_numeric = |c: char| c.is_ascii_digit() || c == '.';
    let mut rest = text;
    let mut total = 0_i64;
    if rest == "0" {
        return Ok(Duration::ZERO);
    }
    loop {
        let (number, tail) = rest.split_at(rest.find(|c| !is_numeric(c)).ok_or(DurationError)?);
        let (unit, tail) = tail.split_at(tail.find(is_numeric).unwrap_or(tail.len()));
        let (_, scale) = UNITS.iter().find(|(name, _)| *name == unit).ok_or(DurationError)?;
        let part = nanoseconds(number, *scale).ok_or(DurationError)?;
        total = total.checked_add(part).ok_or(DurationError)?;
        rest = tail;
        if rest.is_empty() {
            return Ok(Duration::from_nanos(total.unsigned_abs()));
        }
    }
}

/// Works in integers, so that `0.3s` is exact. The range is Go's, about 292 years.
fn nanoseconds(number: &str, scale: u64) -> Option<i64> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let divisor = 10_u128.checked_pow(fraction.len().try_into().ok()?)?;
    (digits.checked_mul(scale.into())? / divisor).try_into().ok()
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn reads_gos_syntax() {
        for (text, millis) in [
            ("0", 0),
            ("0s", 0),
            ("1m30s", 90_000),
            ("1.5m", 90_000),
            (".3s", 300),
            ("2h", 7_200_000),
        ] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
    }

    #[test]
    fn refuses_anything_else() {
        for text in ["", "60", "s", ".s", "1m30", "-1s", "1 s", "1d", "6sec", "1.2.3s", "9999999h"]
        {
            assert_eq!(parse_duration(text), Err(DurationError), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn parts_add_up(h in 0..999_u64, m in 0..999_u64, s in 0..999_u64, ms in 0..999_u64) {
            let expected = Duration::from_millis(((h * 60 + m) * 60 + s) * 1000 + ms);
            prop_assert_eq!(parse_duration(&format!("{h}h{m}m{s}.{ms:03}s")), Ok(expected));
        }

        #[test]
        fn what_is_accepted_ends_in_a_unit(text in "[0-9.µnumsh -]{0,50}") {
            prop_assert!(parse_duration(&text).is_err() || text == "0" || text.ends_with(['s', 'm', 'h']));
        }
    }
}
