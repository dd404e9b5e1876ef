//! The sidecar's configuration, from flags or from Knative's environment.

mod environment;
mod flags;
mod knative;
mod knative_tls;
mod observability;

use std::{
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use rustls::ServerConfig;
use tidegate_forward::{Ignored, Timeouts, trail::Tracing};
use tidegate_proto::port;
use tracing::level_filters::LevelFilter;

pub use self::flags::Flags;
use crate::readiness::Probe;

#[derive(Debug)]
pub(crate) struct Config {
    /// The replica's name in stats.
    pub(crate) name: String,
    pub(crate) app: SocketAddr,
    pub(crate) listen: SocketAddr,
    pub(crate) tls: Option<(SocketAddr, Arc<ServerConfig>)>,
    pub(crate) admin: Option<SocketAddr>,
    pub(crate) stats: Option<SocketAddr>,
    pub(crate) metrics: Option<SocketAddr>,
    pub(crate) concurrency: u32,
    pub(crate) max_in_flight: u32,
    pub(crate) queue_depth: usize,
    pub(crate) timeouts: Timeouts,
    pub(crate) ignored: Ignored,
    pub(crate) probes: Vec<Probe>,
    pub(crate) quiet_period: Duration,
    pub(crate) drain_timeout: Duration,
    pub(crate) logs_requests: bool,
    pub(crate) logs_probes: bool,
    pub(crate) tracing: Tracing,
    pub(crate) log_level: LevelFilter,
    /// Set under Knative.
    pub(crate) revision: Option<Revision>,
    /// What was asked for and will not happen.
    pub(crate) notices: Vec<String>,
}

/// Who this sidecar is to Knative.
#[derive(Debug)]
pub(crate) struct Revision {
    pub(crate) name: String,
    pub(crate) namespace: String,
    pub(crate) service: String,
    pub(crate) configuration: String,
    pub(crate) pod_ip: String,
    /// OpenTelemetry's `service.name`.
    pub(crate) service_name: String,
}

impl Config {
    /// No limit, no timers, no probes and no port but that for traffic.
    pub(crate) fn new(app: SocketAddr) -> Self {
        Self {
            name: "queue-proxy".into(),
            app,
            listen: (Ipv4Addr::LOCALHOST, port::SIDECAR).into(),
            tls: None,
            admin: None,
            stats: None,
            metrics: None,
            concurrency: 0,
            max_in_flight: 0,
            queue_depth: 10_000,
            timeouts: Timeouts::default(),
            ignored: Ignored::default(),
            probes: Vec::new(),
            quiet_period: Duration::ZERO,
            drain_timeout: Duration::from_hours(1),
            logs_requests: false,
            logs_probes: false,
            tracing: Tracing::default(),
            log_level: LevelFilter::INFO,
            revision: None,
            notices: Vec::new(),
        }
    }
}
