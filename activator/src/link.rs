//! The activator's end of the WebSocket to the autoscaler: reports go up, and routes come down.

use std::{io, time::Duration};

use anyhow::{Context, bail};
use futures_util::{Sink, SinkExt, Stream, StreamExt};
use prost::Message as _;
use tidegate_proto::{
    header,
    link::{MAX_FRAME, Routes, SILENCE_LIMIT, WireStatMessages, until_next_report},
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    time::{Instant, sleep, sleep_until, timeout},
};
use tokio_tungstenite::{
    WebSocketStream, client_async_with_config,
    tungstenite::{self, Message, client::IntoClientRequest, protocol::WebSocketConfig},
};
use tokio_util::sync::CancellationToken;
use tracing::{debug, info, warn};

use crate::Activator;

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(3);
/// Requests at zero wait for the link, so the pause between attempts stays short.
const PAUSES: (Duration, Duration) = (Duration::from_millis(20), Duration::from_millis(500));

pub(crate) async fn maintain<Io, Connecting>(
    activator: &Activator,
    connect: impl Fn() -> Connecting,
    stop: CancellationToken,
) where
    Connecting: Future<Output = io::Result<Io>>,
    Io: AsyncRead + AsyncWrite + Unpin,
{
    let (mut pause, mut has_warned) = (PAUSES.0, false);
    loop {
        let opening = timeout(HANDSHAKE_LIMIT, async { open(activator, connect().await?).await });
        let Some(opened) = stop.run_until_cancelled(opening).await else { return };
        match opened.context("no answer").flatten() {
            Err(_) if has_warned => {}
            Err(error) => {
                warn!("no link to the autoscaler, so routes stay as they are: {error:#}");
                has_warned = true;
            }
            Ok(socket) => {
                if std::mem::take(&mut has_warned) {
                    info!("linked to the autoscaler");
                }
                pause = PAUSES.0;
                let Err(error) = exchange(activator, socket, &stop).await else { return };
                // It is worth a warning only if it cannot be opened again.
                debug!("the link to the autoscaler has ended: {error:#}");
                // Nobody is left to say when a failed service may be tried again.
                activator.table.read().update_all(|replicas| replicas.failure = None);
            }
        }
        stop.run_until_cancelled(sleep(pause.mul_f64(rand::random_range(0.5..1.0)))).await;
        pause = PAUSES.1.min(pause * 2);
    }
}

async fn open<Io>(activator: &Activator, io: Io) -> anyhow::Result<WebSocketStream<Io>>
where
    Io: AsyncRead + AsyncWrite + Unpin,
{
    let mut request = "ws://autoscaler/".into_client_request()?;
    request.headers_mut().insert(&header::ACTIVATOR_NAME, activator.name.parse()?);
    let config = WebSocketConfig::default()
        .read_buffer_size(16 << 10)
        .max_frame_size(Some(MAX_FRAME))
        .max_message_size(Some(MAX_FRAME));
    Ok(client_async_with_config(request, io, Some(config)).await?.0)
}

async fn exchange<Io>(
    activator: &Activator,
    socket: WebSocketStream<Io>,
    stop: &CancellationToken,
) -> anyhow::Result<()>
where
    Io: AsyncRead + AsyncWrite + Unpin,
{
    let (mut up, down) = socket.split();
    tokio::select! {
        failed = report(activator, &mut up) => failed,
        failed = follow(activator, down) => failed,
        () = stop.cancelled() => {
            // A proper close tells the autoscaler that no request is in flight here any more.
            _ = timeout(HANDSHAKE_LIMIT, up.close()).await;
            Ok(())
        }
    }
}

async fn report(
    activator: &Activator,
    mut up: impl Sink<Message, Error = tungstenite::Error> + Unpin,
) -> anyhow::Result<()> {
    let mut next = Instant::now() + until_next_report();
    loop {
        let messages = tokio::select! {
            biased;
            () = sleep_until(next) => {
                next = Instant::now() + until_next_report();
                up.feed(Message::Ping(Default::default())).await?;
                activator.reports.take_periodic(&activator.name)
            }
            urgent = activator.reports.take_urgent() => urgent,
        };
        if !messages.is_empty() {
            up.feed(Message::binary(WireStatMessages { messages }.encode_to_vec())).await?;
        }
        up.flush().await?;
    }
}

async fn follow(
    activator: &Activator,
    mut down: impl Stream<Item = tungstenite::Result<Message>> + Unpin,
) -> anyhow::Result<()> {
    loop {
        match timeout(SILENCE_LIMIT, down.next())
            .await
            .context("it has gone silent")?
            .transpose()?
        {
            Some(Message::Binary(frame)) => {
                let routes = Routes::decode(frame)?;
                debug!("{} routes changed", routes.routes.len() + routes.removed.len());
                activator.table.write().apply(routes, &activator.reports);
                activator.starting.cancel();
            }
            None | Some(Message::Close(_)) => bail!("it has closed the link"),
            Some(_) => {}
        }
    }
}
