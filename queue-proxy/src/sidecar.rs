//! The path of a request through the sidecar.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderValue, StatusCode};
use tidegate_forward::{
    Body, Error, Handler, Ignored, Listener, Queue, Request, Response, Ticket, Timeouts, Upstream,
    text, trail::Trail,
};
use tidegate_proto::{header, probe};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::{
    config::Config,
    drain::Drain,
    knative_headers,
    limit::Limit,
    marks::Marks,
    readiness::{Probe, Readiness},
    stats::Stats,
    telemetry::{Record, Telemetry},
};

/// Stands in front of one app.
pub struct Sidecar {
    app: Upstream,
    queue: Queue<Limit>,
    timeouts: Timeouts,
    ignored: Ignored,
    /// Whether Knative's components are the callers, whose headers are then obeyed.
    under_knative: bool,
    readiness: Readiness,
    pub(crate) stats: Arc<Stats>,
    pub(crate) drain: Drain,
    pub(crate) telemetry: Arc<Telemetry>,
}

impl Sidecar {
    /// A sidecar that leaves all timers to the activator in front of it. The app is ready once
    /// `readiness_path` answers, or without one, once its port is open.
    pub fn new(name: &str, app: SocketAddr, readiness_path: Option<&str>) -> anyhow::Result<Self> {
        let probes = vec![Probe::of_app(app, readiness_path)?];
        let config = Config { name: name.to_owned(), probes, ..Config::new(app) };
        Self::from_config(&config)
    }

    pub(crate) fn from_config(config: &Config) -> anyhow::Result<Self> {
        let Config { concurrency, max_in_flight, queue_depth, .. } = *config;
        Ok(Self {
            app: Upstream::app(config.app),
            queue: Queue::new(Limit { concurrency, max_in_flight, queue_depth, running: 0 }),
            timeouts: config.timeouts,
            ignored: config.ignored.clone(),
            under_knative: config.revision.is_some(),
            readiness: Readiness::new(&config.name, config.probes.clone()),
            stats: Arc::new(Stats::new(config.name.clone())),
            drain: Drain::new(config.quiet_period),
            telemetry: Arc::new(Telemetry::new(config)?),
        })
    }

    /// Sets how many requests reach the app at once. 0 is no limit.
    pub fn set_concurrency(&self, concurrency: u32) {
        self.queue.update(|limit| limit.concurrency = concurrency);
    }

    /// Sets how many requests may be running and waiting before more get 503. 0 is no limit.
    pub fn set_max_in_flight(&self, most: u32) {
        self.queue.update(|limit| limit.max_in_flight = most);
    }

    /// Serves requests and stats until the future is dropped.
    pub async fn serve(self: Arc<Self>, traffic: Listener, stats: Listener) {
        let never = CancellationToken::new;
        tokio::join!(self.stats.clone().serve(stats, never()), traffic.serve(self, never()));
    }

    /// Takes a request from an activator in the same process, whose timers then apply.
    pub async fn call(&self, request: &Request, timeouts: &Timeouts) -> Result<Response, Error> {
        self.admit(request, true, timeouts, &mut Record::default()).await.0
    }

    async fn answer_probe(&self, request: &Request, marks: Marks) -> Option<Response> {
        let is_health_check = marks.kubelet_agent || marks.knative_agent;
        // Elsewhere, a kubelet that does not name the sidecar is probing the app.
        let is_misdirected = is_health_check && self.under_knative && !marks.from_activator;
        if !marks.network_probe && !is_misdirected {
            return None;
        }
        let wanted =
            request.headers().get(&header::NETWORK_PROBE).map_or(&b""[..], HeaderValue::as_bytes);
        if !is_health_check && wanted != b"probe" {
            return None;
        }
        // Anyone in a cluster can call the hook, so only Knative's contract lets it fail probes.
        let is_leaving =
            if self.under_knative { self.drain.has_begun() } else { self.drain.is_signalled() };
        Some(if is_leaving {
            text(StatusCode::SERVICE_UNAVAILABLE, "shutting down\n")
        } else if !is_health_check {
            echo_hash(request)
        } else if wanted != probe::QUEUE.as_bytes() {
            let message = [b"unexpected probe header value: ", wanted, b"\n"].concat();
            text(StatusCode::BAD_REQUEST, message)
        } else if Box::pin(self.readiness.check()).await {
            text(StatusCode::OK, probe::QUEUE)
        } else {
            text(StatusCode::SERVICE_UNAVAILABLE, "")
        })
    }

