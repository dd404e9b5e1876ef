//! Serves an HTTP/1 connection.

use std::{
    convert::Infallible,
    future::poll_fn,
    io, mem,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures_util::FutureExt;
use http::{
    HeaderValue, StatusCode, Version,
    header::{CONNECTION, EXPECT},
};
use http_body::{Body as _, Frame, SizeHint};
use hyper::{body::Incoming, server::conn::http1::Builder, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{
    io::AsyncWriteExt,
    time::{Instant, Sleep, sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{
    Handler, LAST_CALL,
    screen::Refusal,
    wire::{Phase, State, Wire},
};
use crate::{
    Body, Error, Request,
    body::Source,
    caller::{Caller, Peer},
    limits,
    stream::Stream,
    upload::Upload,
};

/// How often to look whether a caller has left while its upload lies unread.
const PRESENCE_CHECK: Duration = Duration::from_millis(250);
/// How long a closing connection's leftovers are read, in all and between two reads.
const LINGER: (Duration, Duration) = (Duration::from_secs(30), Duration::from_secs(2));

pub(super) async fn serve<H: Handler>(
    stream: Stream,
    peer: Arc<Peer>,
    handler: Arc<H>,
    stop: CancellationToken,
) {
    let wire = Wire::new(stream, poll_fn(|cx| Poll::Ready(cx.waker().clone())).await);
    let service = service_fn(|request| {
        let request = adopt(request, &wire, &peer);
        answer(request, &peer, &*handler, &wire).map(Ok::<_, Infallible>).boxed()
    });
    let mut connection = Builder::new()
        .max_headers(limits::FIELDS)
        .max_buf_size(limits::HEAD_SIZE + 1)
        .max_header_size(limits::HEAD_SIZE + 1)
        .header_read_timeout(None)
        .title_case_headers(true)
        .auto_date_header(false)
        .serve_connection(TokioIo::new(wire.clone()), service);

    let (mut stopped, mut alarm) = (pin!(stop.cancelled().fuse()), pin!(sleep(limits::HEAD_TIME)));
    let (mut stopped_at, mut closing) = (None, false);
    let is_clean = poll_fn(|cx| {
        if stopped.as_mut().poll(cx).is_ready() {
            stopped_at = Some(Instant::now());
        }
        if has_left(&wire.lock()) {
            return Poll::Ready(false);
        }
        loop {
            if let Poll::Ready(result) = connection.poll_without_shutdown(cx) {
                return Poll::Ready(result.is_ok());
            }
            // hyper would drop a request that has begun to arrive.
            if stopped_at.is_none() || closing || matches!(wire.lock().phase, Phase::Head) {
                break;
            }
            closing = true;
            Pin::new(&mut connection).graceful_shutdown();
        }
        poll_expiry(&mut wire.lock(), stopped_at, alarm.as_mut(), cx).map(|()| false)
    })
    .await;
    drop(connection);
    if let Some(ending) = finish(&wire, is_clean) {
        ending.await;
    }
}

/// Undoes what the screen hid from hyper.
fn adopt(request: http::Request<Incoming>, wire: &Wire, peer: &Arc<Peer>) -> Request {
    let (mut head, body) = request.into_parts();
    let hidden = {
        let mut state = wire.lock();
        state.phase = Phase::Handling;
        mem::take(&mut state.screen.hidden)
    };
    let caller = match head.version {
        Version::HTTP_10 => Caller::Deaf,
        _ => Caller::Http1(wire.clone()),
    };
    match (hidden.expects_continue, &caller) {
        (false, _) => None,
        (true, Caller::Deaf) => head.headers.remove(EXPECT),
        (true, _) => head.headers.insert(EXPECT, HeaderValue::from_static("100-continue")),
    };
    let mut request = Request::new(head, Upload::new(Source::Http1(body)), caller);
    (request.raw_target, request.peer) = (hidden.target, Some(peer.clone()));
    request
}

async fn answer(
    request: Request,
    peer: &Peer,
    handler: &impl Handler,
    wire: &Wire,
) -> http::Response<Reply> {
    let (version, upload) = (request.version(), request.upload.clone());
    let (mut head, mut body) = handler.handle(request).await.into_parts();
    upload.stop_recording();

    let is_chunked = version == Version::HTTP_11 && body.size_hint().exact().is_none();
    let ends_by_close = version == Version::HTTP_10 && body.size_hint().exact().is_none();
    head.version = if ends_by_close { Version::HTTP_10 } else { Version::HTTP_11 };
    let mut state = wire.lock();
    state.enter(Phase::Replying { timers: body.timers, written: false, ends_by_close });
    state.unflushed = true;
    if head.status == StatusCode::SWITCHING_PROTOCOLS {
        state.upgrade = Some(mem::take(&mut body));
    } else if !body.keeps_reading && (peer.farewell.has_begun() || !upload.is_finished()) {
        // No request can follow an upload whose rest may never be read.
        head.headers.insert(CONNECTION, HeaderValue::from_static("close"));
    }
    http::Response::from_parts(head, Reply { body, wire: wire.clone(), is_chunked, last: None })
}

/// hyper notices a close only when it reads, and it does not read while an upload is backed up.
fn is_unwatched(state: &State) -> bool {
    !state.is_listening
        && matches!(state.phase, Phase::Handling | Phase::Replying { written: false, .. })
}

fn has_left(state: &State) -> bool {
    is_unwatched(state) && state.stream.as_ref().is_some_and(Stream::peer_has_closed)
}

/// Ready when the current phase has run out of time. A reply's timers are kept here because hyper
/// does not poll a body while the caller is not reading.
fn poll_expiry(
    state: &mut State,
    stopped_at: Option<Instant>,
    mut alarm: Pin<&mut Sleep>,
    cx: &mut Context<'_>,
) -> Poll<()> {
    loop {
        let untimed = |deadline| Some((deadline, None));
        let due = match state.phase {
            Phase::Idle => untimed(state.since + limits::KEEP_ALIVE),
            Phase::Head => {
                untimed(stopped_at.map_or(state.since + limits::HEAD_TIME, |at| at + LAST_CALL))
            }
            Phase::Handling => None,
            Phase::Replying { timers, .. } => {
                timers.deadline(state.since).map(|(at, timer)| (at, Some(timer)))
            }
        };
        let check = is_unwatched(state).then(|| (Instant::now() + PRESENCE_CHECK, None));
        let Some((deadline, timer)) = due.into_iter().chain(check).min() else {
            return Poll::Pending;
        };
        // An alarm that is too early is left alone: resetting it for each request costs more.
        if deadline < alarm.deadline() {
            alarm.as_mut().reset(deadline);
        }
        ready!(alarm.as_mut().poll(cx));
        if deadline > Instant::now() {
            alarm.as_mut().reset(deadline);
            continue;
        }
        state.expired = timer;
        if matches!(state.phase, Phase::Head) {
            state.refusal = Some(Refusal::SLOW_HEAD);
        }
        return Poll::Ready(());
    }
}

/// What is left to do with the connection once hyper has let go of it.
fn finish(wire: &Wire, is_clean: bool) -> Option<Pin<Box<dyn Future<Output = ()> + Send>>> {
    let mut state = wire.lock();
    let mut stream = state.stream.take()?;
    if let Some(body) = state.upgrade.take().filter(|_| is_clean) {
        stream.put_back(mem::take(&mut state.held).freeze());
        return Some(crate::tunnel::run(stream, body).boxed());
    }
    let refusal = match state.phase {
        Phase::Idle | Phase::Head | Phase::Handling => state.refusal,
        Phase::Replying { ends_by_close: true, .. } if !is_clean => {
            stream.reset_on_close();
            return None;
        }
        Phase::Replying { .. } => None,
    };
    let may_send_more = state.screen.is_in_body() || !state.held.is_empty();
    let lingers = refusal.is_some() || (is_clean && (may_send_more || stream.is_tls()));
    lingers.then(|| timeout(LINGER.0, close(stream, refusal)).map(drop).boxed())
}

async fn close(mut stream: Stream, refusal: Option<Refusal>) -> io::Result<()> {
    if let Some(refusal) = refusal {
        stream.write_all(refusal.reply().as_bytes()).await?;
    }
    stream.linger(LINGER.1).await
}

/// A reply's body on its way into hyper.
struct Reply {
    body: Body,
    wire: Wire,
    is_chunked: bool,
    /// Trailers or a failure, which wait until the data before them has been written.
    last: Option<Result<Frame<Bytes>, Error>>,
}

impl http_body::Body for Reply {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        if self.last.is_none() {
            match ready!(Pin::new(&mut self.body).poll_frame(cx)) {
                Some(Ok(frame)) if frame.is_data() => {
                    self.wire.lock().unflushed = true;
                    return Poll::Ready(Some(Ok(frame)));
                }
                None => return Poll::Ready(None),
                last => self.last = last,
            }
        }
        ready!(self.wire.lock().poll_flushed());
        let trailers = self.last.take().transpose()?.and_then(|frame| frame.into_trailers().ok());
        if let Some(trailers) = trailers.filter(|_| self.is_chunked) {
            self.wire.lock().end_with(&trailers);
        }
        Poll::Ready(None)
    }

    fn is_end_stream(&self) -> bool {
        self.last.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        let mut state = self.wire.lock();
        state.unflushed = true;
        if let Phase::Replying { written, .. } = &mut state.phase {
            *written = true;
        }
        if let Some(timer) = state.expired {
            self.body.time_out(timer);
        }
    }
}
