//! The slots of one service, and the choice of a replica.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
};

use http::{HeaderValue, StatusCode};
use http_body_util::{BodyExt, Limited};
use tidegate_forward::{Error, Request, Response, Slots, Timeouts, Upstream, metrics::Timing};
use tidegate_proto::{
    header,
    link::{Balancing, ReplicaUsage, Route, Usage},
    probe,
};
use tokio::time::{Instant, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    courtesy::Courtesy,
    room::Room,
    shortcut::{Shortcut, Shortcuts},
};

/// A service's route, and what is in flight on it.
#[derive(Default)]
pub(crate) struct Replicas {
    /// Oldest first.
    members: Vec<Member>,
    /// The members that take requests.
    usable: Vec<Arc<Replica>>,
    next_in_turn: usize,
    pub(crate) in_flight: u32,
    pub(crate) limit: u32,
    balancing: Balancing,
    queue_depth: usize,
    pub(crate) failure: Option<Arc<str>>,
    /// The process is about to end, so no slot will come.
    pub(crate) is_closed: bool,
    version: u64,
    pub(crate) timeouts: Timeouts,
    pub(crate) courtesy: Option<Arc<Courtesy>>,
    /// Since when some replica has been usable.
    pub(crate) warm_since: Option<Instant>,
    /// When a request was held at zero, until a replica is usable.
    pub(crate) woken: Option<Instant>,
    pub(crate) cold_starts: Timing,
    room: Arc<Room>,
}

pub(crate) struct Replica {
    id: String,
    address: SocketAddr,
    sidecar: Upstream,
    shortcut: Option<Arc<dyn Shortcut>>,
    /// Changed only under the queue's lock.
    in_flight: AtomicU32,
}

struct Member {
    replica: Arc<Replica>,
    draining: bool,
    /// Runs for as long as the replica is not known to be reachable.
    prober: Option<Prober>,
}

pub(crate) type Prober = AbortOnDropHandle<()>;

impl Replicas {
    pub(crate) fn new(room: Arc<Room>) -> Self {
        Self { room, ..Self::default() }
    }

    /// Takes on a new route. `probe` is called for each replica that is new.
    pub(crate) fn apply(
        &mut self,
        route: &Route,
        shortcuts: &Shortcuts,
        probe: impl Fn(&Arc<Replica>) -> Prober,
    ) {
        let key = |member: &Member| (member.replica.id.clone(), member.replica.address);
        let mut known: HashMap<_, _> = self.members.drain(..).map(|it| (key(&it), it)).collect();
        for listed in &route.replicas {
            let Ok(address) = listed.address.parse::<SocketAddr>() else {
                tracing::warn!("skipping replica {:?} at {:?}", listed.id, listed.address);
                continue;
            };
            let member = known.remove(&(listed.id.clone(), address)).unwrap_or_else(|| {
                let (id, sidecar) = (listed.id.clone(), Upstream::sidecar(address));
                let (shortcut, in_flight) = (shortcuts.to(address), AtomicU32::new(0));
                let replica = Arc::new(Replica { id, address, sidecar, shortcut, in_flight });
                Member { prober: Some(probe(&replica)), replica, draining: false }
            });
            self.members.push(Member { draining: listed.draining, ..member });
        }
        self.limit = route.container_concurrency;
        self.balancing = match (route.balancing(), self.limit) {
            (Balancing::Auto, 0) => Balancing::Random,
            (Balancing::Auto, 1..=3) => Balancing::FirstAvailable,
            (Balancing::Auto, _) => Balancing::RoundRobin,
            (chosen, _) => chosen,
        };
        self.queue_depth = route.queue_depth as usize;
        self.failure = (!route.failure.is_empty()).then(|| route.failure.as_str().into());
        self.version = route.version;
        self.timeouts = route.timeouts.unwrap_or_default().into();
        self.courtesy = Courtesy::of(route).map(Arc::new);
        self.woken.take_if(|_| self.failure.is_some());
        self.list_usable();
    }

