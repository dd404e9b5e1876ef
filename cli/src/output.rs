//! Lines and tables on stdout.

use std::{
    io::{self, Write},
    ops::RangeInclusive,
};

use comfy_table::{CellAlignment, Table, presets::NOTHING};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

pub(crate) fn print(line: &str) -> anyhow::Result<()> {
    unless_unread(writeln!(io::stdout(), "{line}"))
}

/// A reader who has left, as `head` does, is no error.
pub(crate) fn unless_unread(written: io::Result<()>) -> anyhow::Result<()> {
    match written {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Whether stdout is a pipe whose reader has left.
pub(crate) fn is_unread() -> bool {
    let stdout = io::stdout();
    let mut watched = [PollFd::new(&stdout, PollFlags::empty())];
    poll(&mut watched, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
}

/// The columns of `numbers` are aligned to the right.
pub(crate) fn table<'a>(
    header: impl IntoIterator<Item = &'a str>,
    rows: impl IntoIterator<Item = Vec<String>>,
    numbers: RangeInclusive<usize>,
) -> String {
    let mut table = Table::new();
    table.load_style(NOTHING);
    table.set_header(header).add_rows(rows);
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        if numbers.contains(&index) {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}
