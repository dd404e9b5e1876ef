//! The activator's end of the WebSocket to the autoscaler: reports go up, and routes come down.

mod discovery;
mod sources;

use std::{
    io,
    net::SocketAddr,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, bail};
use futures_util::{Sink, SinkExt, Stream, StreamExt};
use http::header::AUTHORIZATION;
use parking_lot::Mutex;
use prost::Message as _;
use tidegate_proto::{
    header,
    link::{MAX_FRAME, Routes, SILENCE_LIMIT, WireStatMessages, read_token, until_next_report},
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::broadcast,
    time::{Instant, sleep, sleep_until, timeout},
};
use tokio_tungstenite::{
    WebSocketStream, client_async_with_config,
    tungstenite::{self, Message, client::IntoClientRequest, protocol::WebSocketConfig},
};
use tokio_util::sync::CancellationToken;
use tracing::{debug, info, warn};

pub(crate) use self::discovery::to_every_address;
use self::sources::{LinkId, Sources};
use crate::Activator;

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(3);
/// Requests at zero wait for the link, so the pause between attempts stays short.
const PAUSES: (Duration, Duration) = (Duration::from_millis(20), Duration::from_millis(500));

/// Batches of reports that may wait for a slow autoscaler. One that is further behind reconnects.
const BACKLOG: usize = 1024;

/// What an activator says when it opens a link.
#[derive(Default)]
pub(crate) struct Introduction {
    pub(crate) name: String,
    pub(crate) peer_address: Option<SocketAddr>,
    pub(crate) token_file: Option<PathBuf>,
}

/// What an activator's links share.
pub(crate) struct Links {
    introduction: Introduction,
    opened: AtomicU64,
    sources: Mutex<Sources>,
    /// Reports can be taken only once, so the link that holds this takes them for all.
    collector: tokio::sync::Mutex<()>,
    batches: broadcast::Sender<Arc<Batch>>,
}

struct Batch {
    reports: WireStatMessages,
    is_periodic: bool,
    /// The link whose route versions the reports name.
    followed: Option<LinkId>,
}

impl Links {
    pub(crate) fn new(introduction: Introduction) -> Self {
        let (opened, sources, collector) = Default::default();
        Self { introduction, opened, sources, collector, batches: broadcast::Sender::new(BACKLOG) }
    }

    pub(crate) fn count(&self) -> usize {
        self.sources.lock().count()
    }
}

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
                let link = activator.links.opened.fetch_add(1, Relaxed);
                let outcome = exchange(activator, link, socket, &stop).await;
                change_routes(activator, |sources| sources.forget(link));
                let Err(error) = outcome else { return };
                // It is worth a warning only if it cannot be opened again.
                debug!("the link to the autoscaler has ended: {error:#}");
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
    let (fields, introduction) = (request.headers_mut(), &activator.links.introduction);
    fields.insert(&header::ACTIVATOR_NAME, introduction.name.parse()?);
    if let Some(address) = introduction.peer_address {
        fields.insert(&header::PEER_ADDRESS, address.to_string().parse()?);
    }
    if let Some(file) = &introduction.token_file {
        fields.insert(AUTHORIZATION, format!("Bearer {}", read_token(file)?).parse()?);
    }
    let config = WebSocketConfig::default()
        .read_buffer_size(16 << 10)
        .max_frame_size(Some(MAX_FRAME))
        .max_message_size(Some(MAX_FRAME));
    Ok(client_async_with_config(request, io, Some(config)).await?.0)
}

async fn exchange<Io>(
    activator: &Activator,
    link: LinkId,
    socket: WebSocketStream<Io>,
    stop: &CancellationToken,
) -> anyhow::Result<()>
where
    Io: AsyncRead + AsyncWrite + Unpin,
{
    let (mut up, down) = socket.split();
    tokio::select! {
        () = collect(activator) => Ok(()),
        failed = report(activator.links.batches.subscribe(), link, &mut up) => failed,
        failed = follow(activator, link, down) => failed,
        () = stop.cancelled() => {
            // A proper close tells the autoscaler that no request is in flight here any more.
            _ = timeout(HANDSHAKE_LIMIT, up.close()).await;
            Ok(())
        }
    }
}

async fn collect(activator: &Activator) {
    let Activator { links, reports, .. } = activator;
    let _collector = links.collector.lock().await;
    let mut next = Instant::now() + until_next_report();
    loop {
        let is_periodic = tokio::select! {
            biased;
            () = sleep_until(next) => true,
            () = reports.until_urgent() => false,
        };
        let sources = links.sources.lock();
        let (messages, backends) = match is_periodic {
            true => {
                next = Instant::now() + until_next_report();
                let backends = activator.table.read().take_backend_reports();
                (reports.take_periodic(&links.introduction.name), backends)
            }
            false => (reports.take_urgent(), Vec::new()),
        };
        let (reports, followed) = (WireStatMessages { messages, backends }, sources.followed);
        _ = links.batches.send(Arc::new(Batch { reports, is_periodic, followed }));
    }
}

async fn report(
    mut batches: broadcast::Receiver<Arc<Batch>>,
    link: LinkId,
    mut up: impl Sink<Message, Error = tungstenite::Error> + Unpin,
) -> anyhow::Result<()> {
    loop {
        let batch = batches.recv().await?;
        if batch.is_periodic {
            up.feed(Message::Ping(Default::default())).await?;
        }
        if batch.reports != WireStatMessages::default() {
            up.feed(Message::binary(batch.encode_for(link))).await?;
        }
        up.flush().await?;
    }
}

impl Batch {
    fn encode_for(&self, link: LinkId) -> Vec<u8> {
        if self.followed == Some(link) {
            return self.reports.encode_to_vec();
        }
        // The version of another autoscaler's route acknowledges nothing to this one.
        let mut reports = self.reports.clone();
        let usages = reports.messages.iter_mut().filter_map(|report| report.usage.as_mut());
        usages.for_each(|usage| usage.route_version = 0);
        reports.encode_to_vec()
    }
}

async fn follow(
    activator: &Activator,
    link: LinkId,
    mut down: impl Stream<Item = tungstenite::Result<Message>> + Unpin,
) -> anyhow::Result<()> {
    let mut earlier = Vec::new();
    loop {
        match timeout(SILENCE_LIMIT, down.next())
            .await
            .context("it has gone silent")?
            .transpose()?
        {
            Some(Message::Binary(frame)) => {
                // Decoding from a slice copies the pages, which would otherwise pin the whole frame.
                let mut update = Routes::decode(&*frame)?;
                earlier.append(&mut update.routes);
                if !update.continues {
                    update.routes = std::mem::take(&mut earlier);
                    change_routes(activator, |sources| sources.receive(link, update));
                }
            }
            None | Some(Message::Close(_)) => bail!("it has closed the link"),
            Some(_) => {}
        }
    }
}

fn change_routes(activator: &Activator, change: impl FnOnce(&mut Sources) -> Option<Routes>) {
    let mut sources = activator.links.sources.lock();
    if let Some(routes) = change(&mut sources) {
        debug!("{} routes changed", routes.routes.len() + routes.removed.len());
        let mut table = activator.table.write();
        if let Some(standing) = &routes.standing {
            table.peers.set(&activator.links.introduction.name, &standing.peers);
        }
        table.apply(routes, &activator.reports);
        activator.starting.cancel();
    } else if sources.followed.is_none() {
        // Nobody is left to say when a failed service may be tried again.
        activator.table.read().update_all(|replicas| replicas.failure = None);
    }
}
