//! `tidegate status`.

use std::{
    io::{self, IsTerminal},
    time::Duration,
};

use clap::builder::styling::{AnsiColor, Style};
use tidegate_forward::logs::{printable, wants_colour};
use tidegate_proto::status::{PATH, ServiceStatus, Status};
use tokio::time::sleep;

use crate::{
    admin::Admin,
    output::{is_unread, print, table},
    split,
};

const WATCH_PERIOD: Duration = Duration::from_secs(1);
/// Moves the cursor to the top, and clears what follows it.
const REDRAW: &str = "\x1b[H\x1b[J";

pub(crate) async fn show(admin: Admin, as_json: bool) -> anyhow::Result<()> {
    print(&fetch(admin, as_json).await?)
}

/// Outlasts a restart of Tidegate. Off a terminal, it prints each state that differs from the last.
pub(crate) async fn watch(admin: Admin, as_json: bool) -> anyhow::Result<()> {
    let (redraws, mut shown) = (io::stdout().is_terminal() && !as_json, String::new());
    let mut text = fetch(admin, as_json).await?;
    while !is_unread() {
        match (redraws, as_json) {
            (true, _) => print(&format!("{REDRAW}{}", fitted(&text)))?,
            _ if text == shown => {}
            (_, true) => print(&text)?,
            (_, false) => print(&format!("{text}\n"))?,
        }
        sleep(WATCH_PERIOD).await;
        let next = fetch(admin, as_json).await.unwrap_or_else(|error| match as_json {
            true => serde_json::json!({"error": format!("{error:#}")}).to_string(),
            false => format!("{error:#}"),
        });
        shown = std::mem::replace(&mut text, next);
    }
    Ok(())
}

async fn fetch(admin: Admin, as_json: bool) -> anyhow::Result<String> {
    let (status, json): (Status, _) = admin.get(PATH).await?;
    if as_json {
        return Ok(json);
    }
    let header = ["SERVICE", "READY", "DESIRED", "IN FLIGHT", "QUEUED", "LOAD", "SIGNAL", "STATE"];
    let refusal =
        |error| format!("The file was refused, and the last good one is in force:\n{error}");
    let parts = [
        (!status.services.is_empty() || status.splits.is_empty())
            .then(|| table(header, status.services.iter().map(row), 1..=5)),
        (!status.splits.is_empty()).then(|| split::weights(&status.splits)),
        status.config_error.as_deref().map(printable).map(refusal),
    ];
    Ok(parts.into_iter().flatten().collect::<Vec<_>>().join("\n\n"))
}

/// More lines than the terminal has would scroll the heading away.
fn fitted(text: &str) -> String {
    let height = rustix::termios::tcgetwinsize(io::stdout()).map_or(0, |size| size.ws_row.into());
    let mut lines: Vec<_> = text.lines().map(str::to_owned).collect();
    if (3..=lines.len()).contains(&height) {
        let hidden = lines.split_off(height - 2).len();
        lines.push(format!("… and {hidden} more lines"));
    }
    lines.join("\n")
}

fn row(service: &ServiceStatus) -> Vec<String> {
    let ServiceStatus { ready, desired, in_flight, queued, load, .. } = service;
    let counts = [ready, desired, in_flight, queued].map(u32::to_string);
    let signal = service.leading_signal.clone().unwrap_or_else(|| "-".into());
    [service.name.clone()]
        .into_iter()
        .chain(counts)
        .chain([format!("{load:.2}"), signal, state(service)])
        .collect()
}

/// It is the last column, so its colour cannot upset the others' widths.
fn state(service: &ServiceStatus) -> String {
    let (state, style) = match service {
        ServiceStatus { error: Some(error), .. } => (&**error, AnsiColor::Red.on_default()),
        ServiceStatus { panicking: true, .. } => ("panic", AnsiColor::Yellow.on_default()),
        ServiceStatus { starting: 1.., .. } => ("starting", AnsiColor::Cyan.on_default()),
        ServiceStatus { stopping: 1.., .. } => ("stopping", AnsiColor::Cyan.on_default()),
        ServiceStatus { ready: 0, .. } => ("at zero", Style::new().dimmed()),
        _ => ("serving", AnsiColor::Green.on_default()),
    };
    let style = if wants_colour(io::stdout()) { style } else { Style::new() };
    format!("{style}{}{style:#}", printable(state))
}
