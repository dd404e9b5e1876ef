//! HTTP/1.1 toward a server.

use std::{
    collections::VecDeque,
    future::poll_fn,
    pin::pin,
    sync::{Arc, Weak},
    task::{Context, Poll, Waker},
    time::Duration,
};

use http::{StatusCode, Version, header::HOST};
use hyper::{body::Incoming, client::conn::http1 as client};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::{
    sync::oneshot,
    time::{Instant, sleep_until},
};

use super::{
    Failure, Lease,
    dial::Dialer,
    line::{Exchange, Line},
    relay::Relay,
};
use crate::{
    Body, Error, Request, Response,
    body::Source,
    error::cause,
    headers, limits,
    timeouts::{BodyTimers, expiry},
    upload::{Playback, Upload},
};

/// Idle connections, the most recently used last.
pub(crate) struct Pool {
    idle: Mutex<Idle>,
    keep_idle: Duration,
}

#[derive(Default)]
struct Idle {
    connections: VecDeque<(Instant, Box<Connection>)>,
    has_sweeper: bool,
}

pub(crate) struct Connection {
    sender: client::SendRequest<Playback>,
    driver: Driver,
    relay: Relay,
    exchange: Arc<Mutex<Exchange>>,
}

/// hyper's state machine. It is kept past its end, for the stream that an upgrade leaves.
struct Driver {
    inner: Option<client::Connection<TokioIo<Line>, Playback>>,
    is_done: bool,
}

impl Pool {
    pub(super) fn new(keep_idle: Duration) -> Arc<Self> {
        Arc::new(Self { idle: Mutex::default(), keep_idle })
    }

    pub(super) async fn send(
        self: &Arc<Self>,
        dialer: &Dialer,
        request: &Request,
        fresh: bool,
    ) -> Result<Response, Failure> {
        let pooled = if fresh { None } else { self.take() };
        let is_reused = pooled.is_some();
        let mut connection = match pooled {
            Some(connection) => connection,
            None => Box::pin(Connection::open(dialer)).await?,
        };
        let reply = connection.exchange(dialer, request, is_reused).await?;
        let (mut head, incoming) = reply.into_parts();
        let is_upgrade = head.status == StatusCode::SWITCHING_PROTOCOLS;
        let found = headers::strip(&mut head.headers, is_upgrade);
        let stays_open = head.version == Version::HTTP_11 && !found.closes;
        if found.has_odd_coding {
            return Err(Error::Unanswered("unsupported Transfer-Encoding".into()).into());
        }

        let body = if is_upgrade {
            Box::pin(connection.into_tunnel(request)).await?
        } else if request.upload.is_finished() && !connection.exchange.lock().blocked {
            Body::new(Source::Http1(incoming), Lease::Inline(connection, self.clone()))
        } else {
            // Both directions must move, even while the caller is not reading.
            let keeps_reading = stays_open && head.status.is_success();
            let (ended, on_end) = oneshot::channel();
            let upload = request.upload.clone();
            tokio::spawn(self.clone().finish(connection, upload, on_end, keeps_reading));
            let mut body = Body::new(Source::Http1(incoming), Lease::Detached(ended));
            body.keeps_reading = keeps_reading;
            body
        };
        Ok(Response::from_parts(head, body))
    }

    /// Drives a connection whose reply began before its upload ended.
    async fn finish(
        self: Arc<Self>,
        mut connection: Box<Connection>,
        upload: Upload,
        reply_ended: oneshot::Receiver<()>,
        keeps_reading: bool,
    ) {
        let given_up = async {
            _ = reply_ended.await;
            if keeps_reading {
                let ended = Instant::now();
                expiry(|| BodyTimers::default().deadline(upload.progress(ended))).await;
            }
        };
        let settled = poll_fn(|cx| {
            let Connection { sender, driver, .. } = &mut *connection;
            driver.poll(cx);
            if driver.is_done || sender.is_ready() { Poll::Ready(()) } else { Poll::Pending }
        });
        tokio::select! {
            biased;
            () = settled => self.recycle(connection),
            () = given_up => {}
        }
    }

    fn take(&self) -> Option<Box<Connection>> {
        self.idle.lock().connections.pop_back().map(|(_, connection)| connection)
    }

    /// Keeps `connection` if it has come to the end of its exchange, and else closes it.
    pub(super) fn recycle(self: &Arc<Self>, mut connection: Box<Connection>) {
        if !connection.sender.is_ready() {
            _ = connection.drive(&mut Context::from_waker(Waker::noop()), |_| Poll::<()>::Pending);
        }
        if connection.driver.is_done || !connection.sender.is_ready() {
            return;
        }
        connection.exchange.lock().written = 0;
        let (mut idle, expiry) = (self.idle.lock(), Instant::now() + self.keep_idle);
        idle.connections.push_back((expiry, connection));
        // There is no runtime while the process is ending.
        if !std::mem::replace(&mut idle.has_sweeper, true)
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            drop(idle);
            runtime.spawn(Self::sweep(Arc::downgrade(self), expiry));
        }
    }

    async fn sweep(pool: Weak<Self>, first: Instant) {
        // Sleeping first keeps a pool that use empties from starting a sweeper for each request.
        sleep_until(first).await;
        let close_expired = || {
            let (pool, now) = (pool.upgrade()?, Instant::now());
            let mut idle = pool.idle.lock();
            while idle.connections.pop_front_if(|(expiry, _)| *expiry <= now).is_some() {}
            let next = idle.connections.front().map(|(expiry, _)| *expiry);
            idle.has_sweeper = next.is_some();
            next.map(|next| next.max(now + pool.keep_idle / 10))
        };
        while let Some(next) = close_expired() {
            sleep_until(next).await;
        }
    }
}

