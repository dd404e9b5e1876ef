//! Tidegate on Kubernetes: the webhook that adds the sidecar, and the controller that keeps each
//! service's count and path.

mod cache;
mod controller;
mod inject;
mod lease;
mod names;
mod tuning;
mod webhook;

use std::time::Duration;

use anyhow::Context;
use kube::{Client, api::PatchParams};
use tokio::{sync::watch, time::sleep};
use tokio_util::sync::CancellationToken;
use tracing::info;

pub use self::inject::{Injected, SIDECAR_IMAGE, inject};
use self::{
    controller::Controller,
    lease::Candidate,
    webhook::{Keeper, Webhook},
};
use crate::{Address, Autoscaler, Config, Flags, Sidecars, bind, link};

/// How long the webhook still answers after a signal, while its Service forgets this pod.
const LAME_DUCK: Duration = Duration::from_secs(5);

/// Runs until `stop`. Pods are left as they are, for the next autoscaler.
pub(crate) async fn serve(
    Flags { link, metrics, sidecar_flag, cluster: flags, .. }: &Flags,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let client = Client::try_default().await.context("cannot find a cluster")?;
    let links = bind(*link).context("--link")?;
    let reviews = bind(flags.webhook).context("--webhook")?;
    let (admin, state_dir) = (Address::from_flag("--admin", flags.admin), flags.state_dir.clone());
    let config = Config { admin, state_dir, ..Config::empty() };
    let autoscaler = Autoscaler::new(config, Sidecars::program("queue-proxy".into(), Vec::new()))?;
    autoscaler.handle().serve_metrics(*metrics)?;
    let (handle, identity) = (autoscaler.handle(), identity());
    info!("{identity} is reading the cluster, from the namespace {}", client.default_namespace());

    let (candidate, office) =
        Candidate::new(client.clone(), identity.clone(), flags.lease_duration);
    let ((tls_sender, tls), (token_sender, token)) = (watch::channel(None), watch::channel(None));
    let keeper = Keeper {
        client: client.clone(),
        office: office.clone(),
        lifetime: flags.certificate_lifetime,
        tls: tls_sender,
        token: token_sender,
    };
    let (defaults_sender, defaults) = watch::channel(None);
    let webhook = Webhook {
        image: flags.sidecar_image.clone(),
        flags: sidecar_flag.clone(),
        defaults: defaults.clone(),
        autoscaler: handle.clone(),
        stop: stop.clone(),
    };
    let controller = Controller::new(client, identity, flags.cluster_domain.clone(), office);

    // Routes from half a cluster would make an activator drop the other half.
    let until_read = async || _ = defaults.clone().wait_for(Option::is_some).await;
    let accept = async {
        until_read().await;
        link::accept(links, Some(token), handle.0.clone()).await;
    };
    let campaign = async {
        stop.run_until_cancelled(until_read()).await;
        candidate.run(stop.clone()).await;
        sleep(LAME_DUCK).await;
    };
    tokio::select! {
        () = controller.run(handle.0.clone(), autoscaler.bulletin.clone(), defaults_sender) => {}
        () = autoscaler.run(CancellationToken::new()) => {}
        () = keeper.run() => {}
        () = webhook.serve(reviews, tls) => {}
        () = accept => {}
        () = campaign => {}
    }
    Ok(())
}

/// A pod's name lets its restarted container take up the Lease at once.
fn identity() -> String {
    std::env::var("POD_NAME")
        .unwrap_or_else(|_| format!("autoscaler-{:08x}", rand::random::<u32>()))
}

/// Names us in an object's managed fields, which is how a rival's count is told from ours.
pub(crate) fn as_manager() -> PatchParams {
    PatchParams { field_manager: Some(names::MANAGER.into()), ..PatchParams::default() }
}
