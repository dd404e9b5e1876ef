//! Replicas as child processes, each behind a sidecar unless it is a worker.

mod group;
mod keeper;
mod logs;
mod ports;
mod sidecar;
mod worker;

use std::{
    future::pending, io, net::SocketAddr, pin::pin, process::Stdio, sync::Arc, time::Duration,
};

use futures_util::FutureExt;
use http::StatusCode;
use tidegate_proto::probe;
use tokio::{
    process::Command,
    sync::mpsc,
    task::JoinSet,
    time::{Instant, sleep, timeout},
};
use tracing::warn;

pub use self::sidecar::{SidecarOrder, Sidecars};
use self::{group::Group, keeper::Keeper, logs::Logs, ports::Port};
use super::{Endpoints, Failure, Order, Platform, Progress};
use crate::{client::Client, config::Program, control::Event};

/// A start this slow may be an app that listens on some other port.
const SLOW_START: Duration = Duration::from_secs(10);

pub(crate) struct Processes {
    shared: Arc<Shared>,
    /// Dropping these kills the replicas.
    replicas: JoinSet<()>,
}

struct Shared {
    sidecars: Sidecars,
    keeper: Arc<Keeper>,
    client: Client,
    events: mpsc::Sender<Event>,
}

/// A running app and its sidecar.
struct Running {
    app: Group,
    logs: Logs,
    sidecar: futures_util::future::Fuse<sidecar::Running>,
    endpoints: Endpoints,
    /// The app's, and the sidecar's two.
    ports: [Port; 3],
}

impl Processes {
    pub(crate) fn new(sidecars: Sidecars, client: Client, events: mpsc::Sender<Event>) -> Self {
        let shared = Shared { sidecars, keeper: Arc::default(), client, events };
        Self { shared: Arc::new(shared), replicas: JoinSet::new() }
    }
}

impl Platform for Processes {
    fn launch(&mut self, order: Order) {
        while self.replicas.try_join_next().is_some() {}
        match order.program.is_worker {
            true => self.replicas.spawn(worker::live(self.shared.clone(), order)),
            false => self.replicas.spawn(live(self.shared.clone(), order)),
        };
    }
}

/// The whole life of one replica.
async fn live(shared: Arc<Shared>, mut order: Order) {
    let (service, id) = (order.service.clone(), order.id.clone());
    let report = async |progress| shared.report(&service, &id, progress).await;
    match Running::start(&shared, &order) {
        Err(error) => {
            report(Progress::Failed(unstarted(&error))).await;
            _ = order.stop.await;
        }
        Ok(mut running) => {
            report(Progress::Placed(running.endpoints)).await;
            let (traffic, port) = (running.endpoints.traffic, running.ports[0].address().port());
            let announce = async {
                let mut ready = pin!(until_ready(&shared.client, traffic));
                if timeout(SLOW_START, &mut ready).await.is_err() {
                    warn!("{id} is not ready after {SLOW_START:?}; its $PORT is {port}");
                    ready.await;
                }
                report(Progress::Ready).await;
                pending().await
            };
            let watch = async {
                let failure = tokio::select! {
                    failure = running.failure() => failure,
                    never = announce => never,
                };
                report(Progress::Failed(failure)).await;
                // The sidecar stays, to tell activators which requests they can send elsewhere.
                _ = (&mut running.sidecar).await;
                pending().await
            };
            let grace = tokio::select! {
                grace = &mut order.stop => grace.unwrap_or_default(),
                never = watch => never,
            };
            running.stop(grace).await;
        }
    }
    report(Progress::Gone).await;
}

impl Shared {
    async fn report(&self, service: &Arc<str>, id: &Arc<str>, progress: Progress) {
        _ = self.events.send(Event::Replica(service.clone(), id.clone(), progress)).await;
    }
}

impl Running {
    fn start(shared: &Shared, order: &Order) -> io::Result<Self> {
        let ports = [Port::claim()?, Port::claim()?, Port::claim()?];
        let [app, traffic, stats] = ports.each_ref().map(Port::address);
        let sidecar = shared.sidecars.start(
            SidecarOrder {
                name: order.id.to_string(),
                app,
                traffic,
                stats,
                readiness_path: order.program.readiness_path.clone(),
                limits: order.limits.clone(),
            },
            &shared.keeper,
            &shared.client,
        )?;
        let mut app = Group::spawn(command(&order.program, Some(app.port()))?, &shared.keeper)?;
        let logs = Logs::relay(&order.id, &mut app.leader);
        let endpoints = Endpoints { traffic, stats };
        Ok(Self { app, logs, sidecar: sidecar.fuse(), endpoints, ports })
    }

    async fn failure(&mut self) -> Failure {
        tokio::select! {
            ending = self.app.ending() => {
                Failure { reason: format!("the app {ending}"), detail: self.logs.last_words().await }
            }
            error = &mut self.sidecar => {
                Failure { reason: "the sidecar failed".into(), detail: Some(error.to_string()) }
            }
        }
    }

    async fn stop(self, grace: Duration) {
        // Requests that outlasted the drain end here, and do not hold up the app's own shutdown.
        drop(self.sidecar);
        self.app.stop(grace).await;
        self.logs.finish().await;
    }
}

fn unstarted(error: &io::Error) -> Failure {
    Failure { reason: "the app could not be started".into(), detail: Some(error.to_string()) }
}

fn command(program: &Program, port: Option<u16>) -> io::Result<Command> {
    let port = port.map(|port| port.to_string());
    let fill =
        |text: &String| port.as_ref().map_or(text.clone(), |port| text.replace("{port}", port));
    let mut command = Command::new(program.locate().map_err(io::Error::other)?);
    command
        .args(program.command.iter().skip(1).map(fill))
        .envs(program.env.iter().map(|(name, value)| (name, fill(value))))
        .envs(port.iter().map(|port| ("PORT", port)))
        .current_dir(&program.folder)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    Ok(command)
}

/// The sidecar holds each probe open, so this polls only while the sidecar itself is starting.
async fn until_ready(client: &Client, sidecar: SocketAddr) {
    let started = Instant::now();
    loop {
        let request = probe::request(sidecar, probe::AUTOSCALER_AGENT);
        let reply = client.fetch(request, probe::TIME_LIMIT).await;
        if reply.is_ok_and(|reply| reply.status() == StatusCode::OK && reply.body() == probe::QUEUE)
        {
            return;
        }
        sleep(probe::pause(started.elapsed())).await;
    }
}
