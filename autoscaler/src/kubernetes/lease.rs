//! Leader election: only the autoscaler that holds the Lease writes.

use std::time::Duration;

use k8s_openapi::{
    api::coordination::v1::{Lease, LeaseSpec},
    apimachinery::pkg::apis::meta::v1::MicroTime,
    jiff::Timestamp,
};
use kube::{Api, Client, api::PostParams};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::{debug, warn};

use super::names::LEASE;

/// Until when this autoscaler may write. A deadline lapses by itself, also in a frozen process.
#[derive(Clone)]
pub(super) struct Office(watch::Receiver<Option<Instant>>);

pub(super) struct Candidate {
    api: Api<Lease>,
    identity: String,
    duration: Duration,
    term: watch::Sender<Option<Instant>>,
    /// The Lease as it was last seen, and since when. Clocks differ, so its own times go unused.
    unchanged: Option<(LeaseSpec, Instant)>,
}

impl Office {
    pub(super) fn is_held(&self) -> bool {
        self.0.borrow().is_some_and(|until| Instant::now() < until)
    }

    /// Waits for a renewal, a gain or a loss. A lapse is none of these.
    pub(super) async fn changed(&mut self) -> Option<()> {
        self.0.changed().await.ok()
    }
}

impl Candidate {
    pub(super) fn new(client: Client, identity: String, duration: Duration) -> (Self, Office) {
        let (api, (term, office)) = (Api::default_namespaced(client), watch::channel(None));
        (Self { api, identity, duration, term, unchanged: None }, Office(office))
    }

    /// Runs until `stop`, and then hands the Lease over.
    pub(super) async fn run(mut self, stop: CancellationToken) {
        let (limit, mut is_failing) = (self.duration / 3, false);
        while !stop.is_cancelled() {
            let started = Instant::now();
            let outcome = timeout(limit, self.claim()).await;
            let has_failed = !matches!(outcome, Ok(Ok(_)));
            match outcome {
                // The last third is the margin for writes that are still on their way.
                Ok(Ok(holds)) => _ = self.term.send_replace(holds.then(|| started + limit * 2)),
                _ if is_failing => debug!("the Lease is still out of reach"),
                Ok(Err(error)) => warn!("cannot claim the Lease {LEASE}: {error}"),
                Err(_) => warn!("cannot claim the Lease {LEASE}: no answer"),
            }
            is_failing = has_failed;
            stop.run_until_cancelled(sleep(self.duration / 15)).await;
        }
        if self.term.send_replace(None).is_some() {
            _ = timeout(limit, self.release()).await;
        }
    }

    /// Returns whether the Lease is ours.
    async fn claim(&mut self) -> kube::Result<bool> {
        let mut lease = self.api.get_opt(LEASE).await?.unwrap_or_default();
        let (spec, now) = (lease.spec.get_or_insert_default(), MicroTime(Timestamp::now()));
        self.unchanged.take_if(|(seen, _)| seen != spec);
        let (_, since) = self.unchanged.get_or_insert_with(|| (spec.clone(), Instant::now()));
        let holder = spec.holder_identity.as_deref().unwrap_or_default();
        if holder != self.identity {
            let seconds = spec.lease_duration_seconds.unwrap_or(0).unsigned_abs();
            if !holder.is_empty() && since.elapsed().as_secs() < seconds.into() {
                return Ok(false);
            }
            spec.holder_identity = Some(self.identity.clone());
            spec.acquire_time = Some(now.clone());
            spec.lease_transitions =
                Some(spec.lease_transitions.map_or(0, |it| it.saturating_add(1)));
        }
        spec.renew_time = Some(now);
        spec.lease_duration_seconds = Some(self.duration.as_secs_f64().ceil() as i32);

        let written = match lease.metadata.name.replace(LEASE.into()) {
            Some(_) => self.api.replace(LEASE, &PostParams::default(), &lease).await,
            None => self.api.create(&PostParams::default(), &lease).await,
        };
        match written {
            Err(kube::Error::Api(status)) if status.code == 409 => Ok(false),
            written => written.map(|_| true),
        }
    }

    async fn release(&self) -> kube::Result<()> {
        let mut lease = self.api.get(LEASE).await?;
        let holder = &mut lease.spec.get_or_insert_default().holder_identity;
        if holder.take_if(|holder| *holder == self.identity).is_some() {
            self.api.replace(LEASE, &PostParams::default(), &lease).await?;
        }
        Ok(())
    }
}
