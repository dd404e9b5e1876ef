//! Knative's `OBSERVABILITY_CONFIG`, and the variables that go with it.

use std::net::SocketAddr;

use anyhow::Context;
use serde::Deserialize;

use tidegate_proto::port::{self, parse_address};

use super::{Config, environment::Environment, knative::everywhere};
use crate::telemetry::is_default_template;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Observability {
    request_metrics: Export,
    tracing: Export,
    runtime: Runtime,
    enable_request_log: bool,
    enable_probe_request_log: bool,
    request_log_template: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Export {
    protocol: String,
    endpoint: String,
    sampling_rate: f64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Runtime {
    profiling: String,
}

pub(super) fn apply(env: &Environment, config: &mut Config) -> anyhow::Result<()> {
    let asked: Observability = match env.text("OBSERVABILITY_CONFIG").trim() {
        "" => Observability::default(),
        json => serde_json::from_str(json).context("OBSERVABILITY_CONFIG is not valid")?,
    };
    let mut unsupported = |what: &str, instead: &str| {
        config.notices.push(format!("{what} is not supported; {instead}"));
    };

    match asked.request_metrics.protocol.as_str() {
        "" | "none" => {}
        // Metrics that were meant to be behind TLS are not served in the open.
        "prometheus" if env.names("METRICS_PROMETHEUS_TLS_").next().is_some() => {
            unsupported("METRICS_PROMETHEUS_TLS_*", "request metrics are off");
        }
        "prometheus" => {
            config.metrics = Some(metrics_address(env, &asked.request_metrics.endpoint)?);
        }
        other => unsupported(&format!("the metrics protocol {other:?}"), "use \"prometheus\""),
    }
    let Export { protocol, endpoint, sampling_rate } = asked.tracing;
    match protocol.as_str() {
        "" | "none" => {}
        "http/protobuf" => {
            // Knative's exporter takes an endpoint without a scheme for https.
            let scheme = if endpoint.contains("://") { "" } else { "https://" };
            config.tracing.otlp_endpoint = Some(format!("{scheme}{endpoint}"));
            config.tracing.trace_ratio = sampling_rate;
        }
        other => unsupported(&format!("the tracing protocol {other:?}"), "use \"http/protobuf\""),
    }
    if asked.runtime.profiling.eq_ignore_ascii_case("enabled") {
        unsupported("profiling", "its port stays closed");
    }
    for name in env.names("OTEL_").filter(|name| *name != "OTEL_SERVICE_NAME") {
        unsupported(name, "only Knative's own settings are read");
    }

    let template = asked.request_log_template.as_deref();
    config.logs_requests = asked.enable_request_log && template != Some("");
    config.logs_probes = asked.enable_probe_request_log;
    if config.logs_requests && !template.is_none_or(is_default_template) {
        unsupported("a custom request log template", "lines have the default shape");
    }
    Ok(())
}

fn metrics_address(env: &Environment, endpoint: &str) -> anyhow::Result<SocketAddr> {
    let (host, port) = endpoint.rsplit_once(':').unwrap_or((endpoint, ""));
    let or =
        |name, fallback| Some(env.text(name)).filter(|text| !text.is_empty()).unwrap_or(fallback);
    let port = match or("METRICS_PROMETHEUS_PORT", port) {
        "" => port::SIDECAR_METRICS,
        port => port.parse().with_context(|| format!("the metrics port is {port:?}"))?,
    };
    match or("METRICS_PROMETHEUS_HOST", host) {
        "" | "0.0.0.0" | "::" => Ok(everywhere(port)),
        host => parse_address(&format!("{host}:{port}"))
            .with_context(|| format!("the metrics host is {host:?}")),
    }
}
