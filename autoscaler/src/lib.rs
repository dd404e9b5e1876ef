//! Collects load, decides on replica counts, runs the replicas and tells activators where they are.

mod activators;
mod admin;
#[cfg(feature = "bench")]
#[doc(hidden)]
pub mod bench;
mod client;
mod config;
mod control;
mod flags;
mod fleet;
mod kubernetes;
mod link;
mod listen;
mod load;
mod platform;
mod program;
mod scrape;
mod service;

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use tidegate_policy::Second;
use tidegate_proto::{
    link::{REPORT_PERIOD, until_next_report},
    status::Status,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    signal::unix::{Signal, SignalKind, signal},
    sync::{mpsc, oneshot},
    task::JoinSet,
    time::{Instant, MissedTickBehavior, interval_at},
};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use self::{
    client::Client,
    config::Watcher,
    control::{Control, Event},
    platform::{process::Processes, workload::Bulletin},
};
pub use self::{
    config::{Address, Config, ConfigError},
    flags::Flags,
    kubernetes::{Injected, SIDECAR_IMAGE, inject},
    listen::bind,
    platform::process::{SidecarOrder, Sidecars},
    program::run,
};

/// Events that may wait. Their senders then wait in turn.
const EVENT_BACKLOG: usize = 1024;
/// How long after the activators' reports a second is closed.
const REPORT_LAG: Duration = Duration::from_millis(100);

/// Scales the services of one [`Config`], as processes on this machine.
pub struct Autoscaler {
    config: Config,
    sidecars: Sidecars,
    admin: TcpListener,
    hangup: Option<Signal>,
    handle: Handle,
    events: mpsc::Receiver<Event>,
    bulletin: Arc<Bulletin>,
}

/// Reaches a running [`Autoscaler`].
#[derive(Clone)]
pub struct Handle(mpsc::Sender<Event>);

impl Autoscaler {
    /// Opens the admin port. Nothing starts before [`run`](Self::run).
    pub fn new(config: Config, sidecars: Sidecars) -> anyhow::Result<Self> {
        let admin = config.admin.bind(bind)?;
        let hangup = config.watcher.as_ref().map(|_| signal(SignalKind::hangup())).transpose()?;
        let (sender, events) = mpsc::channel(EVENT_BACKLOG);
        Ok(Self {
            config,
            sidecars,
            admin,
            hangup,
            handle: Handle(sender),
            events,
            bulletin: Arc::default(),
        })
    }

    /// The address of the admin API.
    pub fn admin_address(&self) -> io::Result<SocketAddr> {
        self.admin.local_addr()
    }

    /// A handle for links and for the status.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Runs until `stop`, and then drains and stops every replica. Dropping the future kills them.
    pub async fn run(self, stop: CancellationToken) {
        let Self { config, sidecars, admin, hangup, handle, mut events, bulletin } = self;
        config.warnings.iter().for_each(|warning| warn!("{warning}"));
        let (client, mut tasks) = (Client::new(), JoinSet::new());
        let platform = Processes::new(sidecars, client.clone(), handle.0.clone());
        let mut control = Control::new(config.services, Box::new(platform), bulletin);
        tasks.spawn(futures_util::FutureExt::map(admin::serve(admin, handle.clone()), drop));
        if let Some((watcher, hangup)) = config.watcher.zip(hangup) {
            let addresses = [config.listen.socket(), config.admin.socket()];
            tasks.spawn(reload(watcher, hangup, addresses, handle.clone()));
        }

        let first_tick = Instant::now() + until_next_report() + REPORT_LAG;
        let mut ticks = interval_at(first_tick, REPORT_PERIOD);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let (mut batch, mut is_stopping) = (Vec::new(), false);
        while !control.has_stopped() {
            tokio::select! {
                biased;
                () = stop.cancelled(), if !is_stopping => {
                    is_stopping = true;
                    control.begin_stop();
                }
                at = ticks.tick() => {
                    while tasks.try_join_next().is_some() {}
                    let second = (at - first_tick).as_secs_f64().round() as Second + 1;
                    control.tick(second, |name, round| {
                        let (client, events) = (client.clone(), handle.0.clone());
                        tasks.spawn(async move {
                            let scraped = scrape::scrape(&client, round).await;
                            _ = events.send(Event::Scraped(name, scraped)).await;
                        });
                    });
                }
                _ = events.recv_many(&mut batch, EVENT_BACKLOG) => {
                    batch.drain(..).for_each(|event| control.handle(event));
                    control.settle();
                }
            }
        }
    }
}

impl Handle {
    /// Serves an activator's link over `stream`, until it ends.
    pub async fn link(self, stream: impl AsyncRead + AsyncWrite + Unpin) {
        link::serve(stream, None, self.0).await;
    }

    /// The state of every service. `None` once the autoscaler has stopped.
    pub async fn status(&self) -> Option<Status> {
        let (reply, status) = oneshot::channel();
        self.0.send(Event::Status(reply)).await.ok()?;
        status.await.ok()
    }
}

async fn reload(mut watcher: Watcher, mut hangup: Signal, bound: [SocketAddr; 2], handle: Handle) {
    loop {
        let mut reloaded = watcher.reload(&mut hangup).await;
        if let Ok(config) = &mut reloaded
            && [config.listen.socket(), config.admin.socket()] != bound
        {
            config.warnings.push("a change to `listen` or `admin` needs a restart".into());
        }
        _ = handle.0.send(Event::Reloaded(reloaded.map(Box::new))).await;
    }
}
