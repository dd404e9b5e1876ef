//! One service: its load, its count, its replicas and its route.

mod route;
mod status;

use std::{collections::HashMap, sync::Arc};

use tidegate_policy::{
    Observation, Scaler, Second, Settings,
    record::Record,
    settings::Metric,
    signal::{CONCURRENCY, RPS},
};
use tidegate_proto::link::{Route, ServiceName};

use crate::{
    activators::Activators,
    clock::Time,
    config::{Runs, Spec},
    fleet::{Fleet, Goal},
    history::History,
    load::{Load, Traffic},
    platform::{Platform, Progress},
    recent::Recent,
    scrape::Scraped,
    signal::Gauges,
    state::Heirloom,
};

/// The latest rise in each `cooldown-group`, by [`Service::group`].
pub(crate) type Rises = HashMap<String, Second>;

pub(crate) struct Service {
    name: Arc<str>,
    pub(crate) spec: Spec,
    pub(crate) load: Load,
    pub(crate) fleet: Fleet,
    pub(crate) fate: Fate,
    pub(crate) is_being_scraped: bool,
    pub(crate) recent: Recent,
    /// The `metric` in the latest second.
    traffic: f64,
    scaler: Scaler,
    /// Until its platform has been read, the scaler is only a stand-in.
    awaits_count: bool,
    heirloom: Option<Heirloom>,
    gauges: Gauges,
    /// Whether the scaler has had the first reading of each signal.
    has_readings: bool,
    /// Why the count last changed.
    cause: String,
    /// Whether the scaler has had load, and whether it has decided since.
    has_measured: bool,
    has_decided: bool,
    /// The latest route that was sent.
    pub(crate) route: Route,
    has_new_spec: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Fate {
    Staying,
    /// It has left the file. Requests that it has taken finish, and no more come.
    Removed,
    /// The autoscaler is stopping. Activators hold new requests for the next one.
    Suspended,
}

impl Service {
    pub(crate) fn new(name: Arc<str>, spec: Spec, now: Second, heirloom: Option<Heirloom>) -> Self {
        let (settings, mut gauges, mut heirloom) = (&spec.settings, Gauges::default(), heirloom);
        let scaler = match &spec.runs {
            Runs::Program(_) => start_scaler(settings, now, heirloom.take(), None, true),
            Runs::Workload(it) => {
                start_scaler(settings, now, heirloom.take(), Some(it.replicas), it.is_new)
            }
            Runs::Remote(_) => Scaler::resume(settings, now, 0),
        };
        let awaits_count = matches!(spec.runs, Runs::Remote(_));
        gauges.configure(&name, settings, &spec.sources);
        Self {
            fleet: Fleet::new(name.clone(), &spec.runs),
            scaler,
            has_readings: !gauges.is_pending() && !awaits_count,
            awaits_count,
            heirloom,
            gauges,
            cause: String::new(),
            has_measured: false,
            has_decided: false,
            route: Route { service: Some(ServiceName::parse(&name)), ..Route::default() },
            load: Load::default(),
            recent: Recent::default(),
            traffic: 0.0,
            fate: Fate::Staying,
            is_being_scraped: false,
            has_new_spec: true,
            name,
            spec,
        }
    }

    pub(crate) fn configure(
        &mut self,
        spec: Spec,
        time: Time,
        activators: &Activators,
        rises: &Rises,
    ) {
        self.fleet.configure(&spec.runs);
        self.gauges.configure(&self.name, &spec.settings, &spec.sources);
        self.has_readings &= !self.gauges.is_pending();
        let old = std::mem::replace(&mut self.spec, spec);
        let mut is_retuned = true;
        if let (Runs::Workload(before), Runs::Workload(after)) = (&old.runs, &self.spec.runs) {
            if before.epoch != after.epoch {
                self.scaler.hold(&self.spec.settings, time.now, after.replicas);
            }
            // Pods come and go between decisions, and must not hasten the next.
            is_retuned = old.settings != self.spec.settings;
        }
        if is_retuned {
            (self.fate, self.has_new_spec) = (Fate::Staying, true);
            self.decide(time, activators, rises);
        }
    }

    pub(crate) fn remove(&mut self) {
        self.spec.hosts.clear();
        (self.fate, self.has_new_spec) = (Fate::Removed, true);
    }

