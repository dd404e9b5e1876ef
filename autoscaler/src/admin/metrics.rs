//! The status, as Prometheus metrics.

use tidegate_forward::metrics::Page;
use tidegate_proto::status::{ServiceStatus, SplitStatus, Status};

pub(super) fn describe(status: &Status, page: &mut Page) {
    let help = "0 while the file on disk is refused, and the last good one is in force.";
    page.gauge("tidegate_config_valid", help, &[], status.config_error.is_none());
    status.services.iter().for_each(|it| service(it, page));
    status.splits.iter().for_each(|it| split(it, page));
}

fn service(it: &ServiceStatus, page: &mut Page) {
    let service = ("service", &*it.name);
    for (name, help, value) in [
        ("desired_replicas", "Replicas that the autoscaler wants.", it.desired.into()),
        ("ready_replicas", "Replicas that take requests.", it.ready.into()),
        ("starting_replicas", "Replicas that are not ready yet.", it.starting.into()),
        ("stopping_replicas", "Replicas that are draining or exiting.", it.stopping.into()),
        ("load", "The scaling metric's mean over the stable window.", it.load),
        ("panicking", "1 in panic mode.", it.panicking.into()),
        (
            "excess_burst_capacity",
            "Spare capacity beyond the target.",
            it.excess_burst_capacity as f64,
        ),
        ("activator_in_path", "1 while requests pass an activator.", it.activator_in_path.into()),
        ("failing", "1 while the status names a fault.", it.error.is_some().into()),
    ] {
        page.gauge(&format!("tidegate_service_{name}"), help, &[service], value);
    }
    for signal in &it.signals {
        let labels = [service, ("signal", &signal.name)];
        page.gauge(
            "tidegate_signal_up",
            "0 while it cannot be read.",
            &labels,
            signal.error.is_none(),
        );
        if let Some(value) = signal.value {
            page.gauge("tidegate_signal_value", "At the latest decision.", &labels, value);
        }
    }
}

fn split(it: &SplitStatus, page: &mut Page) {
    let split = ("split", &*it.name);
    for backend in &it.backends {
        let labels = [split, ("backend", &backend.name)];
        page.gauge("tidegate_split_weight", "The backend's weight.", &labels, backend.weight);
        let help = "The weight that the backend returns to.";
        page.gauge("tidegate_split_resting_weight", help, &labels, backend.resting);
        page.gauge("tidegate_split_enabled", "0 while it is disabled.", &labels, backend.enabled);
    }
    for (reason, count) in &it.changes {
        let help = "Changes of the weights.";
        page.counter("tidegate_split_changes_total", help, &[split, ("reason", reason)], *count);
    }
}
