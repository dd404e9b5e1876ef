//! A service's replicas: which to start, which to withdraw, and when one may be signalled.

#[cfg(test)]
mod tests;
mod version;

use std::{cmp::Reverse, sync::Arc, time::Duration};

use tidegate_policy::Settings;
use tidegate_proto::link;
use tokio::{
    sync::{oneshot, watch},
    time::Instant,
};
use tracing::{info, warn};

use self::version::Version;
use crate::{
    config::Program,
    load::Load,
    platform::{Endpoints, Failure, Order, Platform, Progress},
    scrape::Target,
};

/// A live process whose port has been closed for this long is replaced.
const UNREACHABLE_LIMIT: Duration = Duration::from_secs(30);
/// Replicas of one service that start at once. It bounds the damage of an absurd `min-scale`.
const START_LIMIT: u32 = 100;
/// How much longer than twice the old version a new one may take before the old one steps in.
const NEW_VERSION_SLACK: Duration = Duration::from_secs(5);

pub(crate) struct Fleet {
    service: Arc<str>,
    /// Oldest first.
    replicas: Vec<Replica>,
    current: Version,
    /// The last version that worked, kept until the current one has replaced it.
    fallback: Option<Version>,
    concurrency: watch::Sender<u32>,
    launched: u64,
    /// The latest failure, until a replica of the current version is ready.
    pub(crate) error: Option<String>,
}

/// What [`Fleet::reconcile`] goes by.
pub(crate) struct Goal<'a> {
    pub(crate) desired: u32,
    pub(crate) settings: &'a Settings,
    pub(crate) load: &'a Load,
    /// The version of the next route, which will announce whatever is withdrawn now.
    pub(crate) next_route: u64,
    /// The oldest route that an activator may be following.
    pub(crate) followed_route: u64,
}

struct Replica {
    id: Arc<str>,
    program: Arc<Program>,
    state: State,
    launched: Instant,
    endpoints: Option<Endpoints>,
    unreachable_since: Option<Instant>,
    stop: Option<oneshot::Sender<Duration>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Starting,
    Ready,
    /// Out of the route, as of `route`. One that `is_sound` can be taken back.
    Draining {
        since: Instant,
        route: u64,
        is_sound: bool,
    },
    Stopping,
}

/// How many replicas are in each state.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Census {
    pub(crate) starting: u32,
    pub(crate) ready: u32,
    pub(crate) stopping: u32,
}

impl Fleet {
    pub(crate) fn new(service: Arc<str>, program: Arc<Program>) -> Self {
        Self {
            service,
            replicas: Vec::new(),
            current: Version::new(program),
            fallback: None,
            concurrency: watch::Sender::new(0),
            launched: 0,
            error: None,
        }
    }

    /// Starts a rollover, if `program` differs from the current one.
    pub(crate) fn set_program(&mut self, program: &Arc<Program>) {
        if self.current.program == *program {
            return;
        }
        info!("{}: rolling over to a new version", self.service);
        let restored = self.fallback.take_if(|fallback| fallback.program == *program);
        let next = restored.unwrap_or_else(|| Version::new(program.clone()));
        let previous = std::mem::replace(&mut self.current, next);
        if previous.start_time.is_some() {
            self.fallback = Some(previous);
        }
        self.error = None;
    }

    pub(crate) fn on_progress(&mut self, id: &str, progress: Progress, next_route: u64) {
        let Some(index) = self.replicas.iter().position(|replica| &*replica.id == id) else {
            return;
        };
        let replica = &mut self.replicas[index];
        match progress {
            Progress::Placed(endpoints) => replica.endpoints = Some(endpoints),
            Progress::Ready if replica.state == State::Starting => {
                replica.state = State::Ready;
                let (program, start_time) = (replica.program.clone(), replica.launched.elapsed());
                info!("{id} is ready after {start_time:.0?}");
                if let Some(version) = self.version_mut(&program) {
                    (version.start_time, version.start_failure) = (Some(start_time), None);
                }
                self.error.take_if(|_| program == self.current.program);
            }
            Progress::Ready => {}
            Progress::Failed(failure) => self.fail(index, failure, next_route),
            Progress::Gone => {
                info!("{id} has stopped");
                self.replicas.remove(index);
            }
        }
    }

