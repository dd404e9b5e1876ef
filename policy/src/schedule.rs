//! Bounds that apply at certain times, such as `Mon-Fri 08:00-18:00 min-scale=2`.

use std::{ops::RangeInclusive, sync::Arc};

use jiff::{
    Timestamp,
    civil::{Date, DateTime, Time},
    tz::{AmbiguousOffset, TimeZone},
};

use crate::{Second, record::Reason};

const PERIOD_LIMIT: usize = 100;
const DAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
const EXAMPLE: &str = "periods such as `Mon-Fri 08:00-18:00 min-scale=2`";

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Schedule(Option<Arc<[Period]>>);

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Period {
    /// From Monday. `None` is every day.
    weekdays: Option<[bool; 7]>,
    dates: Option<RangeInclusive<Date>>,
    /// An end that is not after its start is on the next day.
    hours: Option<(Time, Time)>,
    pub(crate) min: Option<u32>,
    pub(crate) max: Option<u32>,
}

/// The least and the greatest count, each with what sets it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Bounds {
    pub(crate) min: (u32, Reason),
    pub(crate) max: (u32, Reason),
}

impl Schedule {
    /// Periods are separated by `;` or by lines.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let periods = text.split([';', '\n']).map(str::trim).filter(|it| !it.is_empty());
        let period =
            |text| Period::parse(text).map_err(|flaw| format!("{EXAMPLE}; in `{text}`, {flaw}"));
        match periods.map(period).collect::<Result<Vec<_>, _>>()? {
            periods if periods.len() > PERIOD_LIMIT => {
                Err(format!("at most {PERIOD_LIMIT} periods"))
            }
            periods => Ok(Self((!periods.is_empty()).then(|| periods.into()))),
        }
    }

    pub(crate) fn periods(&self) -> &[Period] {
        self.0.as_deref().unwrap_or_default()
    }

    /// Of periods that overlap, the highest minimum and the highest maximum apply.
    pub(crate) fn apply(&self, mut bounds: Bounds, zone: &TimeZone, unix_time: Second) -> Bounds {
        let (Some(periods), Ok(now)) = (&self.0, Timestamp::from_second(unix_time)) else {
            return bounds;
        };
        let open: Vec<_> = periods.iter().filter(|period| period.is_open(zone, now)).collect();
        if let Some(max) = open.iter().filter_map(|period| period.max).max() {
            bounds.max = (max, Reason::Schedule);
            bounds.min.0 = bounds.min.0.min(max);
        }
        if let Some(min) = open.iter().filter_map(|period| period.min).max() {
            bounds.min = (min, Reason::Schedule);
            bounds.max.0 = bounds.max.0.max(min);
        }
        bounds
    }
}

impl Period {
    fn parse(text: &str) -> Result<Self, String> {
        let tight = [" -", "- ", " =", "= ", ", "]
            .iter()
            .fold(text.replace('–', "-"), |text, it| text.replace(it, it.trim()));
        let mut period = Self::default();
        for word in tight.to_lowercase().split_whitespace().map(|word| word.trim_end_matches(',')) {
            let is_repeat = match word.split_once('=') {
                Some(("min" | "min-scale", count)) => period.min.replace(number(count)?).is_some(),
                Some(("max" | "max-scale", count)) => period.max.replace(number(count)?).is_some(),
                Some((name, _)) => {
                    return Err(format!("`{name}` is neither `min-scale` nor `max-scale`"));
                }
                None if word.contains(':') => period.hours.replace(hours(word)?).is_some(),
                None if word.starts_with(char::is_numeric) => {
                    period.dates.replace(dates(word)?).is_some()
                }
                None => period.weekdays.replace(weekdays(word)?).is_some(),
            };
            if is_repeat {
                return Err(format!("`{word}` needs a period of its own, after a `;`"));
            }
        }
        match (period.min, period.max) {
            (None, None) => Err("`min-scale` or `max-scale` is missing".into()),
            // As a setting it means no limit, which is not what "0 by night" asks for.
            (_, Some(0)) => Err("`max-scale` must be at least 1; `min-scale=0` allows zero".into()),
            (Some(min), Some(max)) if min > max => Err("`min-scale` is above `max-scale`".into()),
            _ => Ok(period),
        }
    }

