//! The environment that Knative's controller gives its sidecar.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::Path,
    time::Duration,
};

use anyhow::Context;
use tidegate_forward::Timeouts;
use tidegate_proto::port;
use tracing::level_filters::LevelFilter;

use super::{Config, Revision, environment::Environment, knative_tls, observability};
use crate::{readiness, tls};

const CERTIFICATES: &str = "/var/lib/knative/certs";
/// Knative's ingresses and activators do not acknowledge a withdrawal, so it is waited out.
const QUIET_PERIOD: Duration = Duration::from_secs(30);
const QUEUE_DEPTH_PER_SLOT: usize = 10;

pub(super) fn is_present(environment: &Environment) -> bool {
    let telltales = ["QUEUE_SERVING_PORT", "USER_PORT", "SERVING_REVISION"];
    telltales.iter().any(|name| environment.has(name))
}

pub(super) fn config(env: &Environment, certificates: Option<&Path>) -> anyhow::Result<Config> {
    let concurrency = env.number::<i32>("CONTAINER_CONCURRENCY")?.max(0).unsigned_abs();
    // Full duplex is always on, and a probe's JSON shows by itself whether it is a list.
    env.flag("ENABLE_HTTP_FULL_DUPLEX")?;
    env.flag("ENABLE_MULTI_CONTAINER_PROBES")?;
    let tries_http2 = env.flag("ENABLE_HTTP2_AUTO_DETECTION")?;
    let probes = readiness::parse(env.text("SERVING_READINESS_PROBE"), tries_http2);

    let mut config = Config {
        name: env.required("SERVING_POD")?.to_owned(),
        listen: everywhere(env.number("QUEUE_SERVING_PORT")?),
        admin: Some(everywhere(port::SIDECAR_ADMIN)),
        stats: Some(everywhere(port::SIDECAR_STATS)),
        concurrency,
        queue_depth: QUEUE_DEPTH_PER_SLOT * concurrency as usize,
        timeouts: timeouts(env)?,
        probes: probes.context("SERVING_READINESS_PROBE is not a valid probe")?,
        quiet_period: QUIET_PERIOD,
        revision: Some(revision(env)?),
        ..Config::new((Ipv4Addr::LOCALHOST, env.number("USER_PORT")?).into())
    };
    logging(env, &mut config)?;
    observability::apply(env, &mut config)?;

    let tls_port = env.number("QUEUE_SERVING_TLS_PORT")?;
    let folder = certificates.unwrap_or(Path::new(CERTIFICATES));
    if certificates.is_some() || tls::has_certificate(folder) {
        let mut policy = knative_tls::policy(env, &mut config.notices)?;
        policy.prefers_http2 = config.listen.port() == port::SIDECAR_H2C;
        config.tls = Some((everywhere(tls_port), tls::server(folder, policy)?));
    }
    Ok(config)
}

pub(super) fn everywhere(port: u16) -> SocketAddr {
    (Ipv6Addr::UNSPECIFIED, port).into()
}

fn timeouts(env: &Environment) -> anyhow::Result<Timeouts> {
    let seconds = |count: i32| Duration::from_secs(count.max(0).unsigned_abs().into());
    let optional = |name| env.optional_number(name).map(|count| seconds(count.unwrap_or(0)));
    let request = seconds(env.number("REVISION_TIMEOUT_SECONDS")?);
    let response_start = optional("REVISION_RESPONSE_START_TIMEOUT_SECONDS")?;
    let idle = optional("REVISION_IDLE_TIMEOUT_SECONDS")?;
    // Knative has no timer for the queue, because each of its three runs there too.
    let queue = [request, response_start, idle].into_iter().filter(|limit| !limit.is_zero()).min();
    Ok(Timeouts { queue: queue.unwrap_or_default(), response_start, idle, request })
}

fn revision(env: &Environment) -> anyhow::Result<Revision> {
    let names = [
        "OTEL_SERVICE_NAME",
        "SERVING_SERVICE",
        "SERVING_CONFIGURATION",
        "SERVING_REVISION",
        "SERVING_POD",
    ];
    let service_name = names.map(|name| env.text(name)).into_iter().find(|name| !name.is_empty());
    Ok(Revision {
        name: env.required("SERVING_REVISION")?.to_owned(),
        namespace: env.required("SERVING_NAMESPACE")?.to_owned(),
        service: env.text("SERVING_SERVICE").to_owned(),
        configuration: env.required("SERVING_CONFIGURATION")?.to_owned(),
        pod_ip: env.required("SERVING_POD_IP")?.to_owned(),
        service_name: service_name.unwrap_or_default().to_owned(),
    })
}

