//! The path of a request through the sidecar.

use std::{net::SocketAddr, sync::Arc};

use bytes::Bytes;
use http::{HeaderName, HeaderValue, StatusCode, header::USER_AGENT};
use tidegate_forward::{
    Body, Error, Handler, Listener, Queue, Request, Response, Ticket, Timeouts, Upstream, text,
};
use tidegate_proto::{header, probe};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::{
    config::Config,
    drain::Drain,
    knative_headers,
    limit::Limit,
    readiness::{Probe, Readiness},
    stats::Stats,
    telemetry::{Record, Telemetry},
};

/// Stands in front of one app.
pub struct Sidecar {
    app: Upstream,
    queue: Queue<Limit>,
    timeouts: Timeouts,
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
        let Config { concurrency, queue_depth, .. } = *config;
        Ok(Self {
            app: Upstream::app(config.app),
            queue: Queue::new(Limit { concurrency, queue_depth, running: 0 }),
            timeouts: config.timeouts,
            under_knative: config.revision.is_some(),
            readiness: Readiness::new(config.probes.clone()),
            stats: Arc::new(Stats::new(config.name.clone())),
            drain: Drain::new(config.quiet_period),
            telemetry: Arc::new(Telemetry::new(config)?),
        })
    }

    /// Sets how many requests reach the app at once. 0 is no limit.
    pub fn set_concurrency(&self, concurrency: u32) {
        self.queue.update(|limit| limit.concurrency = concurrency);
    }

    /// Serves requests and stats until the future is dropped.
    pub async fn serve(self: Arc<Self>, traffic: Listener, stats: Listener) {
        let never = CancellationToken::new;
        tokio::join!(self.stats.clone().serve(stats, never()), traffic.serve(self, never()));
    }

    async fn answer_probe(&self, request: &Request) -> Option<Response> {
        let field = |name| request.headers().get(name).map_or(&b""[..], HeaderValue::as_bytes);
        let (wanted, agent) = (field(&header::NETWORK_PROBE), field(&USER_AGENT));
        // Elsewhere, a kubelet that does not name the sidecar is probing the app.
        if wanted.is_empty() && (!self.under_knative || is_from_activator(request)) {
            return None;
        }
        let probers = [probe::KUBELET_AGENT, probe::ACTIVATOR_AGENT, probe::AUTOSCALER_AGENT];
        let is_health_check = probers.iter().any(|prober| agent.starts_with(prober.as_bytes()));
        if !is_health_check && wanted != b"probe" {
            return None;
        }
        Some(if self.drain.has_begun() {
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

    async fn forward(&self, request: &mut Request, record: &mut Record) -> Result<Response, Error> {
        let arrived = Instant::now();
        self.drain.note_arrival(arrived);
        let from_activator = is_from_activator(request);
        let is_exempt = self.under_knative && is_set(request, &header::KUBELET_PROBE);
        if self.under_knative {
            knative_headers::rewrite(request, is_exempt);
        } else if from_activator {
            request.headers_mut().remove(&header::PROXY_REQUEST);
        } else {
            request.append_forwarded_for();
        }

        let mut held = None;
        if !is_exempt {
            let metered = self.stats.enter(from_activator);
            let permit = self.queue.acquire(&mut Ticket::new(self.timeouts.queue), || ()).await?;
            record.admitted(&self.queue);
            held = Some((permit, metered));
        }
        // Knative's total includes the wait for a slot.
        let started = if self.under_knative { arrived } else { Instant::now() };
        let mut response = self.app.send(request, &self.timeouts, started).await?;
        record.app_replied();
        // An app could otherwise make an activator send a request twice.
        response.headers_mut().remove(&header::ERROR);
        response.body_mut().on_end(move |_| drop(held));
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
        let mut record = self.telemetry.begin(&request);
        let outcome = match self.answer_probe(&request).await {
            Some(answer) => Ok(answer),
            None => self.forward(&mut request, &mut record).await,
        };
        let status = outcome.as_ref().map_or_else(Error::status, Response::status);
        let mut response = outcome.unwrap_or_else(|error| self.refuse(&request, &error));
        record.end_with(status, response.body_mut());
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

fn is_from_activator(request: &Request) -> bool {
    request.headers().get(&header::PROXY_REQUEST).is_some_and(|by| by == header::FROM_ACTIVATOR)
}

pub(crate) fn is_set(request: &Request, name: &HeaderName) -> bool {
    request.headers().get(name).is_some_and(|value| !value.is_empty())
}
