//! `tidegate status`.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, anyhow, ensure};
use bytes::Bytes;
use comfy_table::{CellAlignment, Table, presets::NOTHING};
use http_body_util::{BodyExt, Limited};
use tidegate_forward::{Timeouts, Upstream};
use tidegate_proto::status::{PATH, ServiceStatus, Status};
use tokio::time::{Instant, timeout};

use crate::print;

const TIME_LIMIT: Duration = Duration::from_secs(10);
const SIZE_LIMIT: usize = 256 << 20;

pub(crate) async fn show(admin: SocketAddr, as_json: bool) -> anyhow::Result<()> {
    let fetched = timeout(TIME_LIMIT, fetch(admin)).await.map_err(|_| anyhow!("no answer"));
    let (json, status) =
        fetched.flatten().with_context(|| format!("no Tidegate admin API at {admin}"))?;
    if as_json {
        return print(&String::from_utf8_lossy(&json));
    }
    print(&table(&status.services))?;
    status.config_error.map_or(Ok(()), |error| {
        print(&format!("\nThe file was refused, and the last good one is in force:\n{error}"))
    })
}

async fn fetch(admin: SocketAddr) -> anyhow::Result<(Bytes, Status)> {
    let request = http::Request::get(format!("http://{admin}{PATH}")).body(Bytes::new())?.into();
    let server = Upstream::sidecar(admin);
    let reply = server.send(&request, &Timeouts::default(), Instant::now()).await?;
    ensure!(reply.status().is_success(), "it answers {}", reply.status());
    let body = Limited::new(reply.into_body(), SIZE_LIMIT).collect().await;
    let json = body.map_err(|error| anyhow!(error))?.to_bytes();
    let status = serde_json::from_slice(&json).context("its answer is not a status")?;
    Ok((json, status))
}

fn table(services: &[ServiceStatus]) -> String {
    let mut table = Table::new();
    table.load_style(NOTHING);
    table.set_header(["SERVICE", "READY", "DESIRED", "IN FLIGHT", "QUEUED", "LOAD", "STATE"]);
    for service in services {
        let ServiceStatus { ready, desired, in_flight, queued, load, .. } = service;
        let counts = [ready, desired, in_flight, queued].map(u32::to_string);
        let ends = [format!("{load:.2}"), state(service)];
        table.add_row([service.name.clone()].into_iter().chain(counts).chain(ends));
    }
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        if (1..=5).contains(&index) {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

fn state(service: &ServiceStatus) -> String {
    let state = match service {
        ServiceStatus { error: Some(error), .. } => error,
        ServiceStatus { panicking: true, .. } => "panic",
        ServiceStatus { starting: 1.., .. } => "starting",
        ServiceStatus { stopping: 1.., .. } => "stopping",
        ServiceStatus { ready: 0, .. } => "at zero",
        _ => "serving",
    };
    state.to_owned()
}
