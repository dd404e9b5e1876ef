//! From a file's bytes to the columns that matter.

use std::{borrow::Cow, sync::Arc};

use anyhow::{Context, bail, ensure};
use csv::{ReaderBuilder, StringRecord};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use tidegate_policy::signal::{CONCURRENCY, RPS, Signal};

use super::{
    Hints,
    columns::{Header, Role, Unit},
    timestamps,
};

const SEPARATORS: [u8; 4] = *b",;\t|";
/// Stands for the separator of a file with one column.
const NO_SEPARATOR: u8 = 0x1f;
/// Titles and remarks that may stand above the header.
const PREAMBLE_LIMIT: usize = 200;

pub(super) struct Table {
    pub(super) separator: u8,
    pub(super) header_line: usize,
    /// The line of each row.
    pub(super) lines: Vec<usize>,
    pub(super) time: Column,
    pub(super) duration: Option<Column>,
    pub(super) ready: Option<Column>,
    pub(super) signals: Vec<(Arc<str>, Column)>,
}

/// Its cells lie end to end, since a million strings would take far longer.
pub(super) struct Column {
    index: usize,
    name: String,
    pub(super) unit: Option<Unit>,
    text: String,
    ends: Vec<usize>,
}

/// Where the rows start, and what they hold.
struct Layout {
    separator: u8,
    headers: Vec<Header>,
    time: usize,
    header_line: usize,
    lines_above: usize,
}

impl Table {
    pub(super) fn read(
        bytes: &[u8],
        hints: &Hints,
        is_wanted: impl Fn(&Signal) -> bool,
    ) -> anyhow::Result<Self> {
        let text = decode(bytes)?;
        let layout = Layout::find(&text, hints)?;
        let mut table = Self::empty(&layout, hints, is_wanted)?;
        let date =
            layout.headers.iter().position(|it| it.name == "date").filter(|it| *it != layout.time);

        let body = text.splitn(layout.lines_above + 1, '\n').nth(layout.lines_above).unwrap_or("");
        let body = spaced_to_tabs(body, layout.separator);
        let (mut reader, mut row) =
            (reader(layout.separator).from_reader(body.as_bytes()), StringRecord::new());
        let (mut line, mut counted) = (layout.lines_above + 1, 0);
        while reader.read_record(&mut row)? {
            // The reader's own position is that of the blank lines before a row.
            let from = row.position().map_or(counted, |at| at.byte() as usize);
            let start = from + body[from..].len() - body[from..].trim_start_matches('\n').len();
            line += body[std::mem::replace(&mut counted, start)..start].matches('\n').count();
            let cell = |index| row.get(index).map_or("", clean);
            let is_header = || {
                cell(layout.time).starts_with(char::is_alphabetic)
                    && Header::new(cell(layout.time)) == layout.headers[layout.time]
            };
            if row.iter().all(|it| clean(it).is_empty()) || cell(0).starts_with('#') || is_header()
            {
                continue;
            }
            ensure!(
                row.iter().skip(layout.headers.len()).all(|it| clean(it).is_empty()),
                "line {line} has {} fields, but the header has {}; a number with a decimal comma needs quotes",
                row.len(),
                layout.headers.len()
            );
            ensure!(
                !row.iter().any(|it| it.contains('\n'))
                    || body[start..reader.position().byte() as usize]
                        .matches('"')
                        .count()
                        .is_multiple_of(2),
                "line {line} has a quote that is never closed"
            );
            table.lines.push(line);
            if let Some(date) =
                date.filter(|_| timestamps::time_of_day(cell(layout.time)).is_some())
            {
                table.time.text.extend([cell(date), " "]);
            }
            let others = table
                .duration
                .iter_mut()
                .chain(&mut table.ready)
                .chain(table.signals.iter_mut().map(|it| &mut it.1));
            others.chain([&mut table.time]).for_each(|column| column.push(cell(column.index)));
        }
        ensure!(
            !table.lines.is_empty(),
            "there are no rows below the header on line {}",
            layout.header_line
        );
        Ok(table)
    }

    fn empty(
        layout: &Layout,
        hints: &Hints,
        is_wanted: impl Fn(&Signal) -> bool,
    ) -> anyhow::Result<Self> {
        let (headers, line) = (&layout.headers, layout.header_line);
        let column = |index: usize| {
            let Header { name, unit } = headers[index].clone();
            let is_twice = headers.iter().filter(|it| **it == headers[index]).count() > 1;
            ensure!(!is_twice, "line {line}: two columns are named `{name}`");
            Ok(Column { index, name, unit, text: String::new(), ends: Vec::new() })
        };
        for (role, name) in hints.column.iter().filter(|(_, name)| name != "none") {
            role.find(headers, &hints.column)
                .with_context(|| format!("line {line}: there is no column `{name}`"))?;
        }
        let find = |role: Role| role.find(headers, &hints.column);
        let is_log = hints.duration.is_some() || find(Role::Duration).is_some();
        let signal = |(index, header): (usize, &Header)| match &*header.name {
            _ if find(Role::Load) == Some(index) => Some(("load".into(), index)),
            CONCURRENCY | "in_flight" | "inflight" if !is_log => Some((CONCURRENCY.into(), index)),
            RPS if !is_log => Some((RPS.into(), index)),
            name => Some((Signal::named(name).ok().filter(&is_wanted)?.name, index)),
        };
        let signals: Vec<(Arc<str>, _)> = headers.iter().enumerate().filter_map(signal).collect();
        if let Some((name, _)) = signals.first().filter(|_| is_log) {
            bail!(
                "line {line}: `{name}` makes this a load series, and a duration a request log; leave one out, as with --column duration=none"
            );
        }
        Ok(Self {
            separator: layout.separator,
            header_line: line,
            lines: Vec::new(),
            time: column(layout.time)?,
            duration: find(Role::Duration)
                .filter(|_| hints.duration.is_none())
                .map(column)
                .transpose()?,
            ready: find(Role::Ready).map(column).transpose()?,
            signals: signals
                .into_iter()
                .map(|(name, it)| Ok((name, column(it)?)))
                .collect::<anyhow::Result<_>>()?,
        })
    }

