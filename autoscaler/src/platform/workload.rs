//! A platform that keeps a count of pods: what is seen of it, and what is asked of it.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::SystemTime,
};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Endpoints;

/// A Deployment or a StatefulSet, as it was last seen.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Workload {
    pub(crate) replicas: u32,
    /// Oldest first.
    pub(crate) pods: Vec<Pod>,
    /// Whether the count is ours to lower, and lowering it is safe.
    pub(crate) may_shrink: bool,
    pub(crate) path: Path,
    /// Its own port on the activators.
    pub(crate) port: Option<u16>,
    /// No autoscaler has managed it before.
    pub(crate) is_new: bool,
    /// Grows whenever `replicas` is someone else's choice.
    pub(crate) epoch: u32,
    /// Why its pods cannot be made, as by a quota.
    pub(crate) refusal: Option<String>,
    /// What is wrong with it, apart from its pods.
    pub(crate) problem: Option<String>,
}

/// Where the service's traffic is sent.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Path {
    #[default]
    Unknown,
    Activators,
    Direct,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pod {
    /// It changes when the pod is replaced under the same name.
    pub(crate) id: Arc<str>,
    pub(crate) endpoints: Option<Endpoints>,
    pub(crate) state: PodState,
    /// Its place in a StatefulSet, which loses its last pods first.
    pub(crate) ordinal: Option<u32>,
    /// Whether it carries the mark that makes it go first.
    pub(crate) is_marked: bool,
    pub(crate) trouble: Option<Trouble>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum PodState {
    Unready {
        since: SystemTime,
        /// Its sidecar's answer is enough: it is starting, and has no check that the sidecar lacks.
        may_be_tried: bool,
    },
    Ready,
    Stopping,
}

/// Why a pod is not starting.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Trouble {
    /// One word, fit for any caller to see.
    pub(crate) reason: String,
    pub(crate) detail: String,
    /// Whether waiting for it is pointless.
    pub(crate) is_failure: bool,
}

/// What a workload should become.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Plan {
    pub(crate) scale: Option<Scale>,
    /// Pods that get no new requests.
    pub(crate) withdrawn: BTreeSet<Arc<str>>,
    /// Those of them that should go first.
    pub(crate) marked: BTreeSet<Arc<str>>,
    /// Traffic may bypass the activators.
    pub(crate) is_direct: bool,
    /// Every linked activator has opened the service's port.
    pub(crate) is_port_open: bool,
    pub(crate) failed_start: Option<String>,
    /// The sidecars' load cannot be read.
    pub(crate) is_unheard: bool,
}

/// A change of count. It is void once the count is no longer `from`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Scale {
    pub(crate) from: u32,
    pub(crate) to: u32,
    pub(crate) cause: String,
}

/// The latest word from the control loop, which never waits for its reader.
#[derive(Default)]
pub(crate) struct Bulletin {
    news: Mutex<News>,
    has_news: Notify,
}

#[derive(Default)]
pub(crate) struct News {
    pub(crate) plans: HashMap<Arc<str>, Plan>,
    /// The activators whose links have broken, if that has changed.
    pub(crate) lost: Option<BTreeSet<String>>,
}

impl Bulletin {
    pub(crate) fn post(&self, write: impl FnOnce(&mut News)) {
        write(&mut self.news.lock());
        self.has_news.notify_one();
    }

    pub(crate) async fn next(&self) -> News {
        self.has_news.notified().await;
        std::mem::take(&mut self.news.lock())
    }
}
