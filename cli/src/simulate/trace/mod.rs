//! Reads a trace as people save it. Where a file could mean two things, it asks.

mod columns;
mod layout;
mod numbers;
mod table;
#[cfg(test)]
mod tests;
mod timestamps;

use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use jiff::tz::TimeZone;
use tidegate_policy::{parse_duration, signal::Signal, simulate::Trace};

use self::table::{Column, Table};
pub(super) use self::{
    columns::{Role, Unit},
    numbers::Decimal,
    timestamps::DateOrder,
};

/// A number of days since 1900, as a spreadsheet keeps the dates from 2000 to 2099.
const SPREADSHEET_DATES: std::ops::Range<f64> = 36_526.0..73_051.0;
const SPREADSHEET_EPOCH: f64 = 25_569.0;

/// How to read a file that does not say.
#[derive(Debug, Default, clap::Args)]
#[command(next_help_heading = "Reading the trace")]
pub(crate) struct Hints {
    /// How long each request takes, in place of a `duration` column
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    pub(super) duration: Option<std::time::Duration>,
    /// Take `time`, `load`, `ready` or `duration` from another column, or from `none`
    #[arg(long, value_name = "ROLE=HEADER", value_parser = columns::role_and_header)]
    column: Vec<(Role, String)>,
    /// The unit of times that are numbers [default: the header's, or else by their size]
    #[arg(long, value_name = "UNIT")]
    time_unit: Option<Unit>,
    /// The unit of durations that are numbers [default: the header's, or else s]
    #[arg(long, value_name = "UNIT")]
    duration_unit: Option<Unit>,
    /// The decimal mark, for numbers such as 1,234
    #[arg(long, value_name = "MARK")]
    decimal: Option<Decimal>,
    /// The order in dates such as 01/02/2027
    #[arg(long, value_name = "ORDER")]
    date_order: Option<DateOrder>,
}

/// A trace, and what the policy may want to know of it.
#[derive(Debug)]
pub(super) struct Loaded {
    pub(super) trace: Trace,
    /// The signals that it has values for.
    pub(super) signals: Vec<Arc<str>>,
}

/// `is_wanted` picks the further columns that are signals. Times without a zone are in `zone`.
pub(super) fn read(
    bytes: &[u8],
    hints: &Hints,
    zone: &TimeZone,
    is_wanted: impl Fn(&Signal) -> bool,
) -> anyhow::Result<Loaded> {
    let table = Table::read(bytes, hints, is_wanted)?;
    let decimal = hints.decimal.map_or_else(|| Decimal::detect(&table), Ok)?;
    let times = times(&table, hints, decimal, zone)?;
    let values = |column: &Column| column.each(&table.lines, |cell| decimal.amount(cell));

    if table.signals.is_empty() {
        let durations = match (hints.duration, &table.duration) {
            (Some(duration), _) => vec![duration.as_secs_f64(); times.len()],
            (None, Some(column)) => {
                let unit = hints.duration_unit.or(column.unit).unwrap_or(Unit::S);
                column.each(&table.lines, |cell| duration(cell, unit, decimal))?
            }
            (None, None) => bail!(
                "line {}: there is neither a `load` nor a `duration` column; for a log of arrivals \
                 give --duration, or else name one as in --column load=HEADER",
                table.header_line
            ),
        };
        let trace = Trace::requests(times.into_iter().zip(durations).collect());
        return Ok(Loaded { trace, signals: Vec::new() });
    }

    let signals = table.signals.iter().map(|(name, column)| Ok((name.clone(), values(column)?)));
    let signals = signals.collect::<anyhow::Result<Vec<_>>>()?;
    let ready = table.ready.as_ref().map(|it| it.each(&table.lines, |cell| count(cell, decimal)));
    let names = signals.iter().map(|(name, _)| name.clone()).collect();
    Ok(Loaded { trace: Trace::series(&times, signals, ready.transpose()?), signals: names })
}

/// In seconds.
fn times(
    table: &Table,
    hints: &Hints,
    decimal: Decimal,
    zone: &TimeZone,
) -> anyhow::Result<Vec<f64>> {
    let (column, first) = (&table.time, table.time.cells().next().unwrap_or_default());
    if timestamps::is_timestamp(first) {
        return timestamps::read(column, &table.lines, hints.date_order, zone);
    }
    let unit =
        hints.time_unit.or(column.unit).unwrap_or(match decimal.number(first).unwrap_or(0.0) {
            1e17.. => Unit::Ns,
            1e14.. => Unit::Us,
            1e11.. => Unit::Ms,
            _ => Unit::S,
        });
    let times = column.each(&table.lines, |cell| seconds(cell, unit, decimal))?;
    let may_be_dates = times.iter().all(|time| SPREADSHEET_DATES.contains(time));
    let is_unmarked = hints.time_unit.or(column.unit).is_none();
    ensure!(
        !(is_unmarked && may_be_dates && times.iter().any(|time| time.fract() != 0.0)),
        "line {}: {first:?} may be seconds or a spreadsheet's date; give --time-unit s or --time-unit excel",
        table.lines[0]
    );
    // A spreadsheet's dates are exact only to about a millisecond.
    let unix = |time: f64| ((time - SPREADSHEET_EPOCH * 86_400.0) * 1e3).round() / 1e3;
    Ok(if unit == Unit::Excel { times.into_iter().map(unix).collect() } else { times })
}

/// A number of `unit`, or one with a unit of its own.
fn seconds(cell: &str, unit: Unit, decimal: Decimal) -> anyhow::Result<f64> {
    let own_unit = || {
        let number = cell.trim_end_matches(char::is_alphabetic);
        Some(Unit::named(&cell[number.len()..])?.to_seconds(decimal.number(number)?))
    };
    let spelled_out = || parse_duration(cell).ok().map(|time| time.as_secs_f64());
    let seconds =
        decimal.number(cell).map(|it| unit.to_seconds(it)).or_else(own_unit).or_else(spelled_out);
    seconds.context("expected a number, as in the other rows")
}

fn duration(cell: &str, unit: Unit, decimal: Decimal) -> anyhow::Result<f64> {
    let seconds = timestamps::time_of_day(cell).or_else(|| seconds(cell, unit, decimal).ok());
    seconds.filter(|seconds| *seconds >= 0.0).context("expected a duration such as 0.25 or 250ms")
}

fn count(cell: &str, decimal: Decimal) -> anyhow::Result<u32> {
    let count = decimal.number(cell).filter(|it| it.fract() == 0.0 && (0.0..1e9).contains(it));
    Ok(count.context("expected a count of replicas")? as u32)
}
