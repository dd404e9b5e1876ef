//! One replica, as its fleet knows it.

use std::{sync::Arc, time::Duration};

use tokio::{sync::oneshot, time::Instant};
use tracing::warn;

use super::Goal;
use crate::{config::Program, platform::Endpoints};

/// A live process whose port has been closed for this long is replaced.
const UNREACHABLE_LIMIT: Duration = Duration::from_secs(30);
/// How long the sidecar of a failed app stays for an activator that does not answer.
const WAKE: Duration = Duration::from_secs(5);

pub(super) struct Replica {
    pub(super) id: Arc<str>,
    pub(super) program: Arc<Program>,
    pub(super) state: State,
    pub(super) launched: Instant,
    pub(super) endpoints: Option<Endpoints>,
    /// When it passed its probe.
    pub(super) passed: Option<Instant>,
    /// How long it must outlive its probe before it gets requests. Some servers open their port
    /// before they load the app, and exit if that fails.
    pub(super) trial: Option<Duration>,
    pub(super) has_failed: bool,
    unreachable_since: Option<Instant>,
    stop: Option<oneshot::Sender<Duration>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum State {
    Starting,
    Ready,
    /// Out of the route, as of version `route`.
    Draining {
        since: Instant,
        route: u64,
    },
    Stopping,
}

impl Replica {
    pub(super) fn new(
        id: Arc<str>,
        program: Arc<Program>,
        stop: oneshot::Sender<Duration>,
    ) -> Self {
        Self {
            id,
            program,
            state: State::Starting,
            launched: Instant::now(),
            endpoints: None,
            passed: None,
            trial: None,
            has_failed: false,
            unreachable_since: None,
            stop: Some(stop),
        }
    }

    pub(super) fn is_live(&self) -> bool {
        matches!(self.state, State::Starting | State::Ready)
    }

    pub(super) fn is_serving(&self) -> bool {
        self.state == State::Ready && self.unreachable_since.is_none()
    }

    pub(super) fn has_lasted(&self, time: Duration) -> bool {
        self.passed.is_some_and(|at| at.elapsed() >= time)
    }

    pub(super) fn can_be_taken_back(&self) -> bool {
        matches!(self.state, State::Draining { .. })
            && self.passed.is_some()
            && self.route_entry().is_some()
            && !self.has_failed
    }

    /// Where activators should find it, if they should know of it.
    pub(super) fn route_entry(&self) -> Option<Endpoints> {
        self.endpoints.filter(|_| self.trial.is_none() && self.state != State::Stopping)
    }

    pub(super) fn withdraw(&mut self, route: u64) {
        self.state = State::Draining { since: Instant::now(), route };
    }

    /// Why it should be given up, if it should.
    pub(super) fn overdue(&mut self, goal: &Goal<'_>) -> Option<String> {
        if self.state == State::Ready && goal.load.is_unreachable(&self.id) {
            let since = self.unreachable_since.get_or_insert_with(Instant::now);
            let reason = || format!("the app has taken no connections for {UNREACHABLE_LIMIT:?}");
            return (since.elapsed() >= UNREACHABLE_LIMIT).then(reason);
        }
        self.unreachable_since = None;
        let deadline = goal.settings.progress_deadline;
        let is_late =
            self.is_live() && self.passed.is_none() && self.launched.elapsed() >= deadline;
        is_late.then(|| format!("the app missed its `progress-deadline` of {deadline:?}"))
    }

    /// Signals a withdrawn replica once every activator has let go of it.
    pub(super) fn stop_if_drained(&mut self, goal: &Goal<'_>) {
        let State::Draining { since, route } = self.state else { return };
        let is_acknowledged =
            goal.followed_route >= route || (self.has_failed && since.elapsed() >= WAKE);
        let is_free = is_acknowledged && goal.load.in_flight_on(&self.id) == 0;
        if !is_free && self.route_entry().is_some() {
            if since.elapsed() < goal.settings.drain_timeout {
                return;
            }
            warn!("{} has not drained within `drain-timeout`", self.id);
        }
        self.state = State::Stopping;
        if let Some(stop) = self.stop.take() {
            _ = stop.send(goal.settings.termination_grace_period);
        }
    }
}
