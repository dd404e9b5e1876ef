//! Replicas that we start one by one: which to start, which to withdraw, and which version they run.

mod replica;
#[cfg(test)]
mod tests;
mod version;

use std::{cmp::Reverse, sync::Arc, time::Duration};

use tidegate_policy::Settings;

use tokio::{
    sync::{oneshot, watch},
    time::Instant,
};
use tracing::{info, warn};

use self::{
    replica::{Replica, State},
    version::Version,
};
use super::{Census, Goal, Routed};
use crate::{
    config::Program,
    platform::{Failure, Limits, Order, Platform, Progress},
    scrape::{Round, Target},
};

/// Replicas of one service that start at once. It bounds the damage of an absurd `min-scale`.
const START_LIMIT: u32 = 100;
/// How much longer than twice the old version a new one may take before the old one steps in.
const NEW_VERSION_SLACK: Duration = Duration::from_secs(5);
/// A new version's first [`Replica::trial`].
const TRIAL: Duration = Duration::from_secs(2);
/// A replica that lasts this long proves its version. It is below the shortest `window`.
const PROBATION: Duration = Duration::from_secs(5);
/// This many short lives in a row are failed starts, and no longer crashes to wait out.
const SHORT_LIVES: u32 = 3;

pub(crate) struct Launched {
    service: Arc<str>,
    /// Oldest first.
    replicas: Vec<Replica>,
    current: Version,
    /// The last version that worked, kept until the current one is proven.
    fallback: Option<Version>,
    limits: watch::Sender<Limits>,
    launched: u64,
    /// The latest failure, until the current version has all the replicas that it should.
    error: Option<String>,
}

impl Launched {
    pub(crate) fn new(service: Arc<str>, program: Arc<Program>) -> Self {
        Self {
            service,
            replicas: Vec::new(),
            current: Version::new(program),
            fallback: None,
            limits: watch::Sender::default(),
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
        let is_first = self.fallback.is_none() && restored.is_none() && self.has_live();
        let next = restored.unwrap_or_else(|| Version::new(program.clone()));
        let previous = std::mem::replace(&mut self.current, next);
        let has_worked = previous.start_time.is_some() && previous.short_lives == 0;
        if has_worked || is_first {
            self.fallback = Some(previous);
        }
        self.error = None;
    }

    pub(crate) fn on_progress(&mut self, id: &str, progress: Progress, next_route: u64) {
        let Some(index) = self.replicas.iter().position(|it| &*it.id == id) else { return };
        let replica = &mut self.replicas[index];
        match progress {
            Progress::Placed(endpoints) => replica.endpoints = Some(endpoints),
            Progress::Ready => replica.passed = Some(Instant::now()),
            Progress::Failed(failure) => self.fail(index, failure, next_route),
            Progress::Gone => {
                info!("{id} has stopped");
                self.replicas.remove(index);
            }
        }
    }

    pub(crate) fn reconcile(&mut self, goal: &Goal<'_>, platform: &mut dyn Platform) {
        let limits = Limits::of(goal.settings);
        self.limits.send_if_modified(|current| std::mem::replace(current, limits) != limits);
        for index in 0..self.replicas.len() {
            self.promote(index);
            if let Some(reason) = self.replicas[index].overdue(goal) {
                self.fail(index, Failure { reason, detail: None }, goal.next_route);
            }
        }
        let ready = self.count(|it| self.is_current(it) && it.state == State::Ready);
        self.scale_old(goal.desired.saturating_sub(ready), goal, platform);
        self.scale_current(ready, goal, platform);
        self.forget_the_past(ready >= goal.desired.max(1));
        self.replicas.iter_mut().for_each(|replica| replica.stop_if_drained(goal));
    }

    pub(crate) fn census(&self) -> Census {
        let starting = self.count(|replica| replica.state == State::Starting);
        let ready = self.count(|replica| replica.state == State::Ready);
        Census { starting, ready, stopping: self.replicas.len() as u32 - starting - ready }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.replicas.is_empty()
    }

    /// Whether the current version's first start is under way.
    pub(crate) fn is_trying_a_version(&self) -> bool {
        self.current.start_time.is_none()
            && self.current.start_failure.is_none()
            && self.replicas.iter().any(|replica| self.is_current(replica) && replica.is_live())
    }

    pub(crate) fn error(&self) -> Option<&str> {
        self.error.as_deref()
    }

    pub(crate) fn failure(&self) -> Option<&str> {
        let can_fall_back = self.fallback.as_ref().is_some_and(|it| it.obstacle().is_none());
        self.current.obstacle().filter(|_| !can_fall_back && !self.has_live())
    }

    pub(crate) fn routed(&self) -> impl Iterator<Item = Routed<'_>> {
        self.replicas.iter().filter_map(|it| Some((&*it.id, it.route_entry()?, !it.is_live())))
    }