    /// Takes a replica out of rotation until the prober that `probe` starts has passed it.
    pub(crate) fn distrust(&mut self, replica: &Arc<Replica>, probe: impl FnOnce() -> Prober) {
        if let Some(member) = self.member(replica) {
            member.prober.get_or_insert_with(probe);
            self.list_usable();
        }
    }

    pub(crate) fn trust(&mut self, replica: &Arc<Replica>) {
        if let Some(member) = self.member(replica) {
            member.prober = None;
            self.list_usable();
        }
    }

    /// Whether no replica is running or on its way.
    pub(crate) fn is_at_zero(&self) -> bool {
        self.members.iter().all(|member| member.draining)
    }

    /// Whether the autoscaler is waiting for word on some replica.
    pub(crate) fn is_in_flux(&self) -> bool {
        self.usable.len() < self.members.len()
    }

    pub(crate) fn usage(&self, queued: usize) -> Usage {
        let replicas = self.members.iter().map(|Member { replica, prober, .. }| ReplicaUsage {
            id: replica.id.clone(),
            in_flight: replica.load(),
            unreachable: prober.is_some(),
        });
        Usage {
            route_version: self.version,
            queued: queued as u32,
            in_flight: self.in_flight,
            replicas: replicas.filter(|it| it.in_flight > 0 || it.unreachable).collect(),
        }
    }

    fn member(&mut self, replica: &Arc<Replica>) -> Option<&mut Member> {
        self.members.iter_mut().find(|member| Arc::ptr_eq(&member.replica, replica))
    }

    fn list_usable(&mut self) {
        let usable = self.members.iter().filter(|it| !it.draining && it.prober.is_none());
        self.usable = usable.map(|member| member.replica.clone()).collect();
        let is_warm = !self.usable.is_empty();
        self.warm_since = is_warm.then(|| self.warm_since.unwrap_or_else(Instant::now));
        if let Some(woken) = self.woken.take_if(|_| is_warm) {
            self.cold_starts.observe(woken.elapsed());
        }
    }

    /// Where the search for a free slot starts.
    fn first_choice(&self) -> usize {
        let count = self.usable.len();
        match self.balancing {
            Balancing::Random if count > 1 => {
                let one = rand::random_range(0..count);
                let other = (one + rand::random_range(1..count)) % count;
                std::cmp::min_by_key(one, other, |index| self.usable[*index].load())
            }
            Balancing::RoundRobin => self.next_in_turn,
            _ => 0,
        }
    }
}

impl Slots for Replicas {
    type Slot = Arc<Replica>;

    fn take(&mut self) -> Option<Arc<Replica>> {
        let (first, count) = (self.first_choice(), self.usable.len());
        let has_room = |index: &usize| self.limit == 0 || self.usable[*index].load() < self.limit;
        let index = (first..first + count).map(|index| index % count).find(has_room)?;
        self.next_in_turn = index + 1;
        self.in_flight += 1;
        self.usable[index].in_flight.fetch_add(1, Relaxed);
        Some(self.usable[index].clone())
    }

    fn put_back(&mut self, replica: &Arc<Replica>) {
        self.in_flight -= 1;
        replica.in_flight.fetch_sub(1, Relaxed);
    }

    fn depth(&self) -> usize {
        self.queue_depth.min(self.room.share())
    }

    fn refusal(&self) -> Option<Error> {
        if self.is_closed {
            return Some(Error::Unavailable("shutting down".into()));
        }
        self.failure.clone().filter(|_| self.usable.is_empty()).map(Error::Unavailable)
    }
}

impl Replica {
    /// A sidecar's word that another replica could do better comes back as an error too. With a
    /// reply comes whether it says that the app dropped the request.
    pub(crate) async fn send(
        &self,
        request: &mut Request,
        timeouts: &Timeouts,
    ) -> Result<(Response, bool), Error> {
        // A tunnel goes through the sidecar's port, so that the end of a drain closes it.
        if let Some(shortcut) = self.shortcut.as_ref().filter(|_| !request.is_upgrade()) {
            return Ok((shortcut.send(request, timeouts).await?, false));
        }
        let mark = HeaderValue::from_static(header::FROM_ACTIVATOR);
        request.headers_mut().insert(&header::PROXY_REQUEST, mark);
        let response = self.sidecar.send(request, timeouts, Instant::now()).await?;
        match Error::reported_in(&response) {
            None => Ok((response, false)),
            Some(Error::Unanswered(_)) => Ok((response, true)),
            Some(error) => Err(error),
        }
    }