    /// A period belongs to the day on which it starts.
    fn is_open(&self, zone: &TimeZone, now: Timestamp) -> bool {
        let today = zone.to_datetime(now).date();
        let has_opened_on = |day: Date| {
            let weekday = day.weekday().to_monday_zero_offset() as usize;
            self.weekdays.is_none_or(|days| days[weekday])
                && self.dates.as_ref().is_none_or(|dates| dates.contains(&day))
                && self.span(zone, day).is_some_and(|(start, end)| (start..end).contains(&now))
        };
        has_opened_on(today) || today.yesterday().is_ok_and(has_opened_on)
    }

    fn span(&self, zone: &TimeZone, day: Date) -> Option<(Timestamp, Timestamp)> {
        let (from, to) = self.hours.unwrap_or((Time::MIN, Time::MIN));
        let last_day = if to <= from { day.tomorrow().ok()? } else { day };
        let (from, to) = (day.to_datetime(from), last_day.to_datetime(to));
        let (start, end) = (first_reached(zone, from)?, first_reached(zone, to)?);
        // A period that the clocks skip altogether runs as soon as they have.
        Some((
            start,
            if end > start { end } else { start.checked_add(to.duration_since(from)).ok()? },
        ))
    }
}

/// When the clocks first show `time`, or jump past it.
fn first_reached(zone: &TimeZone, time: DateTime) -> Option<Timestamp> {
    let ambiguous = zone.to_ambiguous_timestamp(time);
    let earlier = ambiguous.earlier().ok()?;
    match ambiguous.offset() {
        AmbiguousOffset::Gap { .. } => Some(zone.following(earlier).next()?.timestamp()),
        _ => Some(earlier),
    }
}

fn number(text: &str) -> Result<u32, String> {
    let count = text.parse::<i32>().ok().and_then(|count| count.try_into().ok());
    count.ok_or_else(|| format!("`{text}` is not a count"))
}

fn hours(word: &str) -> Result<(Time, Time), String> {
    let time = |text: &str| match text {
        "24:00" => Some(Time::MIN),
        _ => Time::strptime("%H:%M", text).or_else(|_| Time::strptime("%H:%M:%S", text)).ok(),
    };
    let range = word.split_once('-').and_then(|(from, to)| time(from).zip(time(to)));
    range.ok_or_else(|| format!("`{word}` is not like 08:00-18:00"))
}

fn dates(word: &str) -> Result<RangeInclusive<Date>, String> {
    let (first, last) = word.split_once("..").unwrap_or((word, word));
    let date = |text| Date::strptime("%Y-%m-%d", text).ok();
    let range = date(first).zip(date(last)).map(|(first, last)| first..=last);
    range
        .filter(|it| !it.is_empty())
        .ok_or_else(|| format!("`{word}` is not like 2027-03-01 or 2027-03-01..2027-03-05"))
}

fn weekdays(word: &str) -> Result<[bool; 7], String> {
    let day = |name: &str| {
        let day = DAYS.iter().position(|day| name.len() >= 3 && day.starts_with(name));
        day.ok_or_else(|| format!("`{name}` is not a day such as Mon"))
    };
    let mut days = [false; 7];
    for range in word.split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let (first, last) = (day(first)?, day(last)?);
        (first..=first + (last + 7 - first) % 7).for_each(|day| days[day % 7] = true);
    }
    Ok(days)
}

#[cfg(test)]
mod tests {
    use crate::Settings;

