//! Serves an HTTP/2 connection.
//!
//! This uses `h2`, on which hyper's HTTP/2 is built, because hyper hides informational replies.

use std::{
    future::poll_fn,
    pin::pin,
    sync::Arc,
    task::{Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures_util::FutureExt;
use h2::{
    RecvStream,
    server::{Builder, SendResponse},
};
use http::{HeaderValue, Method, header::CONTENT_LENGTH};
use http_body::Body as _;
use parking_lot::Mutex;
use tidegate_proto::header::ERROR;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{Handler, LAST_CALL, screen::Refusal};
use crate::{
    Request, Response,
    body::Source,
    caller::{Caller, Peer, Responder},
    inbox::Inbox,
    limits,
    pipe::pipe,
    stream::Stream,
    timeouts::expiry,
    upload::Upload,
};

/// A caller sends window updates for as long as it is reading the last replies.
const LINGER: (Duration, Duration) = (Duration::from_mins(10), Duration::from_secs(10));

pub(super) async fn serve<H: Handler>(
    mut stream: Stream,
    peer: Arc<Peer>,
    handler: Arc<H>,
    stop: CancellationToken,
) {
    let we_close = accept_streams(&mut stream, peer, handler, stop).await;
    if we_close {
        _ = timeout(LINGER.0, stream.linger(LINGER.1)).await;
    }
}

/// Returns whether the connection ends at our wish.
async fn accept_streams<H: Handler>(
    stream: &mut Stream,
    peer: Arc<Peer>,
    handler: Arc<H>,
    stop: CancellationToken,
) -> bool {
    let handshake = Builder::new()
        .max_concurrent_streams(limits::STREAMS)
        .initial_window_size(limits::REQUEST_WINDOW)
        .initial_connection_window_size(limits::CONNECTION_WINDOW)
        .max_header_list_size(limits::HEAD_SIZE as u32)
        .max_send_buffer_size(limits::REPLY_WINDOW as usize)
        // One connection from a proxy carries many callers, and all of them may leave at once.
        .max_pending_accept_reset_streams(limits::STREAMS as usize)
        .max_concurrent_reset_streams(limits::STREAMS as usize)
        .handshake(stream);
    let Ok(Ok(mut connection)) = timeout(limits::HEAD_TIME, handshake).await else {
        return false;
    };

    let (mut stopped, mut alarm) = (pin!(stop.cancelled().fuse()), pin!(sleep(limits::KEEP_ALIVE)));
    let (mut closing, mut was_used) = (false, false);
    poll_fn(|cx| {
        loop {
            while let Poll::Ready(accepted) = connection.poll_accept(cx) {
                let Some(Ok((request, respond))) = accepted else {
                    return Poll::Ready(closing);
                };
                was_used = true;
                tokio::spawn(answer(request, respond, peer.clone(), handler.clone()));
            }
            if closing || stopped.as_mut().poll(cx).is_pending() {
                ready!(alarm.as_mut().poll(cx));
                if connection.has_streams() | std::mem::take(&mut was_used) {
                    alarm.set(sleep(patience(closing)));
                    continue;
                }
                if closing {
                    return Poll::Ready(true);
                }
            }
            closing = true;
            connection.graceful_shutdown();
            alarm.set(sleep(patience(closing)));
        }
    })
    .await
}

/// How long a connection may go without a stream.
fn patience(closing: bool) -> Duration {
    if closing { LAST_CALL } else { limits::KEEP_ALIVE }
}

async fn answer<H: Handler>(
    request: http::Request<RecvStream>,
    respond: SendResponse<Bytes>,
    peer: Arc<Peer>,
    handler: Arc<H>,
) {
    let respond = Arc::new(Mutex::new(Responder { stream: respond, informed: None }));
    let (head, body) = request.into_parts();
    let (method, upload) = (head.method.clone(), Upload::new(Source::Http2(Inbox::new(body))));
    let mut request = Request::new(head, upload.clone(), Caller::Http2(respond.clone()));
    request.peer = Some(peer);

    let response = tokio::select! {
            biased;
            _ = poll_fn(|cx| respond.lock().stream.poll_reset(cx)) => return,
            response = async {
                match method {
                    Method::CONNECT => refuse(Refusal::CONNECT),
                    _ => handler.handle(request).await,
                }
            } => response,
    never = poll_fn(|cx| {
    upload.gather_while_queued(cx);
    Poll::Pending
    }) => never,
    };
    upload.stop_recording();

    let (mut head, mut body) = response.into_parts();
    if let Some(length) = body.size_hint().exact().filter(|length| *length > 0) {
        head.headers.insert(CONTENT_LENGTH, length.into());
    }
    let is_bodiless = body.is_end_stream() || method == Method::HEAD;
    let sent =
        respond.lock().stream.send_response(http::Response::from_parts(head, ()), is_bodiless);
    let (Ok(sink), false) = (sent, is_bodiless) else { return };

    let (timers, progress) = (body.timers, Mutex::new(Instant::now()));
    // A stream that is dropped before its end is reset, which the caller sees.
    let expired = tokio::select! {
        biased;
        () = pipe(&mut body, sink, || *progress.lock() = Instant::now()) => return,
        timer = expiry(|| timers.deadline(upload.progress(*progress.lock()))) => timer,
    };
    respond.lock().stream.send_reset(h2::Reason::CANCEL);
    body.time_out(expired);
}

fn refuse(refusal: Refusal) -> Response {
    let mut response = crate::text(refusal.status, format!("{}\n", refusal.text));
    response.headers_mut().insert(&ERROR, HeaderValue::from_static(refusal.label));
    response
}
