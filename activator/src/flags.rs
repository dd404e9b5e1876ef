//! The command line.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use humantime::parse_duration;
use tidegate_forward::trail::Tracing;
use tidegate_proto::port::parse_address;
use tracing::level_filters::LevelFilter;

/// Holds requests while a service has no free slot, and balances them over its replicas.
///
/// Services and their settings come from the autoscaler.
#[derive(Debug, clap::Parser)]
#[command(
    name = "activator",
    version,
    after_help = "Example:\n  activator --listen :8080 --autoscaler 127.0.0.1:9081 --admin 9090"
)]
pub struct Flags {
    /// Where to take requests; services with a port of their own get it on the same IP address
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = parse_address)]
    pub(crate) listen: SocketAddr,
    /// The autoscaler's --link address; a name is looked up for each connection
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:9081", value_parser = host_and_port)]
    pub(crate) autoscaler: String,
    /// A name with one address for each of several autoscalers, all of which get a link
    #[arg(long, value_name = "HOST:PORT", value_parser = host_and_port, conflicts_with = "autoscaler")]
    pub(crate) autoscalers: Option<String>,
    /// A file with the token that the autoscaler asks for; it is read for each connection
    #[arg(long, value_name = "FILE")]
    pub(crate) link_token_file: Option<PathBuf>,
    /// Where other activators can pass requests, so that each limited service has one queue
    #[arg(long, value_name = "ADDR", value_parser = reachable_address)]
    pub(crate) peer_listen: Option<SocketAddr>,
    /// Where to answer /ready, /live and /metrics
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    pub(crate) admin: Option<SocketAddr>,
    /// A name that no other activator has [default: the host's name and --listen]
    #[arg(long, value_parser = visible_text)]
    pub(crate) name: Option<String>,
    /// After SIGTERM, fail /ready but take requests until none has come for this long
    #[arg(long, value_name = "DURATION", default_value = "0", value_parser = parse_duration)]
    pub(crate) quiet_period: Duration,
    /// How long requests may take to finish after SIGTERM; 0 is no limit
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = parse_duration)]
    pub(crate) drain_timeout: Duration,
    /// Write one line per request to stdout
    #[arg(long)]
    pub(crate) access_log: bool,
    #[command(flatten)]
    pub(crate) tracing: Tracing,
    /// off, error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub(crate) log_level: LevelFilter,
}

fn host_and_port(text: &str) -> Result<String, &'static str> {
    let (host, port) = text.rsplit_once(':').unwrap_or(("127.0.0.1", text));
    match port.parse::<u16>() {
        Ok(port) if !host.is_empty() && !host.contains('/') => Ok(format!("{host}:{port}")),
        _ => Err("expected an address such as 127.0.0.1:9081"),
    }
}

fn reachable_address(text: &str) -> anyhow::Result<SocketAddr> {
    let address = parse_address(text)?;
    anyhow::ensure!(!address.ip().is_unspecified(), "expected the IP address that peers reach");
    Ok(address)
}

fn visible_text(text: &str) -> Result<String, &'static str> {
    match !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic()) {
        true => Ok(text.to_owned()),
        false => Err("expected ASCII text without spaces"),
    }
}
