//! The life of the `queue-proxy` program: configure, listen, serve, drain.

use std::{
    env, io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use anyhow::bail;
use tidegate_forward::{Listener, logs, runtime::StopSignals};
use tokio::{task::JoinSet, time::timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use crate::{Flags, Sidecar, admin::Admin, config::Config};

/// Serves until a signal, and then drains.
pub async fn run(flags: Flags) -> anyhow::Result<()> {
    let environment = env::vars_os().map(|(name, value)| {
        (name.to_string_lossy().into_owned(), value.to_string_lossy().into_owned())
    });
    let config = flags.resolve(&environment.collect())?;
    logs::start_without_thread(config.log_level);
    config.notices.iter().for_each(|notice| warn!("{notice}"));
    let mut signals = StopSignals::catch()?;

    let sidecar = Arc::new(Sidecar::from_config(&config)?);
    let (stop_traffic, stop_others) = (CancellationToken::new(), CancellationToken::new());
    let mut traffic = serve_traffic(&config, &sidecar, &stop_traffic)?;
    let others = serve_others(&config, &sidecar, &stop_others)?;

    signals.next().await;
    info!("draining");
    let drain = async {
        sidecar.drain.on_signal().await;
        stop_traffic.cancel();
        while traffic.join_next().await.is_some() {}
    };
    let limit = match config.drain_timeout {
        Duration::ZERO => Duration::MAX,
        limit => limit.saturating_add(config.quiet_period),
    };
    tokio::select! {
        () = signals.next() => bail!("stopped by a second signal, without draining"),
        drained = timeout(limit, drain) => if drained.is_err() {
            warn!("cutting off {} requests at the end of the drain", sidecar.stats.in_flight());
        }
    }
    traffic.shutdown().await;
    // This lets the app's preStop hook have its answer.
    stop_others.cancel();
    _ = timeout(Duration::from_secs(2), others.join_all()).await;
    sidecar.telemetry.flush();
    Ok(())
}

fn serve_traffic(
    config: &Config,
    sidecar: &Arc<Sidecar>,
    stop: &CancellationToken,
) -> io::Result<JoinSet<()>> {
    let mut servers = JoinSet::new();
    let plain = bind(config.listen)?;
    info!("forwarding from {} to {}", plain.address(), config.app);
    servers.spawn(plain.serve(sidecar.clone(), stop.clone()));
    if let Some((address, tls)) = &config.tls {
        servers.spawn(bind(*address)?.with_tls(tls.clone()).serve(sidecar.clone(), stop.clone()));
    }
    Ok(servers)
}

fn serve_others(
    config: &Config,
    sidecar: &Arc<Sidecar>,
    stop: &CancellationToken,
) -> io::Result<JoinSet<()>> {
    let mut servers = JoinSet::new();
    if let Some(address) = config.admin {
        let admin = Admin { sidecar: sidecar.clone(), takes_changes: config.revision.is_none() };
        servers.spawn(bind(address)?.serve(Arc::new(admin), stop.clone()));
    }
    if let Some(address) = config.stats {
        servers.spawn(sidecar.stats.clone().serve(bind(address)?, stop.clone()));
    }
    if let Some(address) = config.metrics {
        servers.spawn(bind(address)?.serve(sidecar.telemetry.clone(), stop.clone()));
    }
    Ok(servers)
}

/// Falls back to IPv4 where "every interface" is asked for and the kernel has no IPv6.
fn bind(address: SocketAddr) -> io::Result<Listener> {
    Listener::bind(address).or_else(|error| {
        match address.ip() == Ipv6Addr::UNSPECIFIED && error.kind() != io::ErrorKind::AddrInUse {
            true => Listener::bind((Ipv4Addr::UNSPECIFIED, address.port()).into()),
            false => Err(error),
        }
    })
}
