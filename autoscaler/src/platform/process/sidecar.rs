//! The two ways to run a replica's sidecar.

use std::{
    io,
    net::SocketAddr,
    path::{Path, PathBuf},
    process::Stdio,
    sync::Arc,
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use http::Request;
use tokio::{process::Command, sync::watch, time::sleep};

use super::{group::Group, keeper::Keeper, logs::Logs, ports::Port};
use crate::{client::Client, platform::Limits};

/// A sidecar that serves until it is dropped, and ends only if it fails.
pub(super) type Running = BoxFuture<'static, io::Error>;

type Start = Box<dyn Fn(SidecarOrder) -> io::Result<Running> + Send + Sync>;

/// Starts a sidecar for each replica.
pub struct Sidecars(Kind);

enum Kind {
    Embedded(Start),
    Program(PathBuf, Vec<String>),
}

/// One sidecar to start.
#[derive(Debug)]
#[non_exhaustive]
pub struct SidecarOrder {
    /// The replica's name.
    pub name: String,
    /// Where the app will listen.
    pub app: SocketAddr,
    /// Where the sidecar must take requests.
    pub traffic: SocketAddr,
    /// Where the sidecar must serve its load.
    pub stats: SocketAddr,
    /// The `readiness-path` setting.
    pub readiness_path: Option<String>,
    /// Its limits, as they change.
    pub limits: watch::Receiver<Limits>,
}

impl Sidecars {
    /// Each is a future in this process, which serves until it is dropped.
    pub fn embedded<Serving>(
        start: impl Fn(SidecarOrder) -> io::Result<Serving> + Send + Sync + 'static,
    ) -> Self
    where
        Serving: Future<Output = ()> + Send + 'static,
    {
        let ended = |()| io::Error::other("it has stopped");
        Self(Kind::Embedded(Box::new(move |order| Ok(start(order)?.map(ended).boxed()))))
    }

    /// Each is a process of the `queue-proxy` program at `path`, with these `flags` too.
    pub fn program(path: PathBuf, flags: Vec<String>) -> Self {
        Self(Kind::Program(path, flags))
    }

    pub(super) fn start(
        &self,
        order: SidecarOrder,
        keeper: &Arc<Keeper>,
        client: &Client,
    ) -> io::Result<Running> {
        let (path, flags) = match &self.0 {
            Kind::Embedded(start) => return start(order),
            Kind::Program(path, flags) => (path, flags),
        };
        let (admin, client) = (Port::claim()?, client.clone());
        let mut group = Group::spawn(command(path, flags, &order, admin.address()), keeper)?;
        let logs = Logs::relay(&order.name, &mut group.leader);
        let running = async move {
            let _held = (&admin, logs);
            tokio::select! {
                ending = group.ending() => io::Error::other(format!("queue-proxy {ending}")),
                never = follow(order.limits, admin.address(), client) => never,
            }
        };
        Ok(running.boxed())
    }
}

fn command(path: &Path, flags: &[String], order: &SidecarOrder, admin: SocketAddr) -> Command {
    let mut command = Command::new(path);
    command.args([
        format!("--name={}", order.name),
        format!("--upstream={}", order.app),
        format!("--listen={}", order.traffic),
        format!("--stats={}", order.stats),
        format!("--admin={admin}"),
        format!("--concurrency={}", order.limits.borrow().concurrency),
        format!("--max-in-flight={}", order.limits.borrow().max_in_flight),
    ]);
    command.args(order.readiness_path.iter().map(|path| format!("--readiness-path={path}")));
    // The timers are the activator's, where they can change while replicas run.
    command.args(["--queue-timeout=0", "--response-start-timeout=0", "--idle-timeout=0"]);
    command.arg("--log-level=warn").args(flags).stderr(Stdio::piped());
    command
}

/// Tells a sidecar of each change to its limits.
async fn follow(
    mut limits: watch::Receiver<Limits>,
    admin: SocketAddr,
    client: Client,
) -> io::Error {
    while limits.changed().await.is_ok() {
        let Limits { concurrency, max_in_flight } = *limits.borrow();
        for (name, limit) in [("concurrency", concurrency), ("max-in-flight", max_in_flight)] {
            let request = Request::put(format!("http://{admin}/{name}/{limit}")).body(());
            let reply = client.fetch(request, Duration::from_secs(3)).await;
            if !reply.is_ok_and(|reply| reply.status().is_success()) {
                sleep(Duration::from_millis(100)).await;
                limits.mark_changed();
            }
        }
    }
    std::future::pending().await
}