    pub(crate) fn on_progress(&mut self, id: &str, progress: Progress) {
        if let Fleet::Launched(fleet) = &mut self.fleet {
            fleet.on_progress(id, progress, self.route.version + 1);
        }
    }

    pub(crate) fn on_scraped(&mut self, scraped: Scraped, counts_proxied: bool) {
        self.is_being_scraped = false;
        if let Some(stat) = &scraped.total {
            self.load.scrape(stat, counts_proxied);
        }
        if let Fleet::Pods(pods) = &mut self.fleet {
            pods.on_scraped(scraped);
        }
    }

    /// Leaves zero, for a request that an activator is holding.
    pub(crate) fn wake(&mut self, now: Second) {
        self.scaler.wake(&self.spec.settings, now);
    }

    pub(crate) fn close_second(&mut self, now: Second, activators: &Activators) {
        let settings = &self.spec.settings;
        if let Fleet::Counted(fleet) = &mut self.fleet {
            match (fleet.observe(), self.awaits_count) {
                (None, true) => return,
                (None, false) => {}
                (count, true) => {
                    self.scaler = start_scaler(settings, now, self.heirloom.take(), count, false);
                    // They are as old as the wait for the platform, which may have been long.
                    self.gauges.renew(&self.name);
                }
                (Some(count), false) => self.scaler.adopt(settings, now, count),
            }
            self.awaits_count = false;
        }
        // Activators say nothing of an idle service, so their silence is a zero.
        let silence = (settings.is_worker || !activators.has_lost_one()).then(Traffic::default);
        let traffic = self.load.close_second().or(silence);
        let Traffic { concurrency, rps } = traffic.unwrap_or_default();
        self.traffic = if settings.metric == Metric::Rps { rps } else { concurrency };
        if let Some(traffic) =
            traffic.filter(|_| self.scaler.wants_traffic(self.fleet.census().ready))
        {
            self.scaler.record(settings, now, CONCURRENCY, traffic.concurrency);
            self.scaler.record(settings, now, RPS, traffic.rps);
            self.has_measured = true;
        }
        self.has_readings = !self.gauges.is_pending();
        self.gauges.feed(&mut self.scaler, settings, now);
    }

    pub(crate) fn decide(&mut self, time: Time, activators: &Activators, rises: &Rises) {
        // Without them the policy would lose a whole `interval`.
        if !self.has_readings {
            return;
        }
        let (census, mut seen) = (self.fleet.census(), Observation::default());
        seen.ready = census.ready;
        seen.starting = census.starting > 0;
        seen.busy = self.is_busy() || self.fleet.is_trying_a_version();
        let window = self.spec.settings.window();
        let has_gap = activators.missed_reports(window) || self.fleet.missed_load(window);
        seen.blind = (has_gap && !self.spec.settings.is_worker)
            || self.gauges.is_overdue(&self.spec.settings);
        (seen.working, seen.failures) = (self.gauges.is_working(), self.gauges.failures());
        if let Fleet::Counted(fleet) = &self.fleet {
            // The platform may never finish a start, and no request is waiting for one.
            (seen.range, seen.starting) = (fleet.range(), false);
        }
        seen.group_rise = self.group().and_then(|group| rises.get(&group).copied());
        seen.clock_skew = time.skew;
        self.has_decided = self.has_measured;
        self.scaler.decide(&self.spec.settings, time.now, seen);
    }

    /// Passes on what has been decided. Returns whether there was anything.
    pub(crate) fn publish(&mut self, history: &mut History, rises: &mut Rises) -> bool {
        let mut records = self.scaler.take_records();
        records.retain(|_| !self.awaits_count);
        for record in &mut records {
            self.name_faults(record);
            history.add(&self.name, record, &record.text);
        }
        if let Some(change) = records.iter().rfind(|record| record.from != record.to) {
            change.text.split_once(": ").unwrap_or_default().1.clone_into(&mut self.cause);
        }
        if let Some((group, rise)) = self.group().zip(self.scaler.last_rise()) {
            let latest = rises.entry(group).or_default();
            *latest = rise.max(*latest);
        }
        !records.is_empty()
    }