    /// Takes every step toward `goal` that is possible now.
    pub(crate) fn reconcile(&mut self, goal: &Goal<'_>, platform: &mut dyn Platform) {
        let limit = goal.settings.container_concurrency;
        self.concurrency.send_if_modified(|current| std::mem::replace(current, limit) != limit);
        self.fail_overdue(goal);

        let current = self.current.program.clone();
        let is_old = |replica: &Replica| replica.program != current;
        let ready = self.count(|replica| !is_old(replica) && replica.state == State::Ready);
        let shortfall = goal.desired.saturating_sub(ready);
        self.shrink(shortfall, goal, is_old);
        let fallback = self.fallback.as_ref().map(|fallback| fallback.program.clone());
        if let Some(fallback) = fallback.filter(|_| self.needs_fallback()) {
            let missing = shortfall.saturating_sub(self.count(|it| is_old(it) && it.is_live()));
            self.grow(&fallback, missing, platform);
        }

        // While old replicas serve, the new ones come a quarter at a time.
        let has_old = self.count(|replica| is_old(replica) && replica.is_live()) > 0;
        let surge = if has_old { goal.desired.div_ceil(4) } else { u32::MAX };
        self.shrink(goal.desired, goal, |replica| !is_old(replica));
        let live = self.count(|replica| !is_old(replica) && replica.is_live());
        let wanted = goal.desired.min(ready.saturating_add(surge));
        self.grow(&current, wanted.saturating_sub(live), platform);
        self.fallback.take_if(|_| !has_old && ready > 0);

        self.stop_drained(goal);
    }

    pub(crate) fn census(&self) -> Census {
        let starting = self.count(|replica| replica.state == State::Starting);
        let ready = self.count(|replica| replica.state == State::Ready);
        Census { starting, ready, stopping: self.replicas.len() as u32 - starting - ready }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.replicas.is_empty()
    }

    /// Why no replica is on its way, if none is.
    pub(crate) fn failure(&self) -> Option<&str> {
        let is_stuck = self.current.is_backing_off() && !self.replicas.iter().any(Replica::is_live);
        self.current.start_failure.as_deref().filter(|_| is_stuck)
    }

    /// The replicas that activators should know, as `(id, endpoints, is draining)`.
    pub(crate) fn routed(&self) -> impl Iterator<Item = (&str, Endpoints, bool)> {
        let listed = self.replicas.iter().filter(|replica| replica.state != State::Stopping);
        listed.filter_map(|replica| Some((&*replica.id, replica.endpoints?, !replica.is_live())))
    }

    pub(crate) fn route(&self) -> Vec<link::Replica> {
        let replica = |(id, endpoints, draining): (&str, Endpoints, bool)| link::Replica {
            id: id.to_owned(),
            address: endpoints.traffic.to_string(),
            draining,
        };
        self.routed().map(replica).collect()
    }

    pub(crate) fn scrape_targets(&self, window: Duration) -> Vec<Target> {
        let ready = self.replicas.iter().filter(|replica| replica.state == State::Ready);
        let target = |replica: &Replica| {
            let is_settled = replica.launched.elapsed() >= window;
            Some(Target { address: replica.endpoints?.stats, is_settled })
        };
        ready.filter_map(target).collect()
    }

    /// From zero the new version goes first, so that no request meets the old one needlessly.
    fn needs_fallback(&self) -> bool {
        let usual = self.fallback.as_ref().and_then(|fallback| fallback.start_time);
        let patience = usual.unwrap_or_default() * 2 + NEW_VERSION_SLACK;
        let calls_for_it = |replica: &Replica| match replica.program == self.current.program {
            true => replica.state == State::Starting && replica.launched.elapsed() > patience,
            false => replica.is_live(),
        };
        self.current.start_failure.is_some()
            || (self.current.start_time.is_none() && self.replicas.iter().any(calls_for_it))
    }

    fn grow(&mut self, program: &Arc<Program>, mut missing: u32, platform: &mut dyn Platform) {
        for replica in self.replicas.iter_mut().filter(|replica| replica.program == *program) {
            if missing > 0 && matches!(replica.state, State::Draining { is_sound: true, .. }) {
                (replica.state, missing) = (State::Ready, missing - 1);
            }
        }
        let starting = self.count(|it| it.program == *program && it.state == State::Starting);
        match self.version_mut(program) {
            Some(version) if version.is_backing_off() => return,
            // One attempt at a time, until a start works again.
            Some(Version { start_failure: Some(_), .. }) => {
                missing = missing.min((starting == 0).into());
            }
            _ => {}
        }
        for _ in 0..missing.min(START_LIMIT.saturating_sub(starting)) {
            self.launched += 1;
            let id: Arc<str> = format!("{}-{}", self.service, self.launched).into();
            let (stop, on_stop) = oneshot::channel();
            platform.launch(Order {
                service: self.service.clone(),
                id: id.clone(),
                program: program.clone(),
                concurrency: self.concurrency.subscribe(),
                stop: on_stop,
            });
            self.replicas.push(Replica {
                id,
                program: program.clone(),
                state: State::Starting,
                launched: Instant::now(),
                endpoints: None,
                unreachable_since: None,
                stop: Some(stop),
            });
        }
    }

