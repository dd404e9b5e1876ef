//! Holds requests while a service has no free slot, and balances them over its replicas.
//!
//! It knows no platform: routes come from the autoscaler, over the link that takes its reports.

mod link;
mod replicas;
mod reports;
mod routes;
mod service;
mod shortcut;

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, Weak},
    time::Duration,
};

use http::HeaderName;
use parking_lot::RwLock;
use tidegate_forward::{Error, Handler, Request, Response};
use tidegate_proto::header;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    time::timeout,
};
use tokio_util::sync::CancellationToken;

pub use self::shortcut::Shortcut;
use self::{reports::Reports, routes::Table, service::Service};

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
    name: String,
    table: RwLock<Table>,
    reports: Arc<Reports>,
    /// Cancelled once the first routes have come.
    starting: CancellationToken,
}

impl Activator {
    /// An activator without routes. The autoscaler knows it by `name` when it reconnects.
    pub fn new(name: impl Into<String>) -> Arc<Self> {
        Arc::new(Self {
            name: name.into(),
            table: RwLock::default(),
            reports: Arc::default(),
            starting: CancellationToken::new(),
        })
    }

    /// Keeps a link to the autoscaler over the streams that `connect` opens, until `stop`. While
    /// there is none, the last routes stay in force.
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

    async fn forward(&self, request: &mut Request) -> Result<Response, Error> {
        let service = self.find(request).await?;
        if request.headers().keys().any(|name| name.as_str().starts_with('k')) {
            INTERNAL.iter().for_each(|name| drop(request.headers_mut().remove(*name)));
        }

        request.append_forwarded_for();
        service.forward(request).await
    }

    async fn find(&self, request: &mut Request) -> Result<Arc<Service>, Error> {
        if let Some(service) = self.table.read().find(request.host()) {
            return Ok(service);
        }
        let routed = Box::pin(timeout(ROUTES_WAIT, self.starting.cancelled())).await;
        routed.map_err(|_| Error::Unavailable("the autoscaler has sent no routes yet".into()))?;
        self.table.read().find(request.host()).ok_or(Error::UnknownHost)
    }
}

impl Handler for Activator {
    async fn handle(&self, mut request: Request) -> Response {
        self.forward(&mut request).await.unwrap_or_else(|error| {
            tracing::debug!("{} {}{}: {error}", request.method(), request.host(), request.path());
            error.reply_to(&request)
        })
    }
}