    pub(crate) fn scrape_round(&self, settings: &Settings) -> Option<Round> {
        let ready = self.replicas.iter().filter(|replica| replica.state == State::Ready);
        let target = |it: &Replica| {
            Some(Target {
                address: it.endpoints?.stats,
                is_settled: it.has_lasted(settings.window()),
            })
        };
        let round = || Round { targets: ready.filter_map(target).collect(), is_survey: false };
        (!settings.always_uses_activator()).then(round)
    }

    /// Old versions make up the `shortfall` of the current one.
    fn scale_old(&mut self, shortfall: u32, goal: &Goal<'_>, platform: &mut dyn Platform) {
        let current = self.current.program.clone();
        self.shrink(shortfall, goal, |replica| replica.program != current);
        if let Some(fallback) = self.fallback.as_ref().filter(|it| self.calls_for(it)) {
            let missing = shortfall.saturating_sub(self.count_old());
            self.grow(&fallback.program.clone(), missing, None, platform);
        }
    }

    /// While old replicas serve, new ones come a quarter at a time, and the first are on trial.
    fn scale_current(&mut self, ready: u32, goal: &Goal<'_>, platform: &mut dyn Platform) {
        let (current, has_old) = (self.current.program.clone(), self.count_old() > 0);
        self.shrink(goal.desired, goal, |replica| replica.program == current);
        let wanted = match has_old {
            true => goal.desired.min(ready + goal.desired.div_ceil(4)),
            false => goal.desired,
        };
        let trial = match self.current {
            Version { short_lives: 1.., .. } => Some(PROBATION),
            Version { start_time: None, .. } => Some(TRIAL),
            _ => None,
        };
        let live = self.count(|replica| self.is_current(replica) && replica.is_live());
        self.grow(&current, wanted.saturating_sub(live), trial.filter(|_| has_old), platform);
    }

    /// From zero the new version goes first, so that no request meets the old one needlessly.
    fn calls_for(&self, fallback: &Version) -> bool {
        let patience = fallback.start_time.unwrap_or_default() * 2 + NEW_VERSION_SLACK;
        let is_slow = |it: &Replica| it.is_live() && it.launched.elapsed() > patience;
        let is_unstarted = self.current.start_time.is_none();
        self.current.start_failure.is_some()
            || (is_unstarted && (self.count_old() > 0 || self.replicas.iter().any(is_slow)))
    }

    fn forget_the_past(&mut self, is_complete: bool) {
        let is_proof =
            |it: &Replica| self.is_current(it) && it.is_serving() && it.has_lasted(PROBATION);
        let newest = self.replicas.iter().rfind(|replica| replica.is_live());
        if newest.is_some_and(is_proof) && self.count_old() == 0 {
            (self.fallback, self.current.short_lives) = (None, 0);
        }
        if is_complete && self.current.short_lives == 0 {
            self.error = None;
        }
    }