    /// Withdraws all but `keep` of the chosen live replicas: unready ones first, then the idlest,
    /// then the newest, which first-available balancing uses least.
    fn shrink(&mut self, keep: u32, goal: &Goal<'_>, is_chosen: impl Fn(&Replica) -> bool) {
        let is_chosen = |replica: &Replica| replica.is_live() && is_chosen(replica);
        let surplus = self.count(is_chosen).saturating_sub(keep) as usize;
        if surplus == 0 {
            return;
        }
        let mut chosen: Vec<_> =
            self.replicas.iter_mut().filter(|it| is_chosen(it)).enumerate().collect();
        chosen.sort_by_cached_key(|(age, replica)| {
            let is_serving = replica.state == State::Ready && replica.unreachable_since.is_none();
            (goal.load.in_flight_on(&replica.id), is_serving, Reverse(*age))
        });
        for (_, replica) in chosen.into_iter().take(surplus) {
            replica.withdraw(goal.next_route, replica.state == State::Ready);
        }
    }

    fn fail_overdue(&mut self, goal: &Goal<'_>) {
        for index in 0..self.replicas.len() {
            let replica = &mut self.replicas[index];
            let is_unreachable =
                replica.state == State::Ready && goal.load.is_unreachable(&replica.id);
            replica.unreachable_since =
                is_unreachable.then(|| replica.unreachable_since.unwrap_or_else(Instant::now));
            let deadline = goal.settings.progress_deadline;
            let reason = if replica.state == State::Starting
                && replica.launched.elapsed() >= deadline
            {
                format!("the app missed its `progress-deadline` of {deadline:?}")
            } else if replica.unreachable_since.is_some_and(|at| at.elapsed() >= UNREACHABLE_LIMIT)
            {
                format!("the app has taken no connections for {UNREACHABLE_LIMIT:?}")
            } else {
                continue;
            };
            self.fail(index, Failure { reason, detail: None }, goal.next_route);
        }
    }

    fn fail(&mut self, index: usize, Failure { reason, detail }: Failure, next_route: u64) {
        let replica = &mut self.replicas[index];
        let (id, program, state) = (replica.id.clone(), replica.program.clone(), replica.state);
        match &mut replica.state {
            State::Starting | State::Ready => replica.withdraw(next_route, false),
            State::Draining { is_sound, .. } => return *is_sound = false,
            State::Stopping => return,
        }
        let was_ready = state == State::Ready;
        let reason =
            if was_ready { reason } else { format!("a replica failed to start: {reason}") };
        let error = detail.map_or_else(|| reason.clone(), |detail| format!("{reason}: {detail}"));
        warn!("{id}: {error}");
        self.error = Some(error);
        if let Some(version) = self.version_mut(&program) {
            version.back_off(was_ready);
            version.start_failure = (!was_ready).then_some(reason);
        }
    }

    /// A replica is signalled once every activator has let go of it.
    fn stop_drained(&mut self, goal: &Goal<'_>) {
        for replica in &mut self.replicas {
            let State::Draining { since, route, .. } = replica.state else { continue };
            let is_free = goal.followed_route >= route && goal.load.in_flight_on(&replica.id) == 0;
            if !is_free && replica.endpoints.is_some() {
                if since.elapsed() < goal.settings.drain_timeout {
                    continue;
                }
                warn!("{} has not drained within `drain-timeout`", replica.id);
            }
            replica.state = State::Stopping;
            replica.stop.take().map(|stop| stop.send(goal.settings.termination_grace_period));
        }
    }

    fn version_mut(&mut self, program: &Arc<Program>) -> Option<&mut Version> {
        let versions = [&mut self.current].into_iter().chain(&mut self.fallback);
        versions.into_iter().find(|version| version.program == *program)
    }

    fn count(&self, is_counted: impl Fn(&Replica) -> bool) -> u32 {
        self.replicas.iter().filter(|replica| is_counted(replica)).count() as u32
    }
}

impl Replica {
    fn is_live(&self) -> bool {
        matches!(self.state, State::Starting | State::Ready)
    }

    fn withdraw(&mut self, route: u64, is_sound: bool) {
        self.state = State::Draining { since: Instant::now(), route, is_sound };
    }
}
