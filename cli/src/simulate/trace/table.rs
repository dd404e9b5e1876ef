//! From a file's bytes to the columns that matter.

use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use csv::StringRecord;
use tidegate_policy::signal::{CONCURRENCY, RPS, Signal};

use super::{
    Hints,
    columns::{Header, Role, Unit},
    layout::{Layout, clean, decode, reader, spaced_to_tabs},
    timestamps,
};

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
