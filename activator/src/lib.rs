//! Holds requests while a service has no free slot, and balances them over its replicas.
//!
//! It knows no platform: routes come from the autoscaler, over the link that takes its reports.

mod courtesy;
mod departure;
mod flags;
mod link;
mod peers;
mod ports;
mod program;
mod replicas;
mod reports;
mod room;
mod routes;
mod service;
mod shortcut;
mod split;

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, Weak},
    time::Duration,
};

use http::{HeaderName, StatusCode};
use parking_lot::RwLock;
use tidegate_forward::{
    Error, Handler, Request, Response,
    metrics::{Hop, Page},
    text,
    trail::Trail,
};
use tidegate_proto::{header, link::ServiceName};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    time::timeout,
};
use tokio_util::sync::CancellationToken;

use self::{
    departure::Departure,
    link::{Introduction, Links},
    reports::Reports,
    routes::{Destination, Table},
    service::Service,
};
pub use self::{flags::Flags, program::run, shortcut::Shortcut};

/// How long a request waits for the first routes of an activator that has just started.
const ROUTES_WAIT: Duration = Duration::from_secs(30);

/// What a caller could use to skip a sidecar's limit, or to pose as a probe or another host.
static INTERNAL: [&HeaderName; 7] = [
    &header::PROXY_REQUEST,
    &header::KUBELET_PROBE,
    &header::NETWORK_PROBE,
    &header::NETWORK_HASH,
    &header::ORIGINAL_HOST,
    &header::REVISION,
    &header::NAMESPACE,
];

/// Serves every service that the autoscaler names.
pub struct Activator {
    links: Links,
    departure: Departure,
    table: RwLock<Table>,
    reports: Arc<Reports>,
    /// Counts the requests that were for no service.
    strays: Hop,
    /// Cancelled once the first routes have come.
    starting: CancellationToken,
}

impl Activator {
    /// An activator without routes. The autoscaler knows it by `name` when it reconnects.
    pub fn new(name: impl Into<String>) -> Arc<Self> {
        Self::introduced_as(Introduction { name: name.into(), ..Introduction::default() })
    }

    fn introduced_as(introduction: Introduction) -> Arc<Self> {
        Arc::new(Self {
            links: Links::new(introduction),
            departure: Departure::default(),
            table: RwLock::default(),
            reports: Arc::default(),
            strays: Hop::default(),
            starting: CancellationToken::new(),
        })
    }

    /// Keeps a link to the autoscaler over the streams that `connect` opens, until `stop`. While
    /// there is none, the last routes stay in force. Each of several autoscalers needs a call.
    pub async fn stay_linked<Stream, Connecting>(
        &self,
        connect: impl Fn() -> Connecting,
        stop: CancellationToken,
    ) where
        Connecting: Future<Output = io::Result<Stream>>,
        Stream: AsyncRead + AsyncWrite + Unpin,
    {
        link::maintain(self, connect, stop).await;
    }

    /// Names the sidecar at `address`, before a route does, as one that a call can reach.
    pub fn add_shortcut(&self, address: SocketAddr, shortcut: Weak<dyn Shortcut>) {
        self.table.write().shortcuts.add(address, shortcut);
    }

    /// Answers 503 to every request that is waiting for a slot, or would have to.
    pub fn refuse_waiting(&self) {
        self.table.read().update_all(|replicas| replicas.is_closed = true);
    }

    /// Adds its metrics to a scrape.
    pub fn describe(&self, page: &mut Page) {
        let (services, splits) = self.table.read().all();
        services.iter().for_each(|service| service.describe(page));
        splits.iter().for_each(|split| split.describe(page));
        self.strays.describe("tidegate_activator", &[("service", "")], page);
        let help = "Autoscalers that this activator has routes from. With none, nothing wakes.";
        page.gauge("tidegate_activator_links", help, &[], self.links.count() as u32);
    }

    /// Serves a request that has come from outside.
    async fn forward(
        &self,
        destination: &Destination,
        request: &mut Request,
    ) -> Result<Response, Error> {
        self.departure.note_arrival();
        if has_knative_fields(request) {
            INTERNAL.iter().for_each(|name| drop(request.headers_mut().remove(*name)));
        }
        request.append_forwarded_for();
        match destination {
            Destination::Service(service) => self.serve(service, request).await,
            Destination::Split(split) => Box::pin(split.forward(self, request)).await,
        }
    }

    /// Serves a request here, or has the service's owner do so.
    async fn serve(
        &self,
        service: &Arc<Service>,
        request: &mut Request,
    ) -> Result<Response, Error> {
        let owner = self.table.read().peers.owner(service, self.departure.farewell.has_begun());
        if let Some(owner) = owner
            && let Some(outcome) = Box::pin(owner.pass(service, request)).await
        {
            return outcome;
        }
        service.forward(request).await
    }

    async fn find(&self, request: &mut Request) -> Result<Destination, Error> {
        // Without namespaces there is no ingress of Knative's either, only callers who pose as one.
        let name = named_service(request).filter(|name| !name.namespace.is_empty());
        let look_up = |host: &str| {
            let table = self.table.read();
            let named = name.as_ref().and_then(|name| table.named(name));
            named.map(Destination::Service).or_else(|| table.find(host))
        };
        if let Some(destination) = look_up(request.host()) {
            return Ok(destination);
        }
        let routed = Box::pin(timeout(ROUTES_WAIT, self.starting.cancelled())).await;
        routed.map_err(|_| Error::Unavailable("the autoscaler has sent no routes yet".into()))?;
        look_up(request.host()).ok_or(Error::UnknownHost)
    }

    fn readiness(&self) -> Response {
        match (self.starting.is_cancelled(), self.departure.farewell.has_begun()) {
            (_, true) => text(StatusCode::SERVICE_UNAVAILABLE, "shutting down\n"),
            (false, _) => text(StatusCode::SERVICE_UNAVAILABLE, "no routes yet\n"),
            _ => text(StatusCode::OK, ""),
        }
    }
}

impl Handler for Activator {
    async fn handle(&self, mut request: Request) -> Response {
        let mut trail = Trail::begin(&mut request);
        let outcome = match self.find(&mut request).await {
            Ok(destination) => {
                trail.name(&destination);
                self.forward(&destination, &mut request).await
            }
            Err(error) => {
                self.strays.attempt().end(&Err(error.clone()));
                Err(error)
            }
        };
        conclude(trail, &request, outcome)
    }
}

/// A pass over the names costs less than looking up each field.
fn has_knative_fields(request: &Request) -> bool {
    request.headers().keys().any(|name| name.as_str().starts_with('k'))
}

/// The service that Knative's revision fields name.
fn named_service(request: &Request) -> Option<ServiceName> {
    let field = |name| Some(request.headers().get(name)?.to_str().ok()?.to_owned());
    has_knative_fields(request).then_some(())?;
    Some(ServiceName { namespace: field(&header::NAMESPACE)?, name: field(&header::REVISION)? })
}

fn conclude(trail: Trail, request: &Request, outcome: Result<Response, Error>) -> Response {
    let mut response = outcome.unwrap_or_else(|error| {
        tracing::debug!("{} {}{}: {error}", request.method(), request.host(), request.path());
        error.reply_to(request)
    });
    trail.end_with(request, &mut response);
    response
}
