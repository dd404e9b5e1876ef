//! Sends requests to one address, over pooled connections.

mod dial;
mod http1;
mod http2;
mod line;
mod outside;
mod relay;

use std::{
    net::SocketAddr,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use http::Version;
use tokio::{
    sync::oneshot,
    time::{Instant, sleep},
};
use tokio_rustls::rustls::{ClientConfig, pki_types::ServerName};

use self::dial::Dialer;
pub use self::outside::Outside;
use crate::{Error, Request, Response, Timeouts, timeouts::expiry};

/// How often one request may be turned back unread, and how long it may wait for a descriptor.
const ATTEMPTS: u32 = 8;
const SHORTAGE_LIMIT: Duration = Duration::from_secs(10);

/// A server, spoken to in the protocol of each request.
pub struct Upstream {
    dialer: Dialer,
    http1: Arc<http1::Pool>,
    http2: Arc<http2::Pool>,
}

/// What a reply's body holds of its connection.
#[derive(Default)]
pub(crate) enum Lease {
    #[default]
    None,
    /// The body's reader drives the connection, which saves a task and its wake-ups.
    Inline(Box<http1::Connection>, Arc<http1::Pool>),
    /// A task drives the connection, and learns from this that the reply has ended.
    Detached(#[expect(dead_code, reason = "its drop is the message")] oneshot::Sender<()>),
    Stream(#[expect(dead_code, reason = "its drop frees the stream")] http2::Claim),
}

/// Why one attempt failed.
enum Failure {
    /// The server has provably not acted on the request.
    Unread(Arc<str>),
    /// The server closed a pooled connection, perhaps just before the request came.
    Stale(Arc<str>),
    Final(Error),
}

impl Upstream {
    /// An app. Idle connections go after a second: gunicorn closes its own after two, and a
    /// request that crosses such a close cannot always be sent again.
    pub fn app(address: SocketAddr) -> Self {
        Self::new(Dialer::new(address, Duration::from_secs(20)), Duration::from_secs(1))
    }

    /// A sidecar, which keeps connections for long and has a long backlog. One that is slow to
    /// accept is gone.
    pub fn sidecar(address: SocketAddr) -> Self {
        Self::new(Dialer::new(address, Duration::from_secs(1)), Duration::from_secs(30))
    }

    fn new(dialer: Dialer, keep_idle: Duration) -> Self {
        Self { dialer, http1: http1::Pool::new(keep_idle), http2: http2::Pool::new(keep_idle) }
    }

    /// Speaks TLS to the server called `name`.
    pub fn with_tls(mut self, config: Arc<ClientConfig>, name: ServerName<'static>) -> Self {
        self.dialer.tls = Some((config.into(), name));
        self
    }

    /// Sends `request`, again where that is safe, and returns when the reply's head has come.
    /// The `request` timer counts from `started`.
    pub async fn send(
        &self,
        request: &Request,
        timeouts: &Timeouts,
        started: Instant,
    ) -> Result<Response, Error> {
        let sent = Instant::now();
        let deadline = || {
            let informed = request.caller.informed().map_or(sent, |at| at.max(sent));
            timeouts.head_deadline(started, request.upload.progress(informed))
        };
        let mut response = tokio::select! {
            biased;
            response = self.send_safely(request, sent) => response?,
            timer = expiry(deadline) => return Err(Error::Timeout(timer)),
        };
        response.body_mut().timers = timeouts.for_body(started);
        Ok(response)
    }

    async fn send_safely(&self, request: &Request, sent: Instant) -> Result<Response, Error> {
        let (mut attempts, mut maybe_delivered) = (0, false);
        loop {
            // The last chance is not spent on a connection that may be stale too.
            let fresh = maybe_delivered || attempts == ATTEMPTS - 1;
            let outcome = match request.version() {
                Version::HTTP_2 => Box::pin(self.http2.send(&self.dialer, request)).await,
                _ => self.http1.send(&self.dialer, request, fresh).await,
            };
            let failure = match outcome {
                Ok(response) => return Ok(response),
                Err(_) if request.upload.is_broken() => return Err(Error::BrokenUpload),
                Err(failure) => failure,
            };
            let error = match failure {
                Failure::Final(Error::Overloaded) if sent.elapsed() < SHORTAGE_LIMIT => {
                    sleep(Duration::from_millis(10)).await;
                    continue;
                }
                Failure::Unread(_) if attempts < ATTEMPTS && request.can_resend() => {
                    attempts += 1;
                    continue;
                }
                Failure::Stale(_)
                    if !maybe_delivered
                        && request.method().is_idempotent()
                        && request.can_resend() =>
                {
                    maybe_delivered = true;
                    continue;
                }
                Failure::Unread(cause) => Error::Connect(cause),
                Failure::Stale(cause) => Error::Unanswered(cause),
                Failure::Final(error) => error,
            };
            let is_gone = maybe_delivered && matches!(error, Error::Connect(_));
            return Err(if is_gone { Error::ReplicaGone } else { error });
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Final(error)
    }
}

impl Lease {
    /// Polls `read`, along with the connection if that has no task of its own.
    pub(crate) fn drive<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut read: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        match self {
            Self::Inline(connection, _) => connection.drive(cx, read),
            _ => read(cx),
        }
    }

    pub(crate) fn end(self) {
        if let Self::Inline(connection, pool) = self {
            pool.recycle(connection);
        }
    }
}