    /// What a restart should find, unless the service is at rest.
    pub(crate) fn to_store(&self) -> Option<Scaler> {
        match &self.heirloom {
            Some(Heirloom::Scaler { scaler, .. }) => Some(Scaler::clone(scaler)),
            _ if self.awaits_count || self.scaler.is_dormant(&self.spec.settings) => None,
            _ => Some(self.scaler.clone()),
        }
    }

    /// Acts on the current count. Returns whether the route has changed.
    pub(crate) fn reconcile(
        &mut self,
        activators: &Activators,
        platform: &mut dyn Platform,
    ) -> bool {
        let followed = activators.links().map(|link| self.load.route_version(link)).min();
        let is_deaf = activators.has_lost_one() && self.fate != Fate::Suspended;
        let goal = Goal {
            desired: self.desired(),
            is_staying: self.fate == Fate::Staying,
            cause: &self.cause,
            settings: &self.spec.settings,
            load: &self.load,
            decision: self.has_decided.then(|| self.scaler.decision()),
            next_route: self.route.version + 1,
            linked_route: followed,
            followed_route: if is_deaf { 0 } else { followed.unwrap_or(u64::MAX) },
        };
        self.fleet.reconcile(&goal, platform);

        let failure = self.fleet.failure().unwrap_or_default();
        let is_current = failure == self.route.failure
            && self.fleet.port() == self.route.port
            && self.queue_depth() == self.route.queue_depth
            && self.fleet.is_routed_as(&self.route.replicas);
        if !std::mem::take(&mut self.has_new_spec) && is_current {
            return false;
        }
        self.route = self.next_route();
        true
    }

    /// Whether only an event can change anything, so that ticks may skip it.
    pub(crate) fn is_dormant(&self) -> bool {
        let is_at_rest =
            self.scaler.is_dormant(&self.spec.settings) && !self.spec.settings.is_worker;
        self.desired() == 0
            && (is_at_rest || self.fate != Fate::Staying)
            && self.fleet.is_empty()
            && self.route.failure.is_empty()
    }

    pub(crate) fn faults(&self) -> impl Iterator<Item = String> {
        let unread = self
            .gauges
            .faults()
            .map(|(name, cause)| format!("the signal {name} cannot be read: {cause}"));
        self.fleet.error().map(str::to_owned).into_iter().chain(unread)
    }

    fn name_faults(&self, record: &mut Record) {
        for (name, cause) in self.gauges.faults() {
            record.text += &format!(" The signal {name} cannot be read: {cause}");
            record
                .inputs
                .iter_mut()
                .filter(|it| *it.signal == *name)
                .for_each(|it| it.error = Some(cause.clone()));
        }
    }

    /// One tenant's rises must not hold up another's services.
    fn group(&self) -> Option<String> {
        let namespace = self.name.split_once('/').unwrap_or_default().0;
        self.spec.settings.cooldown_group().map(|group| format!("{namespace}/{group}"))
    }

    fn queue_depth(&self) -> u32 {
        self.spec.settings.queue_depth_for(self.fleet.census().ready)
    }

    fn desired(&self) -> u32 {
        match self.fate {
            _ if self.awaits_count => 0,
            Fate::Staying => self.scaler.desired(),
            Fate::Removed if self.load.queued() > 0 => self.scaler.desired(),
            Fate::Removed | Fate::Suspended => 0,
        }
    }

    fn is_busy(&self) -> bool {
        self.load.queued() > 0 || self.load.in_flight() > 0
    }
}

/// `count` is the platform's, if it keeps one. `is_new` if `initial-scale` has yet to apply.
fn start_scaler(
    settings: &Settings,
    now: Second,
    heirloom: Option<Heirloom>,
    count: Option<u32>,
    is_new: bool,
) -> Scaler {
    match (heirloom, count) {
        (Some(Heirloom::Scaler { mut scaler, saved_at }), _) => {
            scaler.restore(settings, now, now - saved_at, count);
            *scaler
        }
        (_, Some(count)) if !is_new => Scaler::resume(settings, now, count),
        (Some(Heirloom::Count(count)), None) => Scaler::relaunch(settings, now, count),
        _ => {
            let mut scaler = Scaler::new(settings, now, 0);
            count.inspect(|count| scaler.hold(settings, now, *count));
            scaler
        }
    }
}
