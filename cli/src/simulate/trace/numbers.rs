//! Numbers with a decimal point or a decimal comma.

use anyhow::{Context, bail};

use super::{table::Table, timestamps::is_timestamp};

/// How exports say that there is no value.
const MISSING: [&str; 9] = ["", "-", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"];

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Decimal {
    Point,
    Comma,
}

/// What one number says of the file's decimal mark.
enum Evidence {
    Proves(Decimal),
    /// As in 1,234, this mark may also group thousands.
    Doubtful(Decimal),
}

impl Decimal {
    /// One number such as 0,5 settles it for the whole file.
    pub(super) fn detect(table: &Table) -> anyhow::Result<Self> {
        let (mut proof, mut doubt) = (None, None);
        let numeric = table.columns().filter(|it| !it.cells().next().is_some_and(is_timestamp));
        for (cell, line) in numeric.flat_map(|column| column.cells().zip(&table.lines)) {
            match (evidence(cell), proof) {
                (Some(Evidence::Proves(mark)), None) => proof = Some((mark, cell, line)),
                (Some(Evidence::Proves(mark)), Some((other, earlier, at))) if mark != other => {
                    bail!(
                        "line {line}: {cell:?} has another decimal mark than {earlier:?} on line {at}; use one throughout"
                    )
                }
                // Where commas separate the fields, a point is not used for thousands.
                (Some(Evidence::Doubtful(mark)), _)
                    if mark == Self::Comma || table.separator == b';' =>
                {
                    doubt = doubt.or(Some((cell, line)));
                }
                _ => {}
            }
        }
        match (proof, doubt) {
            (Some((mark, ..)), _) => Ok(mark),
            (None, None) => Ok(Self::Point),
            (None, Some((cell, line))) => {
                bail!(
                    "line {line}: {cell:?} may have decimals or thousands; give --decimal point or --decimal comma"
                )
            }
        }
    }

    pub(super) fn number(self, cell: &str) -> Option<f64> {
        let (mark, grouping) = if self == Self::Point { ('.', ',') } else { (',', '.') };
        let plain = || cell.parse().ok().filter(|_| !cell.contains(grouping));
        let grouped = || {
            let (whole, fraction) = cell.trim().split_once(mark).unwrap_or((cell.trim(), "0"));
            let mut groups =
                whole.split(|c: char| c == grouping || c.is_whitespace() || "'’_".contains(c));
            let (first, rest): (_, Vec<_>) = (groups.next()?.replace('−', "-"), groups.collect());
            // India groups by two above the thousands.
            let is_regular = rest.last().is_none_or(|it| it.len() == 3)
                && rest.iter().all(|it| matches!(it.len(), 2 | 3));
            format!("{first}{}.{fraction}", rest.concat())
                .parse()
                .ok()
                .filter(|_| is_regular && cell.contains(char::is_numeric))
        };
        plain().or_else(grouped).filter(|number: &f64| number.is_finite())
    }

    pub(super) fn amount(self, cell: &str) -> anyhow::Result<Option<f64>> {
        if MISSING.iter().any(|it| it.eq_ignore_ascii_case(cell)) {
            return Ok(None);
        }
        let amount = self.number(cell).filter(|amount| *amount >= 0.0);
        amount.map(Some).context("expected a number of at least 0, or nothing")
    }

    fn other(self) -> Self {
        if self == Self::Point { Self::Comma } else { Self::Point }
    }
}

fn evidence(cell: &str) -> Option<Evidence> {
    let at = cell.rfind(['.', ','])?;
    let (before, symbol, after) =
        (cell[..at].trim_start_matches(['+', '-']), &cell[at..=at], &cell[at + 1..]);
    let mark = if symbol == "." { Decimal::Point } else { Decimal::Comma };
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let may_group = after.len() == 3 && (1..=3).contains(&before.len()) && !before.starts_with('0');
    match after.starts_with(|c: char| c.is_ascii_digit()) {
        false => None,
        true if before.contains(symbol) => Some(Evidence::Proves(mark.other())),
        true if may_group && is_digits(before) && is_digits(after) => {
            Some(Evidence::Doubtful(mark))
        }
        true => Some(Evidence::Proves(mark)),
    }
}