    fn grow(
        &mut self,
        program: &Arc<Program>,
        mut missing: u32,
        trial: Option<Duration>,
        platform: &mut dyn Platform,
    ) {
        for replica in self.replicas.iter_mut().filter(|replica| replica.program == *program) {
            if missing > 0 && replica.can_be_taken_back() {
                (replica.state, missing) = (State::Ready, missing - 1);
            }
        }
        let starting = self.count(|it| it.program == *program && it.state == State::Starting);
        let at_once = match self.version_mut(program) {
            Some(version) if version.is_backing_off() => 0,
            Some(Version { start_failure: Some(_), .. }) => 1,
            _ => START_LIMIT,
        };
        for _ in 0..missing.min(at_once.saturating_sub(starting)) {
            self.launched += 1;
            let id: Arc<str> = format!("{}-{}", self.service, self.launched).into();
            let (stop, on_stop) = oneshot::channel();
            platform.launch(Order {
                service: self.service.clone(),
                id: id.clone(),
                program: program.clone(),
                limits: self.limits.subscribe(),
                stop: on_stop,
            });
            self.replicas.push_mut(Replica::new(id, program.clone(), stop)).trial = trial;
        }
    }

    /// Withdraws all but `keep` of the chosen live replicas: the idlest first, of those the
    /// unready, and then the newest, which first-available balancing uses least.
    fn shrink(&mut self, keep: u32, goal: &Goal<'_>, is_chosen: impl Fn(&Replica) -> bool) {
        let is_chosen = |replica: &Replica| replica.is_live() && is_chosen(replica);
        let surplus = self.count(is_chosen).saturating_sub(keep) as usize;
        if surplus == 0 {
            return;
        }
        let mut chosen: Vec<_> =
            self.replicas.iter_mut().filter(|it| is_chosen(it)).enumerate().collect();
        chosen.sort_by_cached_key(|(age, it)| {
            (goal.load.in_flight_on(&it.id), it.is_serving(), Reverse(*age))
        });
        chosen.into_iter().take(surplus).for_each(|(_, replica)| replica.withdraw(goal.next_route));
    }

    /// Makes a replica ready if it has passed its probe and any trial.
    fn promote(&mut self, index: usize) {
        let replica = &mut self.replicas[index];
        if replica.state == State::Starting
            && let Some(passed) = replica.passed
            && replica.has_lasted(replica.trial.unwrap_or_default())
        {
            (replica.state, replica.trial) = (State::Ready, None);
            let (program, start_time) = (replica.program.clone(), passed - replica.launched);
            info!("{} is ready, after a start of {start_time:.0?}", replica.id);
            if let Some(version) = self.version_mut(&program) {
                (version.start_time, version.start_failure) = (Some(start_time), None);
            }
        }
    }

    fn fail(&mut self, index: usize, Failure { mut reason, detail }: Failure, next_route: u64) {
        self.promote(index);
        let is_replaceable = self.fallback.is_some() && self.is_current(&self.replicas[index]);
        let replica = &mut self.replicas[index];
        replica.has_failed = true;
        if !replica.is_live() {
            return;
        }
        let (id, program) = (replica.id.clone(), replica.program.clone());
        let (was_ready, was_short) = (
            replica.state == State::Ready,
            replica.passed.is_some() && !replica.has_lasted(PROBATION),
        );
        replica.withdraw(next_route);
        if let Some(version) = self.version_mut(&program) {
            version.short_lives += u32::from(was_short && !version.is_backing_off());
            let is_crash =
                was_ready && !(was_short && (is_replaceable || version.short_lives >= SHORT_LIVES));
            if !is_crash {
                reason = format!("a replica failed to start: {reason}");
            }
            version.back_off(is_crash);
            version.start_failure = (!is_crash).then(|| reason.clone());
        }
        reason.extend(detail.map(|detail| format!(": {detail}")));
        warn!("{id}: {reason}");
        self.error = Some(reason);
    }

    fn version_mut(&mut self, program: &Arc<Program>) -> Option<&mut Version> {
        let mut versions = [&mut self.current].into_iter().chain(&mut self.fallback);
        versions.find(|version| version.program == *program)
    }

    fn is_current(&self, replica: &Replica) -> bool {
        replica.program == self.current.program
    }

    fn has_live(&self) -> bool {
        self.replicas.iter().any(Replica::is_live)
    }

    fn count_old(&self) -> u32 {
        self.count(|replica| !self.is_current(replica) && replica.is_live())
    }

    fn count(&self, is_counted: impl Fn(&Replica) -> bool) -> u32 {
        self.replicas.iter().filter(|replica| is_counted(replica)).count() as u32
    }
}