    /// The bounds at each of `times`, which are in UTC.
    fn bounds<const N: usize>(schedule: &str, times: [&str; N]) -> [(u32, u32); N] {
        let pairs = [("schedule", schedule), ("time-zone", "Europe/Berlin"), ("max-scale", "9")];
        let settings = Settings::from_pairs(pairs).unwrap();
        times.map(|time| {
            let time: jiff::Timestamp = format!("{time}Z").parse().unwrap();
            let bounds = settings.bounds_at(time.as_second());
            (bounds.min.0, bounds.max.0)
        })
    }

    const OFF: (u32, u32) = (0, 9);
    const ON: (u32, u32) = (2, 9);

    #[test]
    fn r38_a_period_follows_the_local_clock_in_winter_and_in_summer() {
        let schedule = "Mon-Fri 8:00 - 18:00 min-scale=2 max-scale=4";
        let winter =
            ["2027-03-26T06:59", "2027-03-26T07:00", "2027-03-26T17:00", "2027-03-27T12:00"];
        assert_eq!(bounds(schedule, winter), [OFF, (2, 4), OFF, OFF]);
        let summer =
            ["2027-03-29T05:59", "2027-03-29T06:00", "2027-03-29T15:59", "2027-03-29T16:00"];
        assert_eq!(bounds(schedule, summer), [OFF, (2, 4), (2, 4), OFF]);
    }

    #[test]
    fn a_period_runs_once_and_unbroken_when_the_clocks_change() {
        // At 01:00 UTC they go from 02:00 to 03:00 in March, and from 03:00 to 02:00 in October.
        let march =
            ["2027-03-28T00:59", "2027-03-28T01:00", "2027-03-28T01:29", "2027-03-28T01:30"];
        assert_eq!(bounds("02:30-03:30 min=2", march), [OFF, ON, ON, OFF]);
        assert_eq!(bounds("02:15-02:45 min=2", march), [OFF, ON, ON, OFF]);
        let october =
            ["2027-10-31T00:15", "2027-10-31T00:45", "2027-10-31T01:15", "2027-10-31T01:45"];
        assert_eq!(bounds("Sat 22:00-02:30 min=2", october), [ON, OFF, OFF, OFF]);
        assert_eq!(bounds("02:30-06:00 min=2", october), [OFF, ON, ON, ON]);
    }

    #[test]
    fn days_wrap_dates_are_whole_and_overlaps_take_the_highest() {
        let schedule = "Sat-Mon, Wed max=1; 2027-01-04..2027-01-05 min=3\n12:00-13:00 max=50";
        let times =
            ["2027-01-03T08:00", "2027-01-03T23:00", "2027-01-05T11:00", "2027-01-07T08:00"];
        assert_eq!(bounds(schedule, times), [(0, 1), (3, 3), (3, 50), OFF]);
    }

    #[test]
    fn a_mistake_is_named() {
        for (pair, expected) in [
            (("schedule", "Mon 08:00 min=1"), "`08:00` is not like 08:00-18:00"),
            (("schedule", "Mon 08:00-25:00 min=1"), "is not like"),
            (("schedule", "Mo-Fr min=1"), "`mo` is not a day"),
            (("schedule", "Mon"), "`min-scale` or `max-scale` is missing"),
            (("schedule", "Mon min=1 Tue min=2"), "`tue` needs a period of its own"),
            (("schedule", "2027-02-30 min=1"), "is not like 2027-03-01"),
            (("schedule", "00:00-06:00 max=0"), "`min-scale=0` allows zero"),
            (("schedule", "Mon min=3 max=2"), "is above"),
            (("schedule", "Mon min=10"), "`schedule` (10) is above `max-scale` (9)"),
            (("time-zone", "Europe/Berln"), "such as Europe/Berlin"),
        ] {
            let refusal = Settings::from_pairs([("max-scale", "9"), pair]).unwrap_err().to_string();
            assert!(refusal.contains(expected), "{refusal}");
        }
    }
}
