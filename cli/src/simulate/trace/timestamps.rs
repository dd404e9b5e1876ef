//! Dates and times of day, as logs, databases and spreadsheets spell them.

use anyhow::{Context, bail};
use jiff::{
    Timestamp,
    civil::{Date, DateTime},
    tz::TimeZone,
};

use super::table::Column;

const DAY: f64 = 86_400.0;
const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum DateOrder {
    Dmy,
    Mdy,
}

/// A time of day, and its distance from UTC if it gives that. Both are in seconds.
struct Clock {
    time: f64,
    offset: Option<f64>,
}

/// As opposed to a number.
pub(super) fn is_timestamp(cell: &str) -> bool {
    cell.contains(':')
        || iso(cell, &TimeZone::UTC).is_some()
        || [DateOrder::Dmy, DateOrder::Mdy].iter().any(|it| date(cell, *it).is_some())
}

/// In Unix seconds.
pub(super) fn read(
    column: &Column,
    lines: &[usize],
    order: Option<DateOrder>,
    zone: &TimeZone,
) -> anyhow::Result<Vec<f64>> {
    if column.cells().next().and_then(time_of_day).is_some() {
        return times_of_day(column, lines);
    }
    let read = |order| {
        let read = |cell: &str| iso(cell, zone).or_else(|| spelled(cell, order, zone));
        column
            .each(lines, |cell| read(cell).context("expected a time such as 2027-01-31T08:00:00Z"))
    };
    let is_ambiguous = |cell: &str| {
        let [dmy, mdy] = [DateOrder::Dmy, DateOrder::Mdy].map(|order| spelled(cell, order, zone));
        dmy != mdy
    };
    let may_differ = |cell: &&str| !cell.bytes().take(4).all(|byte| byte.is_ascii_digit());
    let doubt = column.cells().zip(lines).find(|(cell, _)| may_differ(cell) && is_ambiguous(cell));
    let (None, Some((cell, line))) = (order, doubt) else {
        return read(order.unwrap_or(DateOrder::Dmy));
    };
    match (read(DateOrder::Dmy), read(DateOrder::Mdy)) {
        (Ok(_), Ok(_)) => bail!(
            "line {line}: {cell:?} may start with the day or the month; give --date-order dmy or --date-order mdy"
        ),
        (Err(error), Err(_)) if spelled(cell, DateOrder::Dmy, zone).is_some() => Err(error),
        (Ok(times), _) => Ok(times),
        (_, month_first) => month_first,
    }
}

/// The seconds since midnight, of a cell that has no date.
pub(super) fn time_of_day(cell: &str) -> Option<f64> {
    clock(cell).map(|clock| clock.time)
}

fn times_of_day(column: &Column, lines: &[usize]) -> anyhow::Result<Vec<f64>> {
    let mut previous = 0.0;
    column.each(lines, |cell| {
        let mut time = time_of_day(cell).context("expected a time such as 08:00:00")?;
        // A step back of more than half a day has passed midnight.
        time += ((previous - time) / DAY).round().max(0.0) * DAY;
        previous = time;
        Ok(time)
    })
}

fn iso(cell: &str, zone: &TimeZone) -> Option<f64> {
    // The parser would take a number of eight digits for a date.
    let cell = Some(cell)
        .filter(|it| it.len() >= 10 && (it.as_bytes()[4] == b'-' || it.as_bytes()[8] == b'T'))?;
    let has_offset = cell.get(10..)?.contains(['Z', 'z', '+', '-']);
    let time = match has_offset {
        true => cell.parse::<Timestamp>().ok()?,
        false => zone.to_timestamp(cell.parse::<DateTime>().ok()?).ok()?,
    };
    Some(time.as_duration().as_secs_f64())
}

