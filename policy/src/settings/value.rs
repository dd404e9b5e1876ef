//! Readers of settings' values. An error says what was expected.

use std::{ops::RangeInclusive, time::Duration};

use jiff::tz::{TimeZone, TimeZoneDatabase};

use crate::parse_duration;

pub(super) type Parsed<T> = Result<T, String>;

/// A count that Kubernetes can store too.
pub(super) fn count(text: &str, least: u32) -> Parsed<u32> {
    let count = text.parse().ok().filter(|count| (least..=i32::MAX as u32).contains(count));
    count.ok_or_else(|| format!("a whole number from {least} to {}", i32::MAX))
}

pub(super) fn number(text: &str, expected: &str, allowed: impl Fn(f64) -> bool) -> Parsed<f64> {
    let number = text.parse().ok().filter(|number: &f64| number.is_finite() && allowed(*number));
    number.ok_or_else(|| expected.to_owned())
}

pub(super) fn within(text: &str, range: RangeInclusive<f64>) -> Parsed<f64> {
    let expected = format!("a number from {} to {}", range.start(), range.end());
    number(text, &expected, |number| range.contains(&number))
}

pub(super) fn target(text: &str) -> Parsed<f64> {
    number(text, "a number of at least 0.01", |number| number >= 0.01)
}

pub(super) fn rate(text: &str) -> Parsed<f64> {
    number(text, "a number above 1", |number| number > 1.0)
}

pub(super) fn duration(text: &str) -> Parsed<Duration> {
    parse_duration(text).map_err(|_| "a duration with a unit, such as 500ms, 90s or 1h30m".into())
}

pub(super) fn positive_duration(text: &str) -> Parsed<Duration> {
    Some(duration(text)?).filter(|time| !time.is_zero()).ok_or_else(|| "more than 0s".into())
}

pub(super) fn seconds_up_to_an_hour(text: &str, least: u64) -> Parsed<Duration> {
    let allowed =
        |time: &Duration| time.subsec_nanos() == 0 && (least..=3600).contains(&time.as_secs());
    let time = Some(duration(text)?).filter(allowed);
    time.ok_or_else(|| format!("whole seconds from {least}s to 1h"))
}

pub(super) fn seconds_up_to_a_day(text: &str) -> Parsed<Duration> {
    let allowed = |time: &Duration| time.subsec_nanos() == 0 && time.as_secs() <= 86_400;
    Some(duration(text)?).filter(allowed).ok_or_else(|| "whole seconds up to 24h".into())
}

pub(super) fn fraction(text: &str) -> Parsed<f64> {
    number(text, "a number from 0 to below 1", |number| (0.0..1.0).contains(&number))
}

pub(super) fn name(text: &str) -> Parsed<String> {
    let is_name = (1..=63).contains(&text.len())
        && text.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c));
    is_name
        .then(|| text.to_owned())
        .ok_or_else(|| "up to 63 letters, digits, `-`, `_` and `.`".into())
}

pub(super) fn time_zone(text: &str) -> Parsed<TimeZone> {
    let zone = TimeZoneDatabase::bundled().get(text);
    zone.map_err(|_| "a time zone such as Europe/Berlin or UTC".into())
}

pub(super) fn choice<T: Copy>(text: &str, choices: &[(&str, T)]) -> Parsed<T> {
    let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
    chosen.map(|(_, value)| *value).ok_or_else(|| {
        let names: Vec<String> = choices.iter().map(|(name, _)| format!("`{name}`")).collect();
        names.join(" or ")
    })
}

pub(super) fn path(text: &str) -> Parsed<String> {
    let allowed = |c: char| c.is_ascii_graphic() && !"\"#<>`".contains(c);
    match text.starts_with('/') && text.len() <= 8192 && text.chars().all(allowed) {
        true => Ok(text.to_owned()),
        false => Err("a URL path that starts with a slash, such as /healthz".into()),
    }
}