    async fn forward(
        &self,
        request: &mut Request,
        marks: Marks,
        record: &mut Record,
    ) -> Result<Response, Error> {
        self.drain.note_arrival();
        if self.under_knative {
            knative_headers::rewrite(request, marks);
        } else if marks.from_activator {
            request.headers_mut().remove(&header::PROXY_REQUEST);
        } else {
            request.append_forwarded_for();
        }
        if self.under_knative && marks.kubelet_probe {
            return Box::pin(self.send(request, &self.timeouts, Instant::now())).await;
        }
        let outcome;
        (outcome, request.queued) =
            self.admit(request, marks.from_activator, &self.timeouts, record).await;
        outcome
    }

    /// Counts the request, and sends it on once it has a slot. Also returns how long that took.
    async fn admit(
        &self,
        request: &Request,
        from_activator: bool,
        timeouts: &Timeouts,
        record: &mut Record,
    ) -> (Result<Response, Error>, Duration) {
        let is_ignored = self.ignored.matches(request);
        let metered = self.stats.enter(from_activator, is_ignored);
        let (arrived, mut has_waited) = (metered.since(), false);
        let hop = self.telemetry.hop.as_ref().filter(|_| !is_ignored);
        let mut visit = hop.map(|hop| hop.visit(arrived));
        let permit =
            self.queue.acquire(&mut Ticket::new(timeouts.queue), || has_waited = true).await;
        let admitted = if has_waited { Instant::now() } else { arrived };
        let outcome = async {
            let permit = permit?;
            visit.iter_mut().for_each(|visit| visit.admitted(admitted));
            record.admitted(admitted, &self.queue);
            // Knative's total includes the wait for a slot.
            let started = if self.under_knative { arrived } else { admitted };
            let mut response = self.send(request, timeouts, started).await?;
            record.app_replied();
            response.body_mut().on_end(move |_| drop((permit, metered)));
            Ok(response)
        }
        .await;
        visit.into_iter().for_each(|visit| visit.end(&outcome));
        (outcome, admitted - arrived)
    }

    async fn send(
        &self,
        request: &Request,
        timeouts: &Timeouts,
        started: Instant,
    ) -> Result<Response, Error> {
        let mut response = self.app.send(request, timeouts, started).await?;
        // An app could otherwise make an activator send a request twice.
        if response.headers().keys().any(|name| name == header::ERROR) {
            response.headers_mut().remove(&header::ERROR);
        }
        Ok(response)
    }

    fn refuse(&self, request: &Request, error: &Error) -> Response {
        tracing::debug!("{} {}: {error}", request.method(), request.path());
        let mut response = error.reply_to(request);
        if self.under_knative && response.status() == StatusCode::GATEWAY_TIMEOUT {
            *response.body_mut() = Bytes::from_static(b"request timeout").into();
        }
        response
    }
}

impl Handler for Sidecar {
    async fn handle(&self, mut request: Request) -> Response {
        let marks = Marks::of(request.headers());
        let mut record = self.telemetry.begin(&request, marks);
        let trail = if marks.is_probe() { Trail::default() } else { Trail::begin(&mut request) };
        let outcome = match self.answer_probe(&request, marks).await {
            Some(answer) => Ok(answer),
            None => self.forward(&mut request, marks, &mut record).await,
        };
        let status = outcome.as_ref().map_or_else(Error::status, Response::status);
        let mut response = outcome.unwrap_or_else(|error| self.refuse(&request, &error));
        record.end_with(status, response.body_mut());
        trail.end_with(&request, &mut response);
        response
    }
}

/// Tells an ingress that its route reaches this pod.
fn echo_hash(request: &Request) -> Response {
    let Some(hash) = request.headers().get(&header::NETWORK_HASH).filter(|hash| !hash.is_empty())
    else {
        let message = "a probe request must contain a non-empty \"K-Network-Hash\" header\n";
        return text(StatusCode::BAD_REQUEST, message);
    };
    let mut response = Response::new(Body::default());
    response.headers_mut().insert(&header::NETWORK_HASH, hash.clone());
    response
}