fn logging(env: &Environment, config: &mut Config) -> anyhow::Result<()> {
    if !env.required("SERVING_LOGGING_CONFIG")?.trim().is_empty() {
        config.notices.push("SERVING_LOGGING_CONFIG is not supported; logs are plain text".into());
    }
    match env.required("SERVING_LOGGING_LEVEL")?.to_lowercase().as_str() {
        "" | "info" => {}
        "debug" => config.log_level = LevelFilter::DEBUG,
        "warn" | "warning" => config.log_level = LevelFilter::WARN,
        "error" | "dpanic" | "panic" | "fatal" => config.log_level = LevelFilter::ERROR,
        other => config.notices.push(format!("SERVING_LOGGING_LEVEL {other:?} is not a level")),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const STOCK: [(&str, &str); 12] = [
        ("CONTAINER_CONCURRENCY", "4"),
        ("QUEUE_SERVING_PORT", "8012"),
        ("QUEUE_SERVING_TLS_PORT", "8112"),
        ("USER_PORT", "8080"),
        ("REVISION_TIMEOUT_SECONDS", "300"),
        ("SERVING_NAMESPACE", "shop"),
        ("SERVING_REVISION", "cart-1"),
        ("SERVING_CONFIGURATION", ""),
        ("SERVING_POD", "cart-pod"),
        ("SERVING_POD_IP", "10.0.0.1"),
        ("SERVING_LOGGING_CONFIG", ""),
        ("SERVING_LOGGING_LEVEL", ""),
    ];

    fn with(changes: &[(&str, &str)]) -> anyhow::Result<Config> {
        config(&STOCK.iter().chain(changes).copied().collect(), None)
    }

    #[test]
    fn a_stock_environment_gives_knatives_ports_and_limits() {
        let config = with(&[("REVISION_RESPONSE_START_TIMEOUT_SECONDS", "20")]).unwrap();
        let ports = [Some(config.listen), config.admin, config.stats, config.metrics];
        assert_eq!(ports.map(|a| a.map(|a| a.port())), [Some(8012), Some(8022), Some(9090), None]);
        assert_eq!((config.queue_depth, config.timeouts.queue.as_secs()), (40, 20));
        assert_eq!(config.notices, [""; 0]);
    }

    #[test]
    fn each_missing_or_malformed_variable_is_named() {
        for (missing, _) in STOCK {
            let env = STOCK.into_iter().filter(|(name, _)| *name != missing).collect();
            assert_eq!(
                config(&env, None).unwrap_err().to_string(),
                format!("{missing} is not set")
            );
        }
        for change in [
            ("CONTAINER_CONCURRENCY", ""),
            ("USER_PORT", "70000"),
            ("REVISION_IDLE_TIMEOUT_SECONDS", "1s"),
            ("ENABLE_HTTP_FULL_DUPLEX", "yes"),
            ("SERVING_READINESS_PROBE", "{"),
            ("OBSERVABILITY_CONFIG", "[1"),
        ] {
            assert!(with(&[change]).unwrap_err().to_string().starts_with(change.0), "{change:?}");
        }
    }

    #[test]
    fn all_that_is_not_honoured_gets_a_notice() {
        let observability = |json| ("OBSERVABILITY_CONFIG", json);
        for (change, word) in [
            (observability(r#"{"runtime":{"profiling":"enabled"}}"#), "profiling"),
            (observability(r#"{"tracing":{"protocol":"grpc"}}"#), "tracing"),
            (observability(r#"{"requestMetrics":{"protocol":"http/protobuf"}}"#), "http/protobuf"),
            (
                observability(r#"{"enableRequestLog":true,"requestLogTemplate":"{{.X}}"}"#),
                "template",
            ),
            (("OTEL_TRACES_SAMPLER", "always_on"), "OTEL_TRACES_SAMPLER"),
            (("SERVING_LOGGING_CONFIG", "{}"), "SERVING_LOGGING_CONFIG"),
            (("SERVING_LOGGING_LEVEL", "loud"), "loud"),
        ] {
            let notices = with(&[change]).unwrap().notices;
            assert!(
                matches!(&notices[..], [only] if only.contains(word)),
                "{change:?}: {notices:?}"
            );
        }
    }

    #[test]
    fn the_metrics_address_follows_the_endpoint_and_then_the_variables() {
        let address = |endpoint: &str, more: &[(&str, &str)]| {
            let json = format!(
                r#"{{"requestMetrics":{{"protocol":"prometheus","endpoint":"{endpoint}"}}}}"#
            );
            let config = with(&[&[("OBSERVABILITY_CONFIG", json.as_str())], more].concat());
            config.unwrap().metrics.map(|address| address.to_string())
        };
        assert_eq!(address("", &[]).unwrap(), "[::]:9091");
        assert_eq!(address(":9000", &[]).unwrap(), "[::]:9000");
        assert_eq!(
            address("127.0.0.1:1", &[("METRICS_PROMETHEUS_PORT", "2")]).unwrap(),
            "127.0.0.1:2"
        );
        assert_eq!(address("", &[("METRICS_PROMETHEUS_TLS_CERT", "/tls.crt")]), None);
    }
}
