//! Where replicas run.

#[cfg(any(test, feature = "bench"))]
pub(crate) mod memory;
pub(crate) mod process;
pub(crate) mod remote;
pub(crate) mod workload;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use tidegate_policy::Settings;
use tokio::sync::watch;

use crate::config::Program;

/// Starts replicas. Each then reports its own [`Progress`], and ends with [`Progress::Gone`].
pub(crate) trait Platform: Send {
    fn launch(&mut self, order: Order);
}

/// One replica to start.
pub(crate) struct Order {
    pub(crate) service: Arc<str>,
    pub(crate) id: Arc<str>,
    pub(crate) program: Arc<Program>,
    pub(crate) limits: watch::Receiver<Limits>,
    /// Brings the time between SIGTERM and SIGKILL when the replica is to stop.
    pub(crate) stop: tokio::sync::oneshot::Receiver<Duration>,
}

/// What a sidecar enforces. 0 is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Limits {
    /// The `container-concurrency` setting.
    pub concurrency: u32,
    /// The `max-replica-concurrency` setting.
    pub max_in_flight: u32,
}

#[derive(Clone, Debug)]
pub(crate) enum Progress {
    /// It has its addresses, and may be probed.
    Placed(Endpoints),
    Ready,
    /// It has ended by itself. It is not gone until it has been told to stop.
    Failed(Failure),
    Gone,
}

/// The ports of a replica's sidecar.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Endpoints {
    pub(crate) traffic: SocketAddr,
    pub(crate) stats: SocketAddr,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Failure {
    /// Fit for any caller to see.
    pub(crate) reason: String,
    /// For the operator only, since it may quote the app's output or a path.
    pub(crate) detail: Option<String>,
}

impl Limits {
    pub(crate) fn of(settings: &Settings) -> Self {
        Self {
            concurrency: settings.container_concurrency,
            max_in_flight: settings.max_replica_concurrency(),
        }
    }
}
