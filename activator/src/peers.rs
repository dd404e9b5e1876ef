//! Several activators: a service with a limit has one owner, so that it has one queue.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use http::HeaderValue;
use tidegate_forward::{Error, Handler, Request, Response, Timeouts, Upstream, trail::Trail};
use tidegate_proto::{
    header,
    link::{self, ServiceName},
};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use tracing::debug;

use crate::{Activator, conclude, named_service, service::Service};

/// Finds a peer that is draining or frozen, also while the autoscaler is away.
const PROBE_PERIOD: Duration = Duration::from_millis(500);
const PROBE_LIMIT: Duration = Duration::from_secs(2);

/// The other activators. It is empty unless this one is among the autoscaler's peers too.
#[derive(Default)]
pub(crate) struct Peers {
    own_seed: u64,
    others: Vec<(Arc<Peer>, AbortOnDropHandle<()>)>,
}

pub(crate) struct Peer {
    seed: u64,
    address: SocketAddr,
    port: Upstream,
    is_ready: AtomicBool,
}

/// Takes the requests that peers pass. These are never passed again, so they cannot go round.
pub(crate) struct PeerPort(pub(crate) Arc<Activator>);

impl Peers {
    pub(crate) fn set(&mut self, own_name: &str, listed: &[link::Peer]) {
        let mut known = std::mem::take(&mut self.others);
        self.own_seed = hash(own_name);
        if listed.iter().all(|peer| peer.name != own_name) {
            return;
        }
        for link::Peer { name, address } in listed.iter().filter(|peer| peer.name != own_name) {
            let (Ok(address), seed) = (address.parse::<SocketAddr>(), hash(name)) else { continue };
            let is_same =
                |(peer, _): &mut (Arc<Peer>, _)| peer.seed == seed && peer.address == address;
            self.others.push(known.extract_if(.., is_same).next().unwrap_or_else(|| {
                let (port, is_ready) = (Upstream::sidecar(address), AtomicBool::new(false));
                let peer = Arc::new(Peer { seed, address, port, is_ready });
                (peer.clone(), AbortOnDropHandle::new(tokio::spawn(peer.keep_probing())))
            }));
        }
    }

    /// The owner of `service` by rendezvous hashing, unless that is this activator. One that
    /// `is_leaving` owns nothing while another can.
    pub(crate) fn owner(&self, service: &Service, is_leaving: bool) -> Option<Arc<Peer>> {
        let ready = self.others.iter().map(|(peer, _)| peer).filter(|it| it.is_ready.load(Relaxed));
        let best = ready.max_by_key(|peer| score(peer.seed, service.seed))?;
        let wins = score(best.seed, service.seed) > score(self.own_seed, service.seed);
        ((wins || is_leaving) && service.has_limit()).then(|| best.clone())
    }
}

impl Peer {
    /// Has the owner serve a request. `None` means that it is for the caller to serve.
    pub(crate) async fn pass(
        &self,
        service: &Service,
        request: &mut Request,
    ) -> Option<Result<Response, Error>> {
        let ServiceName { namespace, name } = &service.name;
        let fields = [(&header::NAMESPACE, namespace), (&header::REVISION, name)];
        for (field, value) in fields {
            request.headers_mut().insert(field, HeaderValue::from_str(value).ok()?);
        }
        let outcome = self.port.send(request, &backstop(service.timeouts()), Instant::now()).await;
        for (field, _) in fields {
            request.headers_mut().remove(field);
        }
        match outcome {
            Err(Error::Connect(_) | Error::ReplicaGone) if request.can_resend() => {
                self.is_ready.store(false, Relaxed);
                None
            }
            Ok(reply) if is_unknown_there(&reply) && request.can_resend() => None,
            outcome => Some(outcome),
        }
    }

    async fn keep_probing(self: Arc<Self>) {
        let Ok(probe) = http::Request::get("http://peer/").body(Bytes::new()) else { return };
        let (probe, untimed) = (probe.into(), Timeouts::default());
        loop {
            let reply =
                timeout(PROBE_LIMIT, self.port.send(&probe, &untimed, Instant::now())).await;
            let is_ready = matches!(reply, Ok(Ok(reply)) if reply.status().is_success());
            if self.is_ready.swap(is_ready, Relaxed) != is_ready {
                let state = if is_ready { "ready" } else { "not ready" };
                debug!("the peer at {} is {state}", self.address);
            }
            sleep(PROBE_PERIOD).await;
        }
    }
}

impl Handler for PeerPort {
    async fn handle(&self, mut request: Request) -> Response {
        let Some(name) = named_service(&request) else { return self.0.readiness() };
        self.0.departure.note_arrival();
        request.headers_mut().remove(&header::NAMESPACE);
        request.headers_mut().remove(&header::REVISION);
        let mut trail = Trail::begin(&mut request);
        trail.name(&name);
        let service = self.0.table.read().named(&name);
        let outcome = match service {
            Some(service) => service.forward(&mut request).await,
            None => Err(Error::UnknownHost),
        };
        conclude(trail, &request, outcome)
    }
}

/// The route of a new service may reach the owner a moment later.
fn is_unknown_there(reply: &Response) -> bool {
    reply.headers().get(&header::ERROR).is_some_and(|label| label == Error::UnknownHost.label())
}

/// The owner keeps the service's timers. This one outlasts them, for an owner that hangs.
fn backstop(Timeouts { queue, idle, .. }: Timeouts) -> Timeouts {
    let is_limited = !queue.is_zero() && !idle.is_zero();
    let idle = if is_limited { queue.saturating_add(idle) } else { Duration::ZERO };
    Timeouts { idle, ..Timeouts::default() }
}

/// Activators of different releases must agree on this, so it is not the standard library's.
pub(crate) fn hash(name: &str) -> u64 {
    xxhash_rust::xxh64::xxh64(name.as_bytes(), 0)
}

fn score(activator: u64, service: u64) -> u64 {
    xxhash_rust::xxh64::xxh64(&service.to_le_bytes(), activator)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn owners(activators: &[&'static str]) -> Vec<&'static str> {
        let owner = |service| activators.iter().max_by_key(|it| score(hash(it), service));
        (0..3000).map(|number| *owner(hash(&format!("shop/s{number}"))).unwrap()).collect()
    }

    #[test]
    fn services_spread_evenly_and_only_those_of_a_lost_activator_move() {
        let (before, after) = (owners(&["a", "b", "c"]), owners(&["a", "b"]));
        for name in ["a", "b", "c"] {
            assert!((900..1100).contains(&before.iter().filter(|it| **it == name).count()));
        }
        assert!(before.iter().zip(&after).all(|(before, after)| before == after || *before == "c"));
    }
}
