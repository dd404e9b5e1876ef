//! A workload's pods: which to route to, which to give up, and when traffic may go to them directly.

#[cfg(test)]
mod tests;

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
    mem,
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

use tidegate_policy::Settings;
use tokio::time::Instant;

use super::{Census, Goal, Routed};
use crate::{
    platform::workload::{Path, Plan, Pod, PodState, Scale, Workload},
    scrape::{Round, Scraped, Target},
};

/// Failed scrapes in a row that the previous reading no longer makes up for.
const UNHEARD_LIMIT: u32 = 3;
/// How long a workload may have a count and no pod, before that is reported.
const CREATION_LIMIT: Duration = Duration::from_mins(1);
/// Kubernetes tries again within seconds, so a webhook's hiccup must not fail held requests.
const REFUSAL_PATIENCE: Duration = Duration::from_secs(15);
/// Kubernetes watches pods apart from their count. If it saw the count fall before it saw a mark, it
/// would remove a pod of its own choosing.
const MARK_LAG: Duration = Duration::from_millis(1500);

pub(crate) struct Pods {
    workload: Arc<Workload>,
    /// Since when each pod has been seen ready.
    ready_since: HashMap<Arc<str>, Instant>,
    marked_since: HashMap<Arc<str>, Instant>,
    withdrawn: BTreeMap<Arc<str>, Withdrawal>,
    behind_activators_since: Option<Instant>,
    podless_since: Option<Instant>,
    /// The port, and the version of the route that announced it.
    announced: (Option<u16>, u64),
    survey: Survey,
    failed_scrapes: u32,
    /// When traffic last went to pods whose load could not be read.
    missed_load: Option<Instant>,
    progress_deadline: Duration,
    failure: Option<String>,
    plan: Plan,
    is_plan_new: bool,
}

#[derive(Clone, Copy)]
struct Withdrawal {
    since: Instant,
    route: u64,
}

/// Before a pod is given up, each one is asked for the requests that no activator knows of.
enum Survey {
    Needless,
    Wanted,
    Done(HashMap<SocketAddr, f64>),
}

impl Pods {
    pub(crate) fn new(workload: Arc<Workload>) -> Self {
        let mut pods = Self {
            workload: Arc::default(),
            ready_since: HashMap::new(),
            marked_since: HashMap::new(),
            withdrawn: BTreeMap::new(),
            behind_activators_since: None,
            podless_since: None,
            announced: (None, 0),
            survey: Survey::Needless,
            failed_scrapes: 0,
            missed_load: None,
            progress_deadline: Duration::MAX,
            failure: None,
            plan: Plan::default(),
            is_plan_new: true,
        };
        pods.observe(workload);
        pods
    }

    pub(crate) fn observe(&mut self, workload: Arc<Workload>) {
        let now = Instant::now();
        let track = |known: &HashMap<_, _>, is_it: fn(&&Pod) -> bool| {
            let entry = |pod: &Pod| (pod.id.clone(), *known.get(&pod.id).unwrap_or(&now));
            workload.pods.iter().filter(is_it).map(entry).collect()
        };
        self.ready_since = track(&self.ready_since, |pod| pod.state == PodState::Ready);
        self.marked_since = track(&self.marked_since, |pod| pod.is_marked);
        let since = self.behind_activators_since.unwrap_or(now);
        self.behind_activators_since = (workload.path == Path::Activators).then_some(since);
        let is_podless = workload.replicas > 0 && workload.pods.is_empty();
        self.podless_since = is_podless.then(|| self.podless_since.unwrap_or(now));
        self.workload = workload;
    }

    pub(crate) fn on_scraped(&mut self, scraped: Scraped) {
        self.failed_scrapes =
            if scraped.total.is_some() { 0 } else { self.failed_scrapes.saturating_add(1) };
        if self.failed_scrapes >= UNHEARD_LIMIT && self.workload.path == Path::Direct {
            self.missed_load = Some(Instant::now());
        }
        if let (Some(direct), Survey::Wanted | Survey::Done(_)) = (scraped.direct, &self.survey) {
            self.survey = Survey::Done(direct);
        }
    }

    pub(crate) fn reconcile(&mut self, goal: &Goal<'_>) {
        self.progress_deadline = goal.settings.progress_deadline;
        if self.announced.0 != self.workload.port {
            self.announced = (self.workload.port, goal.next_route);
        }
        if self.ready_since.is_empty() {
            self.failed_scrapes = 0;
        }
        let workload = self.workload.clone();
        let keeps_last = workload.replicas > 0 && !self.is_behind_activators(goal);
        let wanted = goal.desired.max(keeps_last.into());
        let leaving = self.withdraw(&workload, wanted, goal);
        let (count, marked) = self.release(leaving, wanted, goal);

        let troubles = self.live().filter_map(|pod| self.trouble(pod));
        let failed_start =
            troubles.chain(self.absence()).max_by_key(|(is_failure, ..)| *is_failure);
        let has_failed = |pod| self.trouble(pod).is_some_and(|(is_failure, ..)| is_failure);
        let failure = failed_start.as_ref().filter(|it| it.0 && self.live().all(has_failed));
        let failure = failure.map(|(_, reason, _)| format!("a replica failed to start: {reason}"));
        let plan = Plan {
            scale: (count != workload.replicas).then(|| Scale {
                from: workload.replicas,
                to: count,
                cause: goal.cause.to_owned(),
            }),
            withdrawn: self.withdrawn.keys().cloned().collect(),
            marked: marked.into_iter().collect(),
            is_direct: self.may_go_direct(goal),
            is_port_open: workload.port.is_some() && goal.linked_route >= Some(self.announced.1),
            failed_start: failed_start.map(|(_, reason, detail)| format!("{reason}: {detail}")),
            is_unheard: self.failed_scrapes >= UNHEARD_LIMIT,
        };
        self.is_plan_new |= plan != self.plan;
        (self.plan, self.failure) = (plan, failure);
    }

