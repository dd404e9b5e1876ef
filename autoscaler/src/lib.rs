//! Collects load, decides on replica counts, runs the replicas and tells activators where they are.

mod activators;
mod admin;
#[cfg(feature = "bench")]
#[doc(hidden)]
pub mod bench;
mod client;
mod clock;
mod config;
mod connector;
mod control;
mod flags;
mod fleet;
mod history;
mod kubernetes;
mod link;
mod listen;
mod load;
mod platform;
mod program;
mod recent;
mod scrape;
mod service;
mod signal;
mod splits;
mod state;
mod token;

use std::{io, net::SocketAddr, path::PathBuf, sync::Arc};

use anyhow::Context;
use tidegate_forward::metrics::Page;
use tidegate_proto::status::Status;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    signal::unix::{Signal, SignalKind, signal},
    sync::{mpsc, oneshot},
    task::JoinSet,
};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use self::{
    client::Client,
    clock::Clock,
    config::Watcher,
    control::{Control, Event},
    listen::bind,
    platform::{process::Processes, workload::Bulletin},
    state::Memory,
};
pub use self::{
    config::{Address, Config, ConfigError, Probed},
    flags::Flags,
    kubernetes::{Injected, SIDECAR_IMAGE, inject},
    platform::{
        Limits,
        process::{SidecarOrder, Sidecars},
    },
    program::run,
};

/// Events that may wait. Their senders then wait in turn.
const EVENT_BACKLOG: usize = 1024;

/// Scales the services of one [`Config`], as processes on this machine.
pub struct Autoscaler {
    config: Config,
    sidecars: Sidecars,
    admin: TcpListener,
    hangup: Option<Signal>,
    handle: Handle,
    events: mpsc::Receiver<Event>,
    bulletin: Arc<Bulletin>,
    memory: Memory,
    more_metrics: Option<admin::MoreMetrics>,
}

/// Reaches a running [`Autoscaler`].
#[derive(Clone)]
pub struct Handle(mpsc::Sender<Event>);

impl Autoscaler {
    /// Opens the admin port and the state. Nothing starts before [`run`](Self::run).
    pub fn new(config: Config, sidecars: Sidecars) -> anyhow::Result<Self> {
        let admin = config.admin.bind(bind)?;
        let hangup = config.watcher.as_ref().map(|_| signal(SignalKind::hangup())).transpose()?;
        let (sender, events) = mpsc::channel(EVENT_BACKLOG);
        Ok(Self {
            memory: Memory::open(config.state_dir.as_deref())?,
            config,
            sidecars,
            admin,
            hangup,
            handle: Handle(sender),
            events,
            bulletin: Arc::default(),
            more_metrics: None,
        })
    }

    /// Has each scrape of the admin port take the metrics of another part of the process too.
    pub fn with_metrics(self, describe: impl Fn(&mut Page) + Send + Sync + 'static) -> Self {
        Self { more_metrics: Some(Arc::new(describe)), ..self }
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
        let Self {
            mut config,
            sidecars,
            admin,
            hangup,
            handle,
            mut events,
            bulletin,
            memory,
            more_metrics,
        } = self;
        config.warnings.iter().for_each(|warning| warn!("{warning}"));
        let (client, mut tasks) = (Client::new(), JoinSet::new());
        let platform = Processes::new(sidecars, client.clone(), handle.0.clone());
        let (mut clock, fixed) = (Clock::new(memory.saved_at()), Fixed::of(&config));
        if let Some((watcher, hangup)) = config.watcher.take().zip(hangup) {
            tasks.spawn(reload(watcher, hangup, fixed, handle.clone()));
        }
        let mut control = Control::new(config, Box::new(platform), bulletin, memory, clock.start());
        tasks.spawn(admin::serve(admin, handle.clone(), more_metrics));

        let (mut batch, mut is_stopping) = (Vec::new(), false);
        while !control.has_stopped() {
            tokio::select! {
                biased;
                () = stop.cancelled(), if !is_stopping => {
                    is_stopping = true;
                    control.begin_stop();
                }
                time = clock.tick() => {
                    while tasks.try_join_next().is_some() {}
                    control.tick(time, |name, round| {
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
        control.close().await;
    }
}

impl Handle {
    /// Serves an activator's link over `stream`, until it ends.
    pub async fn link(self, stream: impl AsyncRead + AsyncWrite + Unpin) {
        link::serve(stream, None, self.0).await;
    }

    /// The state of every service. `None` once the autoscaler has stopped.
    pub async fn status(&self) -> Option<Status> {
        self.ask(Event::Status).await
    }

    /// Opens the port of `--metrics`, if there is one.
    fn serve_metrics(&self, address: Option<SocketAddr>) -> anyhow::Result<()> {
        if let Some(listener) = address.map(bind).transpose().context("--metrics")? {
            tokio::spawn(admin::serve_metrics(listener, self.clone()));
        }
        Ok(())
    }

    async fn ask<T>(&self, question: impl FnOnce(oneshot::Sender<T>) -> Event) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.0.send(question(reply)).await.ok()?;
        answer.await.ok()
    }
}

/// What a reload cannot change.
#[derive(PartialEq)]
struct Fixed([SocketAddr; 2], Option<PathBuf>);

impl Fixed {
    fn of(config: &Config) -> Self {
        Self([config.listen.socket(), config.admin.socket()], config.state_dir.clone())
    }
}

async fn reload(mut watcher: Watcher, mut hangup: Signal, fixed: Fixed, handle: Handle) {
    loop {
        let mut reloaded = watcher.reload(&mut hangup).await;
        if let Ok(config) = &mut reloaded
            && Fixed::of(config) != fixed
        {
            config
                .warnings
                .push("a change to `listen`, `admin` or `state-dir` needs a restart".into());
        }
        _ = handle.0.send(Event::Reloaded(reloaded.map(Box::new))).await;
    }
}