fn spelled(cell: &str, order: DateOrder, zone: &TimeZone) -> Option<f64> {
    let cell = cell.trim_matches(['[', ']']);
    let (day, clock) = match cell.find(':') {
        None => (date(cell, order)?, Clock { time: 0.0, offset: None }),
        // A web server's log has a colon after the year.
        Some(colon)
            if cell[..colon].ends_with(|c: char| c.is_ascii_digit())
                && cell.matches(':').count() > 2
                && !cell[..colon].contains([' ', 'T']) =>
        {
            (date(&cell[..colon], order)?, clock(&cell[colon + 1..])?)
        }
        Some(colon) => {
            let (day, time) =
                cell.split_at(cell[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).len());
            match clock(time) {
                Some(clock) => (date(day, order)?, clock),
                // `date` prints the year last.
                None => {
                    let (time, year) =
                        time.rsplit_once(' ').filter(|(_, it)| it.parse::<u16>().is_ok())?;
                    (date(&format!("{day} {year}"), order)?, clock(time)?)
                }
            }
        }
    };
    let midnight = TimeZone::UTC.to_timestamp(day.into()).ok()?.as_second() as f64;
    let local_offset = || {
        let civil =
            TimeZone::UTC.to_datetime(Timestamp::from_second((midnight + clock.time) as i64).ok()?);
        Some(f64::from(zone.to_offset(zone.to_timestamp(civil).ok()?).seconds()))
    };
    Some(midnight + clock.time - clock.offset.or_else(local_offset)?)
}

fn date(text: &str, order: DateOrder) -> Option<Date> {
    let words = || text.split(|c: char| !c.is_alphabetic());
    let is_month =
        |word: &str, name: &str| word.get(..3).is_some_and(|it| it.eq_ignore_ascii_case(name));
    let month = words().find_map(|word| MONTHS.iter().position(|name| is_month(word, name)));
    let mut numbers = text.split(|c: char| !c.is_ascii_digit()).filter(|it| !it.is_empty());
    let (first, second, third) = (numbers.next()?, numbers.next()?, numbers.next());
    let (year, month, day) = match (month, third) {
        _ if numbers.next().is_some() => return None,
        (Some(month), None) if first.len() == 4 => (first, month as i8 + 1, second),
        (Some(month), None) => (second, month as i8 + 1, first),
        (None, Some(day)) if first.len() == 4 => (first, second.parse().ok()?, day),
        (None, Some(year)) if order == DateOrder::Dmy || text.contains('.') => {
            (year, second.parse().ok()?, first)
        }
        (None, Some(year)) => (year, first.parse().ok()?, second),
        _ => return None,
    };
    let century = match year.len() {
        2 => 2000,
        4 => 0,
        _ => return None,
    };
    Date::new(year.parse::<i16>().ok()? + century, month, day.parse().ok()?).ok()
}

fn clock(text: &str) -> Option<Clock> {
    let (digits, rest) = text.split_at(
        text.find(|c: char| !c.is_ascii_digit() && !":.,".contains(c)).unwrap_or(text.len()),
    );
    let mut parts = digits.splitn(3, ':');
    let (hour, minute): (u8, u8) = (parts.next()?.parse().ok()?, parts.next()?.parse().ok()?);
    let second: f64 = parts.next().map_or(Ok(0.0), |it| it.replace(',', ".").parse()).ok()?;

    let rest = rest.trim().to_ascii_uppercase().replace('.', "");
    let (hour, zone) = match rest.split_at_checked(2) {
        Some(("AM", zone)) if hour <= 12 => (hour % 12, zone),
        Some(("PM", zone)) if hour <= 12 => (hour % 12 + 12, zone),
        _ => (hour, &*rest),
    };
    let time = f64::from(hour) * 3600.0 + f64::from(minute) * 60.0 + second;
    let offset = if zone.trim().is_empty() { None } else { Some(offset(zone.trim())?) };
    (hour <= 24 && minute < 60 && second < 61.0).then_some(Clock { time, offset })
}

/// A zone's abbreviation is refused, since several zones share one.
fn offset(zone: &str) -> Option<f64> {
    let zone = ["UTC", "GMT", "Z"].iter().find_map(|name| zone.strip_prefix(name)).unwrap_or(zone);
    let Some(zone) = zone.split_whitespace().next() else { return Some(0.0) };
    let (sign, digits) = zone.split_at_checked(1).filter(|(sign, _)| ["+", "-"].contains(sign))?;
    let number = f64::from(digits.replace(':', "").parse::<u16>().ok()?);
    let minutes = if digits.len() <= 2 {
        number * 60.0
    } else {
        (number / 100.0).floor() * 60.0 + number % 100.0
    };
    Some(if sign == "-" { -60.0 } else { 60.0 } * minutes)
}
