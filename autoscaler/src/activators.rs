//! The activators that follow our routes, and those that may still be following old ones.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use prost::Message;
use tidegate_proto::link::Routes;
use tokio::{sync::mpsc, time::Instant};
use tracing::{info, warn};

/// An activator whose link broke is taken for dead after this long, if another is linked.
const LOST_LIMIT: Duration = Duration::from_mins(5);

pub(crate) type LinkId = u64;

#[derive(Default)]
pub(crate) struct Activators {
    linked: BTreeMap<LinkId, Link>,
    lost: BTreeMap<String, Instant>,
    /// When a lost activator last came back.
    recovered: Option<Instant>,
}

struct Link {
    name: String,
    /// `None` once it has fallen too far behind. It then reconnects, and gets every route anew.
    routes: Option<mpsc::Sender<Bytes>>,
}

impl Activators {
    pub(crate) fn link(
        &mut self,
        id: LinkId,
        name: String,
        sender: mpsc::Sender<Bytes>,
        all: &Routes,
    ) {
        if self.lost.remove(&name).is_some() {
            info!("activator {name} is back");
            self.recovered = Some(Instant::now());
        }
        let routes = sender.try_send(all.encode_to_vec().into()).ok().map(|()| sender);
        self.linked.insert(id, Link { name, routes });
    }

    /// An activator that has not said goodbye may be serving still.
    pub(crate) fn unlink(&mut self, id: LinkId, said_goodbye: bool) {
        let Some(Link { name, .. }) = self.linked.remove(&id) else { return };
        if !said_goodbye && self.linked.values().all(|other| other.name != name) {
            warn!("lost the link to activator {name}; no service shrinks for now");
            self.lost.insert(name, Instant::now());
        }
    }

    pub(crate) fn forget_long_lost(&mut self) {
        if !self.linked.is_empty() {
            self.lost.retain(|_, since| since.elapsed() < LOST_LIMIT);
        }
    }

    pub(crate) fn broadcast(&mut self, routes: &Routes) {
        let frame = Bytes::from(routes.encode_to_vec());
        for link in self.linked.values_mut() {
            link.routes.take_if(|sender| sender.try_send(frame.clone()).is_err());
        }
    }

    pub(crate) fn links(&self) -> impl Iterator<Item = LinkId> {
        self.linked.keys().copied()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.linked.is_empty()
    }

    pub(crate) fn has_lost_one(&self) -> bool {
        !self.lost.is_empty()
    }

    /// Whether some load of the latest `window` went unreported.
    pub(crate) fn missed_reports(&self, window: Duration) -> bool {
        self.has_lost_one() || self.recovered.is_some_and(|at| at.elapsed() < window)
    }
}
