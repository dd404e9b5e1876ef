//! The autoscaler's end of the WebSocket to an activator.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use futures_util::{SinkExt, StreamExt};
use http::{StatusCode, header::ORIGIN};
use prost::Message as _;
use tidegate_proto::{
    header,
    link::{MAX_FRAME, SILENCE_LIMIT, WireStatMessages},
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::mpsc,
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

use crate::control::Event;

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
/// Route updates that may wait for a slow activator.
const BACKLOG: usize = 4096;

static NEXT_ID: AtomicU64 = AtomicU64::new(0);

/// Serves one link. A peer without a name, such as Knative's activator, only reports.
pub(crate) async fn serve(io: impl AsyncRead + AsyncWrite + Unpin, events: mpsc::Sender<Event>) {
    let mut name = None;
    let inspect = |request: &Request, response: Response| {
        // A web page may open a WebSocket to any port on loopback.
        if request.headers().contains_key(ORIGIN) {
            let mut refusal = ErrorResponse::new(None);
            *refusal.status_mut() = StatusCode::FORBIDDEN;
            return Err(refusal);
        }
        let field = request.headers().get(&header::ACTIVATOR_NAME);
        name = field.and_then(|name| name.to_str().ok()).map(str::to_owned);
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
    let _unused_sender = match name {
        Some(name) => events.send(Event::Linked(link, name, sender)).await.map(|()| None),
        None => Ok(Some(sender)),
    };
    let push = async {
        while let Some(frame) = routes.recv().await
            && down.send(Message::Binary(frame)).await.is_ok()
        {}
        false
    };
    let pull = async {
        while let Ok(Some(Ok(message))) = timeout(SILENCE_LIMIT, up.next()).await {
            match message {
                Message::Close(_) => return true,
                Message::Binary(frame) => match WireStatMessages::decode(frame) {
                    Ok(reports) => _ = events.send(Event::Reports(link, reports.messages)).await,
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
