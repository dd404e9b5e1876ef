//! `tidegate status`.

use tidegate_proto::status::{PATH, ServiceStatus, Status};

use crate::{
    admin::Admin,
    output::{print, table},
};

pub(crate) async fn show(admin: Admin, as_json: bool) -> anyhow::Result<()> {
    let (status, json): (Status, _) = admin.get(PATH).await?;
    if as_json {
        return print(&json);
    }
    let header = ["SERVICE", "READY", "DESIRED", "IN FLIGHT", "QUEUED", "LOAD", "SIGNAL", "STATE"];
    print(&table(header, status.services.iter().map(row), 1..=5))?;
    status.config_error.map_or(Ok(()), |error| {
        print(&format!("\nThe file was refused, and the last good one is in force:\n{error}"))
    })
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