    /// `None` if its sidecar does not answer.
    pub(crate) async fn is_ready(&self) -> Option<bool> {
        let request = probe::request(self.address, probe::ACTIVATOR_AGENT).ok()?;
        let request = request.map(|()| Default::default()).into();
        let answer = async {
            let reply =
                self.sidecar.send(&request, &Timeouts::default(), Instant::now()).await.ok()?;
            let status = reply.status();
            let body = Limited::new(reply.into_body(), 1024).collect().await.ok()?.to_bytes();
            Some(status == StatusCode::OK && body == probe::QUEUE)
        };
        timeout(probe::TIME_LIMIT, answer).await.ok()?
    }

    fn load(&self) -> u32 {
        self.in_flight.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use tidegate_proto::link;

    use super::*;

    fn idle_prober() -> Prober {
        AbortOnDropHandle::new(tokio::spawn(async {}))
    }

    fn route(limit: u32, balancing: Balancing, ids: &str) -> Route {
        let replica = |id: char| link::Replica {
            id: id.to_ascii_lowercase().into(),
            address: "127.0.0.1:1".into(),
            draining: id.is_uppercase(),
        };
        let (replicas, balancing) = (ids.chars().map(replica).collect(), balancing.into());
        Route { container_concurrency: limit, balancing, replicas, ..Route::default() }
    }

    fn probed(route: &Route) -> Replicas {
        let mut replicas = Replicas::default();
        replicas.apply(route, &Shortcuts::default(), |_| idle_prober());
        assert!(replicas.take().is_none(), "an unprobed replica was used");
        let all: Vec<_> = replicas.members.iter().map(|member| member.replica.clone()).collect();
        all.iter().for_each(|replica| replicas.trust(replica));
        replicas
    }

    fn picks(replicas: &mut Replicas, count: usize) -> String {
        (0..count).map(|_| replicas.take().map_or("-".into(), |it| it.id.clone())).collect()
    }

    #[tokio::test]
    async fn balancing_follows_the_limit_unless_it_is_set() {
        for (limit, balancing, expected) in [
            (3, Balancing::Auto, "aaabbb---"),
            (4, Balancing::Auto, "abababab-"),
            (2, Balancing::RoundRobin, "abab-----"),
            (4, Balancing::FirstAvailable, "aaaabbbb-"),
        ] {
            assert_eq!(picks(&mut probed(&route(limit, balancing, "ab")), 9), expected);
        }
    }

    #[tokio::test]
    async fn random_takes_the_less_loaded_and_finds_the_last_free_slot() {
        let unlimited = picks(&mut probed(&route(0, Balancing::Auto, "ab")), 100);
        assert!(unlimited.as_bytes().chunks(2).all(|pair| pair[0] != pair[1]), "{unlimited}");
        let limited = picks(&mut probed(&route(1, Balancing::Random, "abcdefgh")), 9);
        assert_eq!(limited.find('-'), Some(8));
    }

    #[tokio::test]
    async fn a_draining_or_distrusted_replica_keeps_its_count_and_gets_nothing() {
        let mut replicas = probed(&route(2, Balancing::RoundRobin, "abc"));
        let (_, b) = (replicas.take(), replicas.take().unwrap());
        replicas.apply(
            &route(2, Balancing::RoundRobin, "Abc"),
            &Shortcuts::default(),
            |_| unreachable!(),
        );
        replicas.distrust(&b, idle_prober);
        assert_eq!(picks(&mut replicas, 3), "cc-");
        let usage = replicas.usage(0).replicas;
        let usage: Vec<_> =
            usage.iter().map(|it| (&*it.id, it.in_flight, it.unreachable)).collect();
        assert_eq!(usage, [("a", 1, false), ("b", 1, true), ("c", 2, false)]);
    }
}
