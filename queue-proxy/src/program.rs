//! The life of the `queue-proxy` program: configure, listen, serve, drain.

use std::{env, io, sync::Arc, time::Duration};

use anyhow::bail;
use tidegate_forward::{Farewell, Listener, logs, runtime::StopSignals, trail};
use tokio::{task::JoinSet, time::timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use crate::{Flags, Sidecar, admin::Admin, config::Config};

/// Serves until a signal, and then drains.
pub async fn run(flags: Flags) -> anyhow::Result<()> {
    if let Some(helper) = flags.helper {
        return helper.run().await;
    }
    let environment = env::vars_os().map(|(name, value)| {
        (name.to_string_lossy().into_owned(), value.to_string_lossy().into_owned())
    });
    let config = flags.resolve(&environment.collect())?;
    logs::start_without_thread(config.log_level);
    config.notices.iter().for_each(|notice| warn!("{notice}"));
    let program = config.revision.as_ref().map_or("tidegate-sidecar", |it| &it.service_name);
    match trail::start_tracing(&config.tracing, program, &config.name) {
        // One bad setting of a cluster's must not stop all of its pods.
        Err(error) if config.revision.is_some() => warn!("no span is exported: {error}"),
        started => started?,
    }
    let mut signals = StopSignals::catch()?;

    let sidecar = Arc::new(Sidecar::from_config(&config)?);
    let (stop_traffic, stop_others) = (CancellationToken::new(), CancellationToken::new());
    let farewell = Farewell::default();
    let mut traffic = serve_traffic(&config, &sidecar, &farewell, &stop_traffic)?;
    let others = serve_others(&config, &sidecar, &stop_others)?;

    signals.next().await;
    info!("draining");
    // Knative's callers pick a pod for each request, and need no help to move on.
    if config.revision.is_none() {
        farewell.begin();
    }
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
    trail::flush().await;
    Ok(())
}

fn serve_traffic(
    config: &Config,
    sidecar: &Arc<Sidecar>,
    farewell: &Farewell,
    stop: &CancellationToken,
) -> io::Result<JoinSet<()>> {
    let mut servers = JoinSet::new();
    let bind = |address| Listener::bind(address).map(|it| it.with_farewell(farewell.clone()));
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
        servers.spawn(Listener::bind(address)?.serve(Arc::new(admin), stop.clone()));
    }
    if let Some(address) = config.stats {
        servers.spawn(sidecar.stats.clone().serve(Listener::bind(address)?, stop.clone()));
    }
    if let Some(address) = config.metrics {
        servers.spawn(Listener::bind(address)?.serve(sidecar.telemetry.clone(), stop.clone()));
    }
    Ok(servers)
}
