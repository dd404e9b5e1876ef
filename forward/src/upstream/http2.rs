//! HTTP/2 toward a server, by prior knowledge.

use std::{
    future::poll_fn,
    pin::Pin,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::Poll,
    time::Duration,
};

use bytes::Bytes;
use futures_util::FutureExt;
use h2::{
    Ping, Reason,
    client::{Builder, SendRequest},
};
use http::{Uri, Version, header::HOST, uri::Scheme};
use http_body::Body as _;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{Failure, Lease, dial::Dialer};
use crate::{
    Body, Error, Request, Response, body::Source, error::cause, inbox::Inbox, limits, pipe::pipe,
    stream::Stream,
};

/// As many connections as the server's limit on streams makes necessary.
pub(super) struct Pool {
    connections: Mutex<Vec<Arc<Connection>>>,
    /// A burst shares one new connection.
    dialing: tokio::sync::Mutex<()>,
    keep_idle: Duration,
}

/// Each [`Claim`] holds a reference, so the reference count tells the open streams.
struct Connection {
    sender: SendRequest<Bytes>,
    was_used: AtomicBool,
}

/// One stream's share of a connection.
pub(crate) struct Claim {
    connection: Arc<Connection>,
    /// Sends what is left of the request's body once the reply has begun.
    _uploader: Option<AbortOnDropHandle<()>>,
}

impl Pool {
    pub(super) fn new(keep_idle: Duration) -> Arc<Self> {
        Arc::new(Self { connections: Mutex::default(), dialing: Default::default(), keep_idle })
    }

    pub(super) async fn send(
        self: &Arc<Self>,
        dialer: &Dialer,
        request: &Request,
    ) -> Result<Response, Failure> {
        let (connection, is_reused) = match self.claim() {
            Some(connection) => (connection, true),
            None => (Box::pin(self.claim_new(dialer)).await?, false),
        };
        let mut upload = request.upload.play();
        let is_bodiless = upload.is_end_stream();
        let sent = connection.sender.clone().send_request(prepare(request, dialer), is_bodiless);
        let (mut reply, sink) = sent.map_err(|error| {
            self.forget(&connection);
            Failure::Unread(cause(&error))
        })?;

        let mut uploader =
            (!is_bodiless).then(|| async move { pipe(&mut upload, sink, || ()).await }.boxed());
        let reply = poll_fn(|cx| {
            uploader.take_if(|uploader| uploader.poll_unpin(cx).is_ready());
            while let Poll::Ready(Some(early)) = reply.poll_informational(cx)? {
                let (head, ()) = early.into_parts();
                request.caller.inform(head.status, head.headers);
            }
            Pin::new(&mut reply).poll(cx)
        });
        let reply = reply.await.map_err(|error| {
            if !error.is_reset() {
                self.forget(&connection);
            }
            // RFC 9113, section 8.7.
            let was_refused = error.reason() == Some(Reason::REFUSED_STREAM)
                || (error.is_go_away() && error.reason() == Some(Reason::NO_ERROR));
            match (was_refused && error.is_remote(), is_reused && error.is_io()) {
                (true, _) => Failure::Unread(cause(&error)),
                (_, true) => Failure::Stale(cause(&error)),
                _ => Error::Unanswered(cause(&error)).into(),
            }
        })?;

        let (mut head, body) = reply.into_parts();
        crate::headers::strip(&mut head.headers, false);
        let _uploader = uploader.map(|uploader| AbortOnDropHandle::new(tokio::spawn(uploader)));
        let lease = Lease::Stream(Claim { connection, _uploader });
        Ok(Response::from_parts(head, Body::new(Source::Http2(Inbox::new(body)), lease)))
    }

    fn claim(&self) -> Option<Arc<Connection>> {
        let connections = self.connections.lock();
        let connection = connections.iter().find(|connection| {
            let limit = connection.sender.current_max_send_streams().min(limits::STREAMS as usize);
            Arc::strong_count(connection) <= limit
        })?;
        connection.was_used.store(true, Relaxed);
        Some(connection.clone())
    }

