//! The command line.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::{Context, bail};
use humantime::parse_duration;
use tidegate_forward::{Ignored, Timeouts, trail::Tracing};
use tidegate_proto::port::parse_address;
use tracing::level_filters::LevelFilter;

use super::{Config, environment::Environment, knative};
use crate::{
    hook::Helper,
    readiness::{self, Probe},
    tls,
};

/// Limits how many requests reach an app at once, and queues the rest in order.
///
/// Without --upstream it is Knative's sidecar, and takes its settings from the environment that
/// Knative's controller gives it. Flags then override those. A duration needs a unit, as in 90s,
/// and 0 turns a timer off.
#[derive(Debug, clap::Parser)]
#[command(
    name = "queue-proxy",
    version,
    args_override_self = true,
    args_conflicts_with_subcommands = true,
    disable_help_subcommand = true,
    after_help = "Example:\n  queue-proxy --listen 127.0.0.1:8012 --upstream 127.0.0.1:8000 --concurrency 4"
)]
pub struct Flags {
    #[command(subcommand)]
    pub(crate) helper: Option<Helper>,
    /// The app's address
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    upstream: Option<SocketAddr>,
    /// Where to take requests [default: 127.0.0.1:8012]
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    listen: Option<SocketAddr>,
    /// Requests that reach the app at once; 0 is no limit [default: 0]
    #[arg(long, value_name = "N")]
    concurrency: Option<u32>,
    /// Requests that may be running and waiting together; 0 is no limit [default: 0]
    #[arg(long, value_name = "N")]
    max_in_flight: Option<u32>,
    /// Requests that may wait for a slot [default: 10000]
    #[arg(long, value_name = "N")]
    queue_depth: Option<usize>,
    /// How long a request may wait for a slot [default: 10m]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    queue_timeout: Option<Duration>,
    /// How long the app may take to start a reply [default: 5m, unless --request-timeout is set]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    response_start_timeout: Option<Duration>,
    /// How long a request or tunnel may move no byte [default: 1h]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    idle_timeout: Option<Duration>,
    /// How long a request may take in all; tunnels are exempt [default: 0]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    request_timeout: Option<Duration>,
    /// Paths whose requests are not reported as load, such as /healthz,/status/*
    #[arg(long, value_name = "PATHS", value_delimiter = ',')]
    ignore_paths: Vec<String>,
    /// The same for requests whose User-Agent contains one of these, in any case
    #[arg(long, value_name = "TEXTS", value_delimiter = ',')]
    ignore_user_agents: Vec<String>,
    /// A path that answers 2xx or 3xx once the app is ready [default: an open port is enough]
    #[arg(long, value_name = "PATH")]
    readiness_path: Option<String>,
    /// Kubernetes probes that must all pass, as JSON: one, or a list
    #[arg(long, value_name = "JSON", conflicts_with = "readiness_path")]
    readiness_probe: Option<String>,
    /// After SIGTERM, keep taking requests until none has come for this long [default: 0]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, env = "QUEUE_PROXY_QUIET_PERIOD")]
    quiet_period: Option<Duration>,
    /// How long a drain may take beyond the quiet period [default: 1h]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    drain_timeout: Option<Duration>,
    /// Where to serve /wait-for-drain, PUT /concurrency/N and PUT /max-in-flight/N
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    admin: Option<SocketAddr>,
    /// Where to serve load to an autoscaler
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    stats: Option<SocketAddr>,
    /// Where to serve Prometheus metrics, at /metrics
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    metrics: Option<SocketAddr>,
    /// Where to take requests over TLS
    #[arg(long, value_name = "ADDR", value_parser = parse_address, requires = "tls_dir")]
    tls_listen: Option<SocketAddr>,
    /// A folder with tls.crt and tls.key, which may be replaced while running
    #[arg(long, value_name = "DIR")]
    tls_dir: Option<PathBuf>,
    /// Write one JSON line per request to stdout
    #[arg(long)]
    request_log: bool,
    #[command(flatten)]
    tracing: Tracing,
    /// The replica's name in stats and metrics
    #[arg(long)]
    name: Option<String>,
    /// off, error, warn, info or debug [default: info]
    #[arg(long, value_name = "LEVEL")]
    log_level: Option<LevelFilter>,
}

impl Flags {
    pub(crate) fn resolve(self, environment: &Environment) -> anyhow::Result<Config> {
        let mut config = match self.upstream {
            Some(app) => self.plain(app)?,
            None if knative::is_present(environment) => {
                knative::config(environment, self.tls_dir.as_deref())?
            }
            None => bail!("give --upstream, or the environment of Knative's sidecar; see --help"),
        };
        fn set<T>(field: &mut T, flag: Option<T>) {
            flag.into_iter().for_each(|value| *field = value);
        }
        set(&mut config.name, self.name);
        set(&mut config.listen, self.listen);
        set(&mut config.concurrency, self.concurrency);
        set(&mut config.max_in_flight, self.max_in_flight);
        set(&mut config.queue_depth, self.queue_depth);
        set(&mut config.timeouts.queue, self.queue_timeout);
        set(&mut config.timeouts.response_start, self.response_start_timeout);
        set(&mut config.timeouts.idle, self.idle_timeout);
        set(&mut config.timeouts.request, self.request_timeout);
        set(&mut config.quiet_period, self.quiet_period);
        set(&mut config.drain_timeout, self.drain_timeout);
        set(&mut config.log_level, self.log_level);
        config.ignored = Ignored { paths: self.ignore_paths, user_agents: self.ignore_user_agents };
        config.admin = self.admin.or(config.admin);
        config.stats = self.stats.or(config.stats);
        config.metrics = self.metrics.or(config.metrics);
        if self.tracing.otlp_endpoint.is_some() {
            config.tracing = self.tracing;
        }
        config.logs_requests |= self.request_log;
        if let Some((address, _)) = &mut config.tls {
            set(address, self.tls_listen);
        }
        if let Some(path) = &self.readiness_path {
            config.probes = vec![Probe::of_app(config.app, Some(path))?];
        }
        if let Some(json) = &self.readiness_probe {
            let probes = readiness::parse(json, false).context("--readiness-probe")?;
            config.probes = probes.into_iter().map(Probe::held).collect();
        }
        if config.listen == config.app {
            bail!("--listen and --upstream are both {}", config.app);
        }
        Ok(config)
    }

    fn plain(&self, app: SocketAddr) -> anyhow::Result<Config> {
        let tls = match (self.tls_listen, &self.tls_dir) {
            (Some(address), Some(folder)) => {
                Some((address, tls::server(folder, Default::default())?))
            }
            (None, Some(_)) => bail!("--tls-dir needs --tls-listen"),
            _ => None,
        };
        let has_total = self.request_timeout.is_some_and(|limit| !limit.is_zero());
        let timeouts = Timeouts {
            queue: Duration::from_mins(10),
            response_start: Duration::from_mins(if has_total { 0 } else { 5 }),
            idle: Duration::from_hours(1),
            request: Duration::ZERO,
        };
        Ok(Config { tls, timeouts, probes: vec![Probe::of_app(app, None)?], ..Config::new(app) })
    }
}
