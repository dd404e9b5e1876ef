//! How a trace is written: its encoding, its separator and its header.

use std::borrow::Cow;

use anyhow::{Context, bail};
use csv::ReaderBuilder;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::{
    Hints,
    columns::{Header, Role},
    timestamps,
};

const SEPARATORS: [u8; 4] = *b",;\t|";
/// Stands for the separator of a file with one column.
const NO_SEPARATOR: u8 = 0x1f;
/// Titles and remarks that may stand above the header.
const PREAMBLE_LIMIT: usize = 200;

/// Where the rows start, and what they hold.
pub(super) struct Layout {
    pub(super) separator: u8,
    pub(super) headers: Vec<Header>,
    pub(super) time: usize,
    pub(super) header_line: usize,
    pub(super) lines_above: usize,
}

impl Layout {
    /// The header is the first line that names a time, and has one below it.
    pub(super) fn find(text: &str, hints: &Hints) -> anyhow::Result<Self> {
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
        let uncommented = lines.iter().find(|(_, line)| !line.starts_with('#'));
        let &(first_line, first) = uncommented.unwrap_or(&lines[0]);
        bail!(
            "line {first_line}: expected a header such as `time,load` or `time,duration` above rows of values, \
             but found {:?}; --column time=HEADER takes another name",
            format!("{first:.80}")
        )
    }
}

/// Lines come out ending in LF. Every code page has the same digits, so the guess does no harm.
pub(super) fn decode(bytes: &[u8]) -> anyhow::Result<String> {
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

pub(super) fn reader(separator: u8) -> ReaderBuilder {
    let mut builder = ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(if separator == b' ' {
        b'\t'
    } else {
        separator
    });
    builder
}

pub(super) fn spaced_to_tabs(text: &str, separator: u8) -> Cow<'_, str> {
    let line = |line: &str| line.split_whitespace().collect::<Vec<_>>().join("\t") + "\n";
    if separator == b' ' { text.lines().map(line).collect() } else { text.into() }
}

fn fields(line: &str, separator: u8) -> Vec<String> {
    let line = spaced_to_tabs(line, separator);
    let row = reader(separator).from_reader(line.as_bytes()).into_records().flatten().next();
    row.iter().flatten().map(|field| clean(field).to_owned()).collect()
}

/// Without padding, and without the quotes that padding or a spreadsheet's `="..."` has left.
pub(super) fn clean(cell: &str) -> &str {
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