    async fn claim_new(self: &Arc<Self>, dialer: &Dialer) -> Result<Arc<Connection>, Error> {
        let _turn = self.dialing.lock().await;
        if let Some(connection) = self.claim() {
            return Ok(connection);
        }
        let Some((sender, driver)) = handshake(dialer.dial().await?).await else {
            // An HTTP/1 server hangs up on the preface just as a dying one does, but it stays.
            return Err(dialer.dial().await.err().unwrap_or(Error::NoHttp2));
        };
        let connection = Arc::new(Connection { sender, was_used: AtomicBool::new(true) });
        self.connections.lock().push(connection.clone());
        let (pool, watched) = (Arc::downgrade(self), Arc::downgrade(&connection));
        tokio::spawn(Self::watch(pool, watched, driver.map(drop), self.keep_idle));
        Ok(connection)
    }

    /// Drives a connection. Once it is out of the pool, it closes with its last stream.
    async fn watch(
        pool: Weak<Self>,
        watched: Weak<Connection>,
        driver: impl Future<Output = ()>,
        keep_idle: Duration,
    ) {
        let retire = |is_over: &dyn Fn(&Arc<Connection>) -> bool| {
            let Some(pool) = pool.upgrade() else { return };
            let is_watched = |other: &Arc<Connection>| Arc::as_ptr(other) == watched.as_ptr();
            pool.connections.lock().retain(|other| !(is_watched(other) && is_over(other)));
        };
        let retire_when_idle = async {
            loop {
                sleep(keep_idle / 2).await;
                retire(&|it| !it.was_used.swap(false, Relaxed) && Arc::strong_count(it) == 1);
            }
        };
        tokio::select! {
            biased;
            () = driver => retire(&|_| true),
            () = retire_when_idle => {}
        }
    }

    fn forget(&self, connection: &Arc<Connection>) {
        self.connections.lock().retain(|other| !Arc::ptr_eq(other, connection));
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.connection.was_used.store(true, Relaxed);
    }
}

async fn handshake(stream: Stream) -> Option<(SendRequest<Bytes>, h2::client::Connection<Stream>)> {
    let (sender, mut driver) = Builder::new()
        .enable_push(false)
        .initial_window_size(limits::REPLY_WINDOW)
        .initial_connection_window_size(limits::CONNECTION_WINDOW)
        .max_header_list_size(limits::HEAD_SIZE as u32)
        .max_send_buffer_size(limits::REPLY_WINDOW as usize)
        .max_concurrent_reset_streams(limits::STREAMS as usize)
        .max_local_error_reset_streams(None)
        .handshake(stream)
        .await
        .ok()?;
    // The answer to a ping follows the server's settings, and with them its limit on streams.
    let mut pings = driver.ping_pong()?;
    tokio::select! {
        biased;
        _ = &mut driver => return None,
        pong = timeout(limits::HEAD_TIME, pings.ping(Ping::opaque())) => pong.ok()?.ok()?,
    };
    Some((sender, driver))
}

fn prepare(request: &Request, dialer: &Dialer) -> http::Request<()> {
    let mut attempt = request.attempt(());
    *attempt.version_mut() = Version::HTTP_2;
    // Some servers refuse a scheme that does not match the connection, and all need a host.
    if request.is_tls() || attempt.uri().authority().is_none() {
        let mut parts = attempt.uri().clone().into_parts();
        parts.scheme = Some(Scheme::HTTP);
        parts.authority = (parts.authority)
            .or_else(|| attempt.headers().get(HOST)?.as_bytes().try_into().ok())
            .or_else(|| dialer.place.to_string().try_into().ok());
        if let Ok(uri) = Uri::from_parts(parts) {
            *attempt.uri_mut() = uri;
        }
    }
    attempt
}
