//! The command line.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use tidegate_policy::parse_duration;
use tidegate_proto::port::parse_address;
use tracing::level_filters::LevelFilter;

use crate::SIDECAR_IMAGE;

/// Scales the services of a file as processes on this machine, or the workloads of a Kubernetes
/// cluster, and sends activators their routes.
#[derive(Debug, clap::Parser)]
#[command(
    name = "autoscaler",
    version,
    after_help = "Examples:\n  autoscaler tidegate.yaml --link 127.0.0.1:9081\n  autoscaler --kubernetes"
)]
pub struct Flags {
    /// The services, in the format of `tidegate up`; it is read again when it changes
    #[arg(required_unless_present = "kubernetes", conflicts_with = "OnKubernetes")]
    pub(crate) file: Option<PathBuf>,
    /// Where activators connect
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9081", value_parser = parse_address)]
    pub(crate) link: SocketAddr,
    /// A file with a token that activators must send; a --link beyond loopback needs one
    #[arg(long, value_name = "FILE", conflicts_with = "kubernetes")]
    pub(crate) link_token_file: Option<PathBuf>,
    /// The sidecar program [default: queue-proxy, beside this program or on PATH]
    #[arg(long, value_name = "PATH", conflicts_with = "kubernetes")]
    pub(crate) queue_proxy: Option<PathBuf>,
    /// A flag for each sidecar, such as --sidecar-flag=--request-log; it can be repeated
    #[arg(long, value_name = "FLAG", allow_hyphen_values = true)]
    pub(crate) sidecar_flag: Vec<String>,
    /// A port for /metrics alone; the admin port has it too
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    pub(crate) metrics: Option<SocketAddr>,
    /// off, error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub(crate) log_level: LevelFilter,
    #[command(flatten)]
    pub(crate) cluster: OnKubernetes,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "On Kubernetes")]
pub(crate) struct OnKubernetes {
    /// Scale the workloads that opt in; the pod's or the kubeconfig's namespace is Tidegate's own
    #[arg(long)]
    kubernetes: bool,
    /// The image of the injected sidecar
    #[arg(long, value_name = "IMAGE", default_value = SIDECAR_IMAGE)]
    pub(crate) sidecar_image: String,
    /// Where to serve the webhook, /ready and /live, over TLS
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9443", value_parser = parse_address)]
    pub(crate) webhook: SocketAddr,
    /// Where to serve the admin API
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9080", value_parser = parse_address)]
    pub(crate) admin: SocketAddr,
    /// A folder that keeps samples, cooldowns and decisions across restarts
    #[arg(long, value_name = "DIR")]
    pub(crate) state_dir: Option<PathBuf>,
    /// The last part of the hosts that the activators' shared port knows
    #[arg(long, value_name = "DOMAIN", default_value = "cluster.local")]
    pub(crate) cluster_domain: String,
    /// How long the Lease lasts without a renewal, from 3s to 5m
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = |text: &str| within(text, 3, 300))]
    pub(crate) lease_duration: Duration,
    /// How long each of the webhook's certificates lasts, from 30s to 10 years
    #[arg(long, value_name = "DURATION", default_value = "2160h", value_parser = |text: &str| within(text, 30, 315_360_000))]
    pub(crate) certificate_lifetime: Duration,
}

fn within(text: &str, least: u64, most: u64) -> anyhow::Result<Duration> {
    let time = parse_duration(text)?;
    anyhow::ensure!((least..=most).contains(&time.as_secs()), "expected from {least}s to {most}s");
    Ok(time)
}
