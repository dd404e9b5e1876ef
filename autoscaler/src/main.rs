//! The `autoscaler` program.

use std::{net::SocketAddr, path::PathBuf, process::ExitCode, time::Duration};

use anyhow::{Context, bail};
use clap::Parser;
use tidegate_autoscaler::{Autoscaler, Config, Handle, Sidecars, bind};
use tidegate_forward::{
    logs,
    runtime::{self, StopSignals},
};
use tidegate_proto::port::parse_address;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tracing::{info, level_filters::LevelFilter};

/// Scales the services of a file as processes on this machine, and sends activators their routes.
#[derive(Parser)]
#[command(name = "autoscaler", version)]
struct Flags {
    /// The services, in the format of `tidegate up`; it is read again when it changes
    file: PathBuf,
    /// Where activators connect; the link has no authentication, so keep it private
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9081", value_parser = parse_address)]
    link: SocketAddr,
    /// The sidecar program [default: queue-proxy, beside this program or on PATH]
    #[arg(long, value_name = "PATH")]
    queue_proxy: Option<PathBuf>,
    /// off, error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
}

fn main() -> ExitCode {
    runtime::run(tokio::runtime::Builder::new_current_thread(), serve(Flags::parse()))
}

async fn serve(flags: Flags) -> anyhow::Result<()> {
    logs::start(flags.log_level);
    let config = Config::load(&flags.file)?;
    let sidecars = Sidecars::program(find_queue_proxy(flags.queue_proxy)?);
    let links = bind(flags.link).context("--link")?;
    let autoscaler = Autoscaler::new(config, sidecars)?;
    let mut signals = StopSignals::catch()?;
    info!(
        "activators link to {}; admin API on {}",
        links.local_addr()?,
        autoscaler.admin_address()?
    );
    tokio::spawn(accept(links, autoscaler.handle()));

    let stop = CancellationToken::new();
    let signalled_twice = async {
        signals.next().await;
        info!("draining and stopping the replicas");
        stop.cancel();
        signals.next().await;
    };
    tokio::select! {
        () = autoscaler.run(stop.clone()) => Ok(()),
        () = signalled_twice => bail!("stopped by a second signal, without draining"),
    }
}

async fn accept(listener: TcpListener, autoscaler: Handle) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                _ = stream.set_nodelay(true);
                tokio::spawn(autoscaler.clone().link(stream));
            }
            // Most likely there is no descriptor to spare, for now.
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

fn find_queue_proxy(given: Option<PathBuf>) -> anyhow::Result<PathBuf> {
    if let Some(path) = given {
        return which::which(&path).ok().with_context(|| format!("cannot run {}", path.display()));
    }
    let beside = std::env::current_exe()?.with_file_name("queue-proxy");
    let found = which::which(beside).or_else(|_| which::which("queue-proxy"));
    found.ok().context("cannot find queue-proxy beside this program or on PATH; see --queue-proxy")
}
