//! The `activator` program.

use std::{net::SocketAddr, process::ExitCode, time::Duration};

use anyhow::bail;
use clap::Parser;
use tidegate_activator::Activator;
use tidegate_forward::{
    Listener, logs,
    runtime::{self, StopSignals},
};
use tidegate_proto::port::parse_address;
use tokio::{net::TcpStream, time::sleep};
use tokio_util::sync::CancellationToken;
use tracing::{info, level_filters::LevelFilter, warn};

/// Holds requests while a service has no free slot, and balances them over its replicas.
///
/// Services and their settings come from the autoscaler.
#[derive(Parser)]
#[command(name = "activator", version)]
struct Flags {
    /// Where to take requests
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = parse_address)]
    listen: SocketAddr,
    /// The autoscaler's --link address; a name is looked up for each connection
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:9081", value_parser = host_and_port)]
    autoscaler: String,
    /// How long requests may take to finish after SIGTERM; 0 is no limit
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = humantime::parse_duration)]
    drain_timeout: Duration,
    /// off, error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
}

/// hyper takes several large buffers for each request, which the system's allocator is slow at.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    runtime::run(runtime::on_all_cores(), serve(Flags::parse()))
}

async fn serve(flags: Flags) -> anyhow::Result<()> {
    logs::start_without_thread(flags.log_level);
    let mut signals = StopSignals::catch()?;
    let listener = Listener::bind(flags.listen)?;
    info!("listening on {}", listener.address());
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let activator = Activator::new(format!("{}/{}", host.escape_default(), listener.address()));

    let (stop, unlink) = (CancellationToken::new(), CancellationToken::new());
    let link = tokio::spawn({
        let (activator, unlink) = (activator.clone(), unlink.clone());
        let connect = move || connect(flags.autoscaler.clone());
        async move { activator.stay_linked(connect, unlink).await }
    });
    let mut server = tokio::spawn(listener.serve(activator, stop.clone()));

    signals.next().await;
    info!("draining");
    stop.cancel();
    tokio::select! {
        _ = &mut server => {}
        () = sleep(flags.drain_timeout), if !flags.drain_timeout.is_zero() => warn!("cutting off requests at the end of the drain"),
        () = signals.next() => bail!("stopped by a second signal, without draining"),
    }
    server.abort();
    unlink.cancel();
    Ok(link.await?)
}

async fn connect(address: String) -> std::io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true).map(|()| stream)
}

fn host_and_port(text: &str) -> Result<String, &'static str> {
    let (host, port) = text.rsplit_once(':').unwrap_or(("127.0.0.1", text));
    match port.parse::<u16>() {
        Ok(port) if !host.is_empty() && !host.contains('/') => Ok(format!("{host}:{port}")),
        _ => Err("expected an address such as 127.0.0.1:9081"),
    }
}
