//! Readers of settings' values. An error says what was expected.

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use jiff::tz::{TimeZone, TimeZoneDatabase};

use crate::parse_duration;

pub(crate) type Parsed<T> = Result<T, String>;

/// A count that Kubernetes can store too.
pub(crate) fn count(text: &str, least: u32) -> Parsed<u32> {
    let count = text.parse().ok().filter(|count| (least..=i32::MAX as u32).contains(count));
    count.ok_or_else(|| format!("a whole number from {least} to {}", i32::MAX))
}

pub(crate) fn number(text: &str, expected: &str, allowed: impl Fn(f64) -> bool) -> Parsed<f64> {
    let number = text.parse().ok().filter(|number: &f64| number.is_finite() && allowed(*number));
    number.ok_or_else(|| expected.to_owned())
}

pub(crate) fn within(text: &str, range: RangeInclusive<f64>) -> Parsed<f64> {
    let expected = format!("a number from {} to {}", range.start(), range.end());
    number(text, &expected, |number| range.contains(&number))
}

pub(crate) fn target(text: &str) -> Parsed<f64> {
    number(text, "a number of at least 0.01", |number| number >= 0.01)
}

pub(crate) fn rate(text: &str) -> Parsed<f64> {
    number(text, "a number above 1", |number| number > 1.0)
}

pub(crate) fn duration(text: &str) -> Parsed<Duration> {
    parse_duration(text).map_err(|_| "a duration with a unit, such as 500ms, 90s or 1h30m".into())
}

pub(crate) fn positive_duration(text: &str) -> Parsed<Duration> {
    Some(duration(text)?).filter(|time| !time.is_zero()).ok_or_else(|| "more than 0s".into())
}

pub(crate) fn seconds_up_to_an_hour(text: &str, least: u64) -> Parsed<Duration> {
    let allowed =
        |time: &Duration| time.subsec_nanos() == 0 && (least..=3600).contains(&time.as_secs());
    let time = Some(duration(text)?).filter(allowed);
    time.ok_or_else(|| format!("whole seconds from {least}s to 1h"))
}

pub(crate) fn seconds_up_to_a_day(text: &str) -> Parsed<Duration> {
    let allowed = |time: &Duration| time.subsec_nanos() == 0 && time.as_secs() <= 86_400;
    Some(duration(text)?).filter(allowed).ok_or_else(|| "whole seconds up to 24h".into())
}

pub(crate) fn fraction(text: &str) -> Parsed<f64> {
    number(text, "a number from 0 to below 1", |number| (0.0..1.0).contains(&number))
}

pub(crate) fn name(text: &str) -> Parsed<String> {
    let is_name = (1..=63).contains(&text.len())
        && text.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c));
    is_name
        .then(|| text.to_owned())
        .ok_or_else(|| "up to 63 letters, digits, `-`, `_` and `.`".into())
}

pub(crate) fn time_zone(text: &str) -> Parsed<TimeZone> {
    let zone = TimeZoneDatabase::bundled().get(text);
    zone.map_err(|_| "a time zone such as Europe/Berlin or UTC".into())
}

pub(crate) fn choice<T: Copy>(text: &str, choices: &[(&str, T)]) -> Parsed<T> {
    let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
    chosen.map(|(_, value)| *value).ok_or_else(|| {
        let names: Vec<String> = choices.iter().map(|(name, _)| format!("`{name}`")).collect();
        names.join(" or ")
    })
}

pub(crate) fn path(text: &str) -> Parsed<String> {
    let allowed = |c: char| c.is_ascii_graphic() && !"\"#<>`".contains(c);
    match text.starts_with('/') && text.len() <= 8192 && text.chars().all(allowed) {
        true => Ok(text.to_owned()),
        false => Err("a URL path that starts with a slash, such as /healthz".into()),
    }
}

/// Items between commas. Nothing at all is an empty list, which undoes a default.
fn list(text: &str, item: impl Fn(&str) -> Parsed<String>) -> Parsed<Vec<String>> {
    let items: Vec<_> =
        text.split([',', '\n']).map(str::trim).filter(|it| !it.is_empty()).collect();
    if items.len() > 100 {
        return Err("at most 100 items".into());
    }
    items.into_iter().map(item).collect()
}

pub(crate) fn path_patterns(text: &str) -> Parsed<Vec<String>> {
    let is_plain = |it: &String| !it.strip_suffix('*').unwrap_or(it).contains(['*', '?']);
    let expected = "paths such as /healthz or /status/*, between commas and without a query";
    list(text, |item| path(item).ok().filter(is_plain).ok_or_else(|| expected.into()))
}

pub(crate) fn agent_parts(text: &str) -> Parsed<Vec<String>> {
    let is_allowed = |c: char| (c.is_ascii_graphic() || c == ' ') && c != '*';
    list(text, |item| match item.len() <= 256 && item.chars().all(is_allowed) {
        true => Ok(item.to_owned()),
        false => {
            Err("parts of a User-Agent such as UptimeRobot, between commas and without `*`".into())
        }
    })
}

/// It is sent to every activator with each change of the route.
pub(crate) fn page(text: &str) -> Parsed<Arc<str>> {
    (text.len() <= 256 << 10).then(|| text.into()).ok_or_else(|| "at most 256 KiB".into())
}