impl Connection {
    async fn open(dialer: &Dialer) -> Result<Box<Self>, Error> {
        let exchange = Arc::<Mutex<Exchange>>::default();
        let line = Line { stream: dialer.dial().await?, exchange: exchange.clone() };
        let (sender, inner) = client::Builder::new()
            .max_headers(limits::FIELDS)
            .max_buf_size(limits::HEAD_SIZE)
            .max_header_size(limits::HEAD_SIZE)
            .title_case_headers(true)
            .ignore_invalid_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .handshake(TokioIo::new(line))
            .await
            .map_err(|error| Error::Connect(cause(&error)))?;
        let driver = Driver { inner: Some(inner), is_done: false };
        Ok(Box::new(Self { sender, driver, relay: Relay::new(), exchange }))
    }

    async fn exchange(
        &mut self,
        dialer: &Dialer,
        request: &Request,
        is_reused: bool,
    ) -> Result<http::Response<Incoming>, Failure> {
        let method = request.method();
        let opening = |target: &[u8]| [method.as_str().as_bytes(), b" ", target].concat().into();
        // It is written over the masked one, so any other length would spill into the fields.
        let masked = || request.head.uri.path_and_query().map_or(0, |it| it.as_str().len());
        let raw_target = request.raw_target.as_deref().filter(|raw| raw.len() == masked());
        *self.exchange.lock() = Exchange {
            look_first: is_reused && !(method.is_idempotent() && request.upload.is_finished()),
            opening: raw_target.map(opening).unwrap_or_default(),
            ..Exchange::default()
        };
        let mut reply = pin!(self.sender.send_request(prepare(request, dialer)));
        let Self { driver, relay, .. } = self;
        let reply = poll_fn(|cx| {
            relay.poll(cx, |cx| {
                driver.poll(cx);
                let polled = reply.as_mut().poll(cx);
                // hyper reports some failures only when it is dropped.
                if polled.is_pending() && driver.is_done {
                    driver.inner = None;
                }
                polled
            })
        });
        reply.await.map_err(|error| {
            let (exchange, cause) = (self.exchange.lock(), cause(&error));
            match (exchange.written > 0, exchange.heard) {
                (false, _) => Failure::Unread(cause),
                (true, false) if is_reused => Failure::Stale(cause),
                (true, _) => Error::Unanswered(cause).into(),
            }
        })
    }

    pub(super) fn drive<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut read: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        self.relay.poll(cx, |cx| {
            if let Poll::Ready(output) = read(cx) {
                return Poll::Ready(output);
            }
            self.driver.poll(cx);
            Poll::Pending
        })
    }

    async fn into_tunnel(mut self: Box<Self>, request: &Request) -> Result<Body, Error> {
        let unasked = || Error::Unanswered("the app switched protocols unasked".into());
        if !request.is_upgrade() {
            return Err(unasked());
        }
        poll_fn(|cx| {
            self.driver.poll(cx);
            if self.driver.is_done { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
        let parts = self.driver.inner.take().ok_or_else(unasked)?.into_parts();
        let mut stream = parts.io.into_inner().stream;
        stream.put_back(parts.read_buf);
        let mut body = Body::default();
        body.tunnel = Some(Box::new(stream));
        Ok(body)
    }
}

/// A plain close would wait behind the part of a large upload that the server has not read, and so
/// would not tell it that the request is off.
impl Drop for Connection {
    fn drop(&mut self) {
        if self.exchange.lock().written > limits::REPLAY_SIZE
            && let Some(inner) = self.driver.inner.take()
        {
            inner.into_parts().io.inner().stream.reset_on_close();
        }
    }
}

impl Driver {
    /// A failure reaches the reply or its body, so it is not looked at here.
    fn poll(&mut self, cx: &mut Context<'_>) {
        if let Some(inner) = self.inner.as_mut().filter(|_| !self.is_done) {
            self.is_done = inner.poll_without_shutdown(cx).is_ready();
        }
    }
}

fn prepare(request: &Request, dialer: &Dialer) -> http::Request<Playback> {
    let mut attempt = request.attempt(request.upload.play());
    // HTTP/1.0 needs no host, but HTTP/1.1 does.
    if request.version() == Version::HTTP_10
        && !attempt.headers().contains_key(HOST)
        && let Ok(host) = dialer.place.to_string().try_into()
    {
        attempt.headers_mut().insert(HOST, host);
    }
    let caller = request.caller.clone();
    hyper::ext::on_informational(&mut attempt, move |reply| {
        caller.inform(reply.status(), reply.headers().clone());
    });
    attempt
}