    pub(super) fn columns(&self) -> impl Iterator<Item = &Column> {
        [&self.time]
            .into_iter()
            .chain(&self.duration)
            .chain(&self.ready)
            .chain(self.signals.iter().map(|it| &it.1))
    }
}

impl Column {
    pub(super) fn cells(&self) -> impl Iterator<Item = &str> {
        self.ends
            .iter()
            .scan(0, |start, end| Some(&self.text[std::mem::replace(start, *end)..*end]))
    }

    /// Reads each cell. An error gets its line and its text.
    pub(super) fn each<T>(
        &self,
        lines: &[usize],
        mut read: impl FnMut(&str) -> anyhow::Result<T>,
    ) -> anyhow::Result<Vec<T>> {
        let read = |(cell, line): (&str, _)| {
            read(cell).with_context(|| {
                format!("line {line}: `{}` is {:?}", self.name, format!("{cell:.80}"))
            })
        };
        self.cells().zip(lines).map(read).collect()
    }

    fn push(&mut self, cell: &str) {
        self.text.push_str(cell);
        self.ends.push(self.text.len());
    }
}

impl Layout {
    /// The header is the first line that names a time, and has one below it.
    fn find(text: &str, hints: &Hints) -> anyhow::Result<Self> {
        let has_content = |(_, line): &(usize, &str)| line.contains(char::is_alphanumeric);
        let lines: Vec<_> =
            (1..).zip(text.lines()).filter(has_content).take(PREAMBLE_LIMIT).collect();
        let &(first_line, first) = lines.first().context("the file is empty")?;
        let declared = first
            .trim_matches('"')
            .strip_prefix("sep=")
            .and_then(|it| it.bytes().next())
            .filter(u8::is_ascii);

        for (at, &(header_line, line)) in lines.iter().enumerate() {
            let below = lines[at + 1..].iter().map(|it| it.1).find(|line| !line.starts_with('#'));
            let used =
                SEPARATORS.into_iter().chain(declared).filter(|it| line.contains(char::from(*it)));
            for separator in used.chain([NO_SEPARATOR, b' ']) {
                let headers: Vec<_> = fields(line.trim_start_matches('#'), separator)
                    .iter()
                    .map(|it| Header::new(it))
                    .collect();
                let Some(time) = Role::Time.find(&headers, &hints.column) else { continue };
                let below = below.map(|line| fields(line, separator));
                let has_time = |row: Vec<String>| {
                    row.get(time).is_some_and(|it| is_value(it))
                        && (separator != b' ' || row.len() == headers.len())
                };
                if below.is_none_or(has_time) {
                    return Ok(Self {
                        separator,
                        headers,
                        time,
                        header_line,
                        lines_above: header_line,
                    });
                }
            }
        }
        if is_value(first) && !first.contains([';', '\t', '|', ',']) {
            let headers = vec![Header::new("time")];
            return Ok(Self {
                separator: NO_SEPARATOR,
                headers,
                time: 0,
                header_line: first_line,
                lines_above: first_line - 1,
            });
        }
        bail!(
            "line {first_line}: expected a header such as `time,load` or `time,duration` above rows of values, \
             but found {:?}; --column time=HEADER takes another name",
            format!("{first:.80}")
        )
    }
}

/// Lines come out ending in LF. Every code page has the same digits, so the guess does no harm.
fn decode(bytes: &[u8]) -> anyhow::Result<String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0x1f, 0x8b, ..] => {
            bail!("this is compressed; pipe it through gunzip, and give - as the file")
        }
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, ..] => {
            bail!("this is a spreadsheet or an archive; save it as CSV")
        }
        [0, _, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ if str::from_utf8(bytes).is_ok() => (UTF_8, 0),
        _ => (WINDOWS_1252, 0),
    });
    let (text, _) = encoding.decode_without_bom_handling(&bytes[mark..]);
    // DOS ends a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\u{1a}', '\0']);
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn reader(separator: u8) -> ReaderBuilder {
    let mut builder = ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(if separator == b' ' {
        b'\t'
    } else {
        separator
    });
    builder
}

fn spaced_to_tabs(text: &str, separator: u8) -> Cow<'_, str> {
    let line = |line: &str| line.split_whitespace().collect::<Vec<_>>().join("\t") + "\n";
    if separator == b' ' { text.lines().map(line).collect() } else { text.into() }
}

fn fields(line: &str, separator: u8) -> Vec<String> {
    let line = spaced_to_tabs(line, separator);
    let row = reader(separator).from_reader(line.as_bytes()).into_records().flatten().next();
    row.iter().flatten().map(|field| clean(field).to_owned()).collect()
}

/// Without padding, and without the quotes that padding or a spreadsheet's `="..."` has left.
fn clean(cell: &str) -> &str {
    cell.trim_matches(|c: char| {
        c.is_whitespace() || matches!(c, '"' | '\'' | '=' | '\u{feff}' | '\u{200b}' | '\u{200e}')
    })
}

fn is_value(cell: &str) -> bool {
    cell.contains(|c: char| c.is_ascii_digit())
        && (cell.contains(':')
            || !cell.starts_with(char::is_alphabetic)
            || timestamps::is_timestamp(cell))
}
