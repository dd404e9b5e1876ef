//! The path of a request through one service.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use http::StatusCode;
use http_body_util::{BodyExt, Limited};
use tidegate_forward::{Error, Meter, Queue, Request, Response, Ticket, Timeouts};
use tidegate_proto::{
    link::{Route, ServiceName},
    probe,
};
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    peers,
    replicas::{Prober, Replica, Replicas, Room},
    reports::{Due, Reports},
    shortcut::Shortcuts,
};

/// Replicas that one request may find closed. Each leaves the rotation, so this is reached only
/// when they pass probes and still refuse requests.
const ATTEMPTS: u32 = 16;
/// A dying process closes its sockets one by one. For this long after it has dropped a request,
/// its port may still take the next one, or pass a probe.
const DYING_TIME: Duration = Duration::from_millis(25);

pub(crate) struct Service {
    pub(crate) name: ServiceName,
    /// Its name's hash, for the choice of an owner.
    pub(crate) seed: u64,
    pub(crate) queue: Queue<Replicas>,
    pub(crate) meter: Meter,
    pub(crate) due: Due,
    room: Arc<Room>,
    reports: Weak<Reports>,
}

impl Service {
    pub(crate) fn new(name: ServiceName, room: Arc<Room>, reports: &Arc<Reports>) -> Arc<Self> {
        let (queue, reports) = (Queue::new(Replicas::new(room.clone())), Arc::downgrade(reports));
        let (seed, meter, due) = (peers::hash(&name.to_string()), Meter::default(), Due::default());
        Arc::new(Self { name, seed, queue, meter, due, room, reports })
    }

    pub(crate) fn apply(self: &Arc<Self>, route: &Route, shortcuts: &Shortcuts) {
        self.queue.update(|replicas| {
            replicas.apply(route, shortcuts, |replica| self.probe(replica, Duration::ZERO));
        });
        let is_idle = self.meter.in_flight() == 0;
        // Traffic is sent to a service's port only once that is known to be open.
        if !is_idle || route.port > 0 || self.queue.inspect(|replicas, _| replicas.is_in_flux()) {
            self.report_now();
        }
    }

    pub(crate) fn has_limit(&self) -> bool {
        self.queue.inspect(|replicas, _| replicas.limit > 0)
    }

    pub(crate) fn timeouts(&self) -> Timeouts {
        self.queue.inspect(|replicas, _| replicas.timeouts)
    }

    pub(crate) async fn forward(
        self: &Arc<Self>,
        request: &mut Request,
    ) -> Result<Response, Error> {
        let metered = self.meter.enter();
        Reports::periodically(&self.reports, self);
        let timeouts = self.timeouts();
        let mut ticket = Ticket::new(timeouts.queue);
        let (mut attempts, mut maybe_delivered) = (0, false);
        loop {
            let on_wait = || {
                if self.queue.inspect(|replicas, _| replicas.is_at_zero()) {
                    self.report_now();
                }
                self.room.seat()
            };
            let permit = self.queue.acquire(&mut ticket, on_wait).await?;
            let replica = permit.slot();
            let error = match replica.send(request, &timeouts).await {
                Ok((mut response, is_unanswered)) => {
                    let service = self.clone();
                    response.body_mut().on_end(move |ending| {
                        if is_unanswered || matches!(ending.error, Some(Error::BrokenReply(_))) {
                            service.distrust(permit.slot(), DYING_TIME);
                        }
                        drop((permit, metered));
                    });
                    return Ok(response);
                }
                Err(error) => error,
            };

            let may_resend = match error {
                Error::Connect(_) => true,
                // Only once, or a request that crashes the app would visit every replica.
                Error::ReplicaGone => !std::mem::replace(&mut maybe_delivered, true),
                Error::Unanswered(_) => {
                    self.distrust(replica, DYING_TIME);
                    return Err(error);
                }
                _ => return Err(error),
            };
            self.distrust(replica, Duration::ZERO);
            attempts += 1;
            if !may_resend || attempts == ATTEMPTS || !request.can_resend() {
                return Err(if maybe_delivered { Error::ReplicaGone } else { error });
            }
        }
    }

    /// Takes a replica out of rotation for at least `pause`, and until it passes a probe.
    fn distrust(&self, replica: &Arc<Replica>, pause: Duration) {
        self.queue.update(|replicas| replicas.distrust(replica, || self.probe(replica, pause)));
    }

    fn report_now(self: &Arc<Self>) {
        Reports::at_once(&self.reports, self);
    }

    /// Keeps a probe open until the sidecar says that its app is ready.
    fn probe(&self, replica: &Arc<Replica>, pause: Duration) -> Prober {
        let (queue, replica) = (self.queue.clone(), replica.clone());
        AbortOnDropHandle::new(tokio::spawn(async move {
            if !pause.is_zero() {
                sleep(pause).await;
            }
            let started = Instant::now();
            while is_ready(&replica).await != Some(true) {
                // A sidecar that is starting needs milliseconds, and a dead one needs no hurry.
                sleep((started.elapsed() / 20).min(Duration::from_millis(250))).await;
            }
            queue.update(|replicas| replicas.trust(&replica));
        }))
    }
}

async fn is_ready(replica: &Replica) -> Option<bool> {
    let request = probe::request(replica.sidecar.address(), probe::ACTIVATOR_AGENT).ok()?;
    let request = request.map(|()| Default::default()).into();
    let answer = async {
        let reply =
            replica.sidecar.send(&request, &Timeouts::default(), Instant::now()).await.ok()?;
        let status = reply.status();
        let body = Limited::new(reply.into_body(), 1024).collect().await.ok()?.to_bytes();
        Some(status == StatusCode::OK && body == probe::QUEUE)
    };
    tokio::time::timeout(probe::HOLD + Duration::from_secs(2), answer).await.ok()?
}
