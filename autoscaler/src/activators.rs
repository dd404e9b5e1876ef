//! The activators that follow our routes, and those that may still be following old ones.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    time::Duration,
};

use bytes::Bytes;
use prost::Message;
use tidegate_proto::link::{MAX_FRAME, Peer, Routes};
use tokio::{sync::mpsc, time::Instant};
use tracing::{error, info, warn};

/// An activator whose link broke is taken for dead after this long, if another is linked.
const LOST_LIMIT: Duration = Duration::from_mins(5);

/// An update that is larger goes in several frames. Pages can make it so.
const PART_SIZE: usize = MAX_FRAME / 8;

pub(crate) type LinkId = u64;

#[derive(Default)]
pub(crate) struct Activators {
    linked: BTreeMap<LinkId, Link>,
    lost: BTreeMap<String, Instant>,
    /// When a lost or stalled activator last came back.
    recovered: Option<Instant>,
    /// Those that the platform calls ready, and since when, until they first link.
    awaited: BTreeMap<String, Instant>,
    ready: BTreeSet<String>,
}

/// The activators that a platform knows of.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Roll {
    pub(crate) ready: BTreeSet<String>,
    /// Whether they are ready or not.
    pub(crate) all: BTreeSet<String>,
}

struct Link {
    /// Its address is empty if it takes no requests from other activators.
    peer: Peer,
    /// `None` once it has fallen too far behind. It then reconnects, and gets every route anew.
    routes: Option<mpsc::Sender<Bytes>>,
    is_stalled: bool,
}

impl Activators {
    pub(crate) fn link(&mut self, id: LinkId, peer: Peer, routes: mpsc::Sender<Bytes>) {
        if self.lost.remove(&peer.name).is_some() {
            info!("activator {} is back", peer.name);
            self.recovered = Some(Instant::now());
        }
        if self.awaited.remove(&peer.name).is_some() {
            self.recovered = Some(Instant::now());
        }
        self.linked.insert(id, Link { peer, routes: Some(routes), is_stalled: false });
    }

    /// Callers may be stuck at a stalled activator, and their load is then missing at the others.
    pub(crate) fn set_stalled(&mut self, id: LinkId, is_stalled: bool) {
        let Some(link) = self.linked.get_mut(&id) else { return };
        link.is_stalled = is_stalled;
        if is_stalled {
            warn!("activator {} has missed a report; no service shrinks for now", link.peer.name);
        } else {
            self.recovered = Some(Instant::now());
        }
    }

    /// A ready activator may be serving though it has not linked, and one that is gone is not.
    pub(crate) fn call_roll(&mut self, roll: Roll) {
        let new = roll.ready.difference(&self.ready);
        let unlinked = new.filter(|name| self.linked.values().all(|it| it.peer.name != **name));
        self.awaited.extend(unlinked.map(|name| (name.clone(), Instant::now())));
        let missing = self.lost.len() + self.awaited.len();
        self.lost.retain(|name, _| roll.all.contains(name));
        self.awaited.retain(|name, _| roll.ready.contains(name));
        if self.lost.len() + self.awaited.len() < missing {
            self.recovered = Some(Instant::now());
        }
        self.ready = roll.ready;
    }

    /// An activator that has not said goodbye may be serving still.
    pub(crate) fn unlink(&mut self, id: LinkId, said_goodbye: bool) {
        let Some(Link { peer: Peer { name, .. }, .. }) = self.linked.remove(&id) else { return };
        if !said_goodbye && self.linked.values().all(|other| other.peer.name != name) {
            warn!("lost the link to activator {name}; no service shrinks for now");
            self.lost.insert(name, Instant::now());
        }
    }

    pub(crate) fn forget_long_lost(&mut self) {
        if !self.linked.is_empty() {
            self.lost.retain(|_, since| since.elapsed() < LOST_LIMIT);
            self.awaited.retain(|_, since| since.elapsed() < LOST_LIMIT);
        }
    }

    /// Sends `routes` over the links that `is_chosen`.
    pub(crate) fn send(&mut self, routes: &Routes, is_chosen: impl Fn(LinkId) -> bool) {
        for frame in frames(routes) {
            for (_, link) in self.linked.iter_mut().filter(|(id, _)| is_chosen(**id)) {
                link.routes.take_if(|sender| sender.try_send(frame.clone()).is_err());
            }
        }
    }

    pub(crate) fn peers(&self) -> Vec<Peer> {
        let peers = self.linked.values().map(|link| &link.peer).filter(|it| !it.address.is_empty());
        // One that has just reconnected may still have its old link too.
        let by_name: BTreeMap<_, _> = peers.map(|peer| (&peer.name, peer)).collect();
        by_name.into_values().cloned().collect()
    }

    /// Those whose links have broken.
    pub(crate) fn lost(&self) -> BTreeSet<String> {
        self.lost.keys().cloned().collect()
    }

    pub(crate) fn links(&self) -> impl Iterator<Item = LinkId> {
        self.linked.keys().copied()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.linked.is_empty()
    }

    pub(crate) fn has_lost_one(&self) -> bool {
        !self.lost.is_empty() || !self.awaited.is_empty()
    }

    /// Whether some load of the latest `window` went unreported.
    pub(crate) fn missed_reports(&self, window: Duration) -> bool {
        self.has_lost_one()
            || self.linked.values().any(|link| link.is_stalled)
            || self.recovered.is_some_and(|at| at.elapsed() < window)
    }
}

fn frames(update: &Routes) -> Vec<Bytes> {
    let encode = |part: &Routes| Bytes::from(part.encode_to_vec());
    if update.encoded_len() <= PART_SIZE {
        return vec![encode(update)];
    }
    let (mut last, mut frames, mut size) = (update.clone(), Vec::new(), 0);
    for route in mem::take(&mut last.routes) {
        size += route.encoded_len();
        last.routes.push(route);
        if size > PART_SIZE {
            let routes = mem::take(&mut last.routes);
            frames.push(encode(&Routes { routes, continues: true, ..Routes::default() }));
            size = 0;
        }
    }
    if frames.push_mut(encode(&last)).len() > MAX_FRAME {
        error!("no activator can link, since the splits take more than {} MiB", MAX_FRAME >> 20);
    }
    frames
}