    /// The plan, if it has changed since it was last taken.
    pub(crate) fn take_plan(&mut self) -> Option<Plan> {
        mem::take(&mut self.is_plan_new).then(|| self.plan.clone())
    }

    pub(crate) fn census(&self) -> Census {
        let mut census = Census::default();
        for pod in &self.workload.pods {
            match pod.state {
                _ if self.is_leaving(pod) => census.stopping += 1,
                PodState::Ready => census.ready += 1,
                _ => census.starting += u32::from(self.trouble(pod).is_none_or(|it| !it.0)),
            }
        }
        census
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.workload.replicas == 0 && self.workload.pods.is_empty()
    }

    pub(crate) fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    pub(crate) fn error(&self) -> Option<&str> {
        self.workload.problem.as_deref().or(self.plan.failed_start.as_deref())
    }

    pub(crate) fn is_direct(&self) -> bool {
        self.workload.path == Path::Direct
    }

    pub(crate) fn port(&self) -> Option<u16> {
        self.workload.port
    }

    pub(crate) fn missed_load(&self, window: Duration) -> bool {
        self.missed_load.is_some_and(|at| at.elapsed() < window)
    }

    pub(crate) fn routed(&self) -> impl Iterator<Item = Routed<'_>> {
        self.workload.pods.iter().filter_map(|pod| {
            let is_untried = matches!(pod.state, PodState::Unready { may_be_tried: false, .. });
            Some((&*pod.id, pod.endpoints?, is_untried || self.is_leaving(pod)))
        })
    }

    /// Pods are read whatever the path, since a caller's open connection outlasts a change of it.
    pub(crate) fn scrape_round(&self, settings: &Settings) -> Option<Round> {
        let target = |pod: &Pod| {
            let is_settled = self.ready_since.get(&pod.id)?.elapsed() >= settings.window();
            Some(Target { address: pod.endpoints?.stats, is_settled })
        };
        let targets = self.workload.pods.iter().filter_map(target).collect();
        Some(Round { targets, is_survey: !matches!(self.survey, Survey::Needless) })
    }

    /// Withdraws the pods beyond `wanted`, takes the others back, and returns the withdrawn.
    fn withdraw<'a>(
        &mut self,
        workload: &'a Workload,
        wanted: u32,
        goal: &Goal<'_>,
    ) -> Vec<&'a Pod> {
        let is_shrinking = workload.may_shrink && wanted < workload.replicas;
        match (is_shrinking, &self.survey) {
            (false, _) => self.survey = Survey::Needless,
            (true, Survey::Needless) => self.survey = Survey::Wanted,
            _ => {}
        }
        let may_choose =
            is_shrinking && (matches!(self.survey, Survey::Done(_)) || self.ready_since.is_empty());

        let mut live: Vec<_> = workload
            .pods
            .iter()
            .filter(|pod| pod.state != PodState::Stopping)
            .enumerate()
            .collect();
        let surplus = live.len().saturating_sub(wanted as usize);
        // Kubernetes removes unready pods first, whatever their cost.
        live.sort_by_cached_key(|(age, pod)| {
            let direct = self.direct_load(pod).unwrap_or_default() * 1000.0;
            let load = u64::from(goal.load.in_flight_on(&pod.id)) * 1000 + direct.ceil() as u64;
            let is_serving = !self.withdrawn.contains_key(&pod.id);
            (pod.state == PodState::Ready, is_serving, load, Reverse(*age))
        });
        // Once the count is lowered, the pods that were chosen stay withdrawn until they stop.
        let is_chosen = |rank: usize, pod: &Pod| {
            pod.ordinal.map_or(rank < surplus, |ordinal| ordinal >= wanted)
                && (may_choose || (workload.may_shrink && self.withdrawn.contains_key(&pod.id)))
        };
        let ranked = live.into_iter().map(|(_, pod)| pod).enumerate();
        let leaving: Vec<_> =
            ranked.filter(|(rank, pod)| is_chosen(*rank, pod)).map(|it| it.1).collect();
        let new = Withdrawal { since: Instant::now(), route: goal.next_route };
        let withdrawal =
            |pod: &&Pod| (pod.id.clone(), *self.withdrawn.get(&pod.id).unwrap_or(&new));
        self.withdrawn = leaving.iter().map(withdrawal).collect();
        leaving
    }

    /// The count that removes no pod with work left, and the pods to mark so that it does not.
    fn release(
        &self,
        mut leaving: Vec<&Pod>,
        wanted: u32,
        goal: &Goal<'_>,
    ) -> (u32, Vec<Arc<str>>) {
        let replicas = self.workload.replicas;
        leaving.sort_by_key(|pod| (pod.state == PodState::Ready, !self.is_free(pod, goal)));
        let free: Vec<_> = leaving.into_iter().take_while(|pod| self.is_free(pod, goal)).collect();
        let live = self.live().count();
        let is_a_choice = free.len() < live && free.iter().all(|pod| pod.ordinal.is_none());
        let shows_mark =
            |pod: &Pod| self.marked_since.get(&pod.id).is_some_and(|at| at.elapsed() >= MARK_LAG);
        let going = free.iter().take_while(|pod| shows_mark(pod) || !is_a_choice).count();

        let staying = self.live().filter(|pod| free.iter().all(|it| it.id != pod.id));
        let last_in_order = staying.filter_map(|pod| pod.ordinal).max().map(|ordinal| ordinal + 1);
        let needed = last_in_order.unwrap_or((live - going) as u32);
        let lowest = if self.workload.may_shrink { needed.min(replicas) } else { replicas };
        let marked = free.iter().filter(|_| is_a_choice).map(|pod| pod.id.clone()).collect();
        (wanted.max(lowest), marked)
    }

    /// Whether a withdrawn pod has finished, or has had the time to.
    fn is_free(&self, pod: &Pod, goal: &Goal<'_>) -> bool {
        let Some(Withdrawal { since, route }) = self.withdrawn.get(&pod.id) else { return false };
        let is_let_go = goal.followed_route >= *route && goal.load.in_flight_on(&pod.id) == 0;
        // Only the pod's own drain moves on a caller who keeps a connection to it. That is no way
        // to reach zero, and in a StatefulSet a pod that lingers blocks its successor.
        let may_drain = pod.ordinal.is_none() && goal.desired > 0;
        let is_quiet = pod.state != PodState::Ready
            || self.direct_load(pod) == Some(0.0)
            || (may_drain && since.elapsed() >= goal.settings.scale_to_zero_grace_period);
        (is_let_go && is_quiet) || since.elapsed() >= goal.settings.drain_timeout
    }

    fn is_behind_activators(&self, goal: &Goal<'_>) -> bool {
        let grace = goal.settings.scale_to_zero_grace_period;
        goal.linked_route >= Some(self.announced.1)
            && self.behind_activators_since.is_some_and(|since| since.elapsed() >= grace)
    }

    fn may_go_direct(&self, goal: &Goal<'_>) -> bool {
        // After a restart, the path stays as it is until there is a decision.
        let has_room = goal
            .decision
            .map_or(self.workload.path == Path::Direct, |it| it.excess_burst_capacity >= 0);
        has_room
            && goal.desired > 0
            && !goal.settings.always_uses_activator()
            && self.failed_scrapes < UNHEARD_LIMIT
    }

    /// Whether an unready pod has failed, why in a word, and why in full.
    fn trouble(&self, pod: &Pod) -> Option<(bool, String, String)> {
        let PodState::Unready { since, .. } = pod.state else { return None };
        let is_late = since.elapsed().is_ok_and(|time| time >= self.progress_deadline);
        match &pod.trouble {
            Some(it) => Some((it.is_failure || is_late, it.reason.clone(), it.detail.clone())),
            None => is_late.then(|| {
                let detail = format!("a pod has been unready for {:?}", self.progress_deadline);
                (true, "ProgressDeadlineExceeded".to_owned(), detail)
            }),
        }
    }

    /// The same for pods that are not even made. A StatefulSet does not say why.
    fn absence(&self) -> Option<(bool, String, String)> {
        let (refusal, reason) = (&self.workload.refusal, "FailedCreate".to_owned());
        let podless_for = self.podless_since.map(|since| since.elapsed()).unwrap_or_default();
        let late = || {
            (podless_for >= CREATION_LIMIT)
                .then(|| format!("no pod has been made in {CREATION_LIMIT:?}"))
        };
        // A pod that is stopping may be all that a quota waits for.
        let is_failure = refusal.is_some() && podless_for >= REFUSAL_PATIENCE;
        Some((is_failure, reason, refusal.clone().or_else(late)?))
    }

    fn direct_load(&self, pod: &Pod) -> Option<f64> {
        let Survey::Done(loads) = &self.survey else { return None };
        loads.get(&pod.endpoints?.stats).copied()
    }

    fn live(&self) -> impl Iterator<Item = &Pod> {
        self.workload.pods.iter().filter(|pod| pod.state != PodState::Stopping)
    }

    fn is_leaving(&self, pod: &Pod) -> bool {
        pod.state == PodState::Stopping || self.withdrawn.contains_key(&pod.id)
    }
}
