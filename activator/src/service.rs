//! The path of a request through one service.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use tidegate_forward::{
    Error, Meter, Metered, Permit, Queue, Request, Response, Slots, Ticket, Timeouts,
    metrics::{Hop, Page, Visit},
};
use tidegate_proto::{
    link::{Route, ServiceName},
    probe,
};
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    courtesy::Guest,
    peers,
    replicas::{Prober, Replica, Replicas},
    reports::{Due, Reports},
    room::Room,
    shortcut::Shortcuts,
};

/// Replicas that one request may find closed. Each leaves the rotation, so this is reached only
/// when they pass probes and still refuse requests.
const ATTEMPTS: u32 = 16;
/// A dying process closes its sockets one by one. For this long after it has dropped a request,
/// its port may still take the next one, or pass a probe.
const DYING_TIME: Duration = Duration::from_millis(25);
/// How often a guest who waits at a busy service looks whether its replicas are all gone.
const GUEST_PERIOD: Duration = Duration::from_millis(100);

pub(crate) struct Service {
    pub(crate) name: ServiceName,
    /// Its name's hash, for the choice of an owner.
    pub(crate) seed: u64,
    pub(crate) queue: Queue<Replicas>,
    pub(crate) meter: Meter,
    pub(crate) due: Due,
    hop: Hop,
    room: Arc<Room>,
    reports: Weak<Reports>,
}

/// What one request keeps from one attempt to the next.
struct Passage<'a> {
    arrived: Instant,
    timeouts: Timeouts,
    ticket: Ticket,
    guest: Option<Guest<'a>>,
    /// An ignored request has neither of these.
    metered: Option<Metered>,
    visit: Option<Visit<'a>>,
}

impl Service {
    pub(crate) fn new(name: ServiceName, room: Arc<Room>, reports: &Arc<Reports>) -> Arc<Self> {
        let (queue, reports) = (Queue::new(Replicas::new(room.clone())), Arc::downgrade(reports));
        let (seed, meter, due) = (peers::hash(&name.to_string()), Meter::default(), Due::default());
        Arc::new(Self { name, seed, queue, meter, due, hop: Hop::default(), room, reports })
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

    pub(crate) fn warm_since(&self) -> Option<Instant> {
        self.queue.inspect(|replicas, _| replicas.warm_since)
    }

    pub(crate) fn describe(&self, page: &mut Page) {
        let (queued, in_flight, cold_starts) =
            self.queue.inspect(|it, queued| (queued as u32, it.in_flight, it.cold_starts.clone()));
        let labels = [("service", &*self.name.to_string())];
        self.hop.describe("tidegate_activator", &labels, page);
        page.gauge("tidegate_activator_queued", "Requests that wait for a slot.", &labels, queued);
        page.gauge(
            "tidegate_activator_in_flight",
            "Requests that hold a slot.",
            &labels,
            in_flight,
        );
        let help = "Time from the first request held at zero to the first ready replica.";
        page.timing("tidegate_activator_cold_start_seconds", help, &labels, &cold_starts);
    }

    pub(crate) async fn forward(
        self: &Arc<Self>,
        request: &mut Request,
    ) -> Result<Response, Error> {
        let (timeouts, courtesy) = self.queue.inspect(|it, _| (it.timeouts, it.courtesy.clone()));
        let guest = courtesy.as_ref().and_then(|courtesy| courtesy.guest(request));
        let metered = (!matches!(guest, Some(Guest::Monitor(_)))).then(|| self.meter.enter());
        let arrived = metered.as_ref().map_or_else(Instant::now, Metered::since);
        let visit = metered.is_some().then(|| self.hop.visit(arrived));
        if metered.is_some() {
            Reports::periodically(&self.reports, self);
        }
        let ticket = Ticket::new(timeouts.queue);
        let mut passage = Passage { arrived, timeouts, ticket, guest, metered, visit };
        let outcome = self.deliver(request, &mut passage).await;
        passage.visit.into_iter().for_each(|visit| visit.end(&outcome));
        outcome
    }

    /// Tries one replica after another, for as long as that is safe.
    async fn deliver(
        self: &Arc<Self>,
        request: &mut Request,
        passage: &mut Passage<'_>,
    ) -> Result<Response, Error> {
        let (mut attempts, mut maybe_delivered) = (0, false);
        loop {
            let (guest, mut has_waited) = (passage.guest, false);
            let slot = self.slot(&mut passage.ticket, passage.metered.is_some(), &mut has_waited);
            let granted = match guest {
                None => Ok(slot.await),
                Some(guest) => Box::pin(self.unless_excused(guest, slot)).await,
            };
            let admitted = if has_waited { Instant::now() } else { passage.arrived };
            request.queued = admitted - passage.arrived;
            let permit = match granted {
                Ok(permit) => permit?,
                // A monitor should hear of a start that has failed.
                Err(_) if let Some(refusal) = self.queue.inspect(|it, _| it.refusal()) => {
                    return Err(refusal);
                }
                Err(guest) => return Ok(guest.reply(&self.name, request)),
            };
            passage.visit.iter_mut().for_each(|visit| visit.admitted(admitted));
            let replica = permit.slot();
            let error = match replica.send(request, &passage.timeouts).await {
                Ok((mut response, is_unanswered)) => {
                    let (service, metered) = (self.clone(), passage.metered.take());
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

    async fn slot(
        self: &Arc<Self>,
        ticket: &mut Ticket,
        may_wake: bool,
        has_waited: &mut bool,
    ) -> Result<Permit<Replicas>, Error> {
        let on_wait = || {
            *has_waited = true;
            if may_wake && self.queue.inspect(|replicas, _| replicas.is_at_zero()) {
                self.queue.update(|replicas| _ = replicas.woken.get_or_insert_with(Instant::now));
                self.report_now();
            }
            self.room.seat()
        };
        self.queue.acquire(ticket, on_wait).await
    }

    /// Gives the guest back if its patience ends while no replica is ready.
    async fn unless_excused<'a, T>(
        &self,
        guest: Guest<'a>,
        slot: impl Future<Output = T>,
    ) -> Result<T, Guest<'a>> {
        let excused = async {
            if !guest.patience().is_zero() {
                sleep(guest.patience()).await;
            }
            while self.warm_since().is_some() {
                sleep(GUEST_PERIOD).await;
            }
        };
        // A monitor must not so much as join the queue at zero, since a report might see it there.
        tokio::select! {
            biased;
            () = excused => Err(guest),
            granted = slot => Ok(granted),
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
            while replica.is_ready().await != Some(true) {
                sleep(probe::pause(started.elapsed())).await;
            }
            queue.update(|replicas| replicas.trust(&replica));
        }))
    }
}
