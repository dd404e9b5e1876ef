//! The autoscaler's end of the WebSocket to an activator.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use futures_util::{SinkExt, Stream, StreamExt};
use http::{StatusCode, header::ORIGIN};
use prost::Message as _;
use tidegate_proto::{
    header,
    link::{MAX_FRAME, Peer, SILENCE_LIMIT, WireStatMessages},
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    sync::{mpsc, watch},
    time::timeout,
};
use tokio_tungstenite::{
    accept_hdr_async_with_config,
    tungstenite::{
        Message,
        handshake::server::{ErrorResponse, Request, Response},
        protocol::WebSocketConfig,
    },
};

use crate::{activators::LinkId, control::Event, listen, token::Token};

/// An activator that has been silent for this long has missed a report.
const STALL_LIMIT: Duration = Duration::from_secs(2);
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
/// Route updates that may wait for a slow activator.
const BACKLOG: usize = 4096;

static NEXT_ID: AtomicU64 = AtomicU64::new(0);

/// What an activator must send. While there is none yet, no activator is let in.
pub(crate) type LinkToken = watch::Receiver<Option<String>>;

pub(crate) async fn accept(
    listener: TcpListener,
    token: Option<LinkToken>,
    events: mpsc::Sender<Event>,
) {
    listen::serve_each(listener, |stream| serve(stream, token.clone(), events.clone())).await;
}

/// Serves one link. A peer without a name, such as Knative's activator, only reports.
pub(crate) async fn serve(
    io: impl AsyncRead + AsyncWrite + Unpin,
    token: Option<LinkToken>,
    events: mpsc::Sender<Event>,
) {
    let mut peer = None;
    let inspect = |request: &Request, response: Response| {
        if let Some(status) = objection(request, token.as_ref()) {
            let mut refusal = ErrorResponse::new(None);
            *refusal.status_mut() = status;
            return Err(refusal);
        }
        let field = |name| Some(request.headers().get(name)?.to_str().ok()?.to_owned());
        let address = field(&header::PEER_ADDRESS).unwrap_or_default();
        peer = field(&header::ACTIVATOR_NAME).map(|name| Peer { name, address });
        Ok(response)
    };
    let config = WebSocketConfig::default()
        .read_buffer_size(16 << 10)
        .max_frame_size(Some(MAX_FRAME))
        .max_message_size(Some(MAX_FRAME));
    let handshake = accept_hdr_async_with_config(io, inspect, Some(config));
    let Ok(Ok(socket)) = timeout(HANDSHAKE_LIMIT, handshake).await else { return };

    let (link, (mut down, mut up)) = (NEXT_ID.fetch_add(1, Relaxed), socket.split());
    let (sender, mut routes) = mpsc::channel(BACKLOG);
    let _unused_sender = match peer {
        Some(peer) => events.send(Event::Linked(link, peer, sender)).await.map(|()| None),
        None => Ok(Some(sender)),
    };
    let push = async {
        while let Some(frame) = routes.recv().await
            && down.send(Message::Binary(frame)).await.is_ok()
        {}
        false
    };
    let pull = async {
        while let Some(Ok(message)) = next_message(&mut up, link, &events).await {
            match message {
                Message::Close(_) => return true,
                Message::Binary(frame) => match WireStatMessages::decode(frame) {
                    Ok(reports) => _ = events.send(Event::Reports(link, reports)).await,
                    Err(error) => tracing::debug!("skipping a report: {error}"),
                },
                _ => {}
            }
        }
        false
    };
    let said_goodbye = tokio::select! {
        biased;
        said_goodbye = pull => said_goodbye,
        said_goodbye = push => said_goodbye,
    };
    _ = events.send(Event::Unlinked { link, said_goodbye }).await;
}

/// The next message, unless the link ends or stays silent. A stall on the way is reported.
async fn next_message<T>(
    up: &mut (impl Stream<Item = T> + Unpin),
    link: LinkId,
    events: &mpsc::Sender<Event>,
) -> Option<T> {
    if let Ok(message) = timeout(STALL_LIMIT, up.next()).await {
        return message;
    }
    events.send(Event::Stalled { link, is_stalled: true }).await.ok()?;
    let message = timeout(SILENCE_LIMIT - STALL_LIMIT, up.next()).await.ok()??;
    events.send(Event::Stalled { link, is_stalled: false }).await.ok()?;
    Some(message)
}

fn objection(request: &Request, token: Option<&LinkToken>) -> Option<StatusCode> {
    // A web page may open a WebSocket to any port on loopback.
    if request.headers().contains_key(ORIGIN) {
        return Some(StatusCode::FORBIDDEN);
    }
    let expected = token?.borrow().clone().map(Token::new);
    (expected.is_none() || Token::of(request.headers()) != expected)
        .then_some(StatusCode::UNAUTHORIZED)
}
