//! One service: its load, its count, its replicas and its route.

use std::{sync::Arc, time::Duration};

use tidegate_policy::{Observation, Scaler, Second, settings::Balancing};
use tidegate_proto::{
    link::{self, Route, ServiceName, Timeouts},
    status::ServiceStatus,
};
use tracing::info;

use crate::{
    activators::Activators,
    config::{Runs, Spec},
    fleet::{Fleet, Goal},
    load::Load,
    platform::{Platform, Progress},
    scrape::Scraped,
};

pub(crate) struct Service {
    name: Arc<str>,
    pub(crate) spec: Spec,
    pub(crate) load: Load,
    pub(crate) fleet: Fleet,
    pub(crate) fate: Fate,
    pub(crate) is_being_scraped: bool,
    scaler: Scaler,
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
    pub(crate) fn new(name: Arc<str>, spec: Spec, now: Second) -> Self {
        let mut scaler = Scaler::new(&spec.settings, now, 0);
        match &spec.runs {
            Runs::Program(_) => {}
            Runs::Workload(it) if it.is_new => scaler.hold(&spec.settings, now, it.replicas),
            Runs::Workload(it) => scaler = Scaler::resume(&spec.settings, now, it.replicas),
        }
        Self {
            fleet: Fleet::new(name.clone(), &spec.runs),
            scaler,
            has_measured: false,
            has_decided: false,
            route: Route { service: Some(ServiceName::parse(&name)), ..Route::default() },
            load: Load::default(),
            fate: Fate::Staying,
            is_being_scraped: false,
            has_new_spec: true,
            name,
            spec,
        }
    }

    pub(crate) fn configure(&mut self, spec: Spec, now: Second, activators: &Activators) {
        self.fleet.configure(&spec.runs);
        let old = std::mem::replace(&mut self.spec, spec);
        let mut is_retuned = true;
        if let (Runs::Workload(before), Runs::Workload(after)) = (&old.runs, &self.spec.runs) {
            if before.epoch != after.epoch {
                self.scaler.hold(&self.spec.settings, now, after.replicas);
            }
            // Pods come and go between decisions, and must not hasten the next.
            is_retuned = old.settings != self.spec.settings;
        }
        if is_retuned {
            (self.fate, self.has_new_spec) = (Fate::Staying, true);
            self.decide(now, activators);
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
            self.load.scrape(self.spec.settings.metric, stat, counts_proxied);
        }
        if let Fleet::Pods(pods) = &mut self.fleet {
            pods.on_scraped(scraped);
        }
    }

    /// Leaves zero, for a request that an activator is holding.
    pub(crate) fn wake(&mut self, now: Second) {
        if self.scaler.desired() == 0 {
            self.scaler.wake(&self.spec.settings, now);
            info!("{}: scaling from 0 to {} for a request", self.name, self.scaler.desired());
        }
    }

    pub(crate) fn close_second(&mut self, now: Second, activators: &Activators) {
        // Activators say nothing of an idle service, so their silence is a zero.
        let silence = (!activators.has_lost_one()).then_some(0.0);
        let load = self.load.close_second().or(silence);
        // A pod may serve on after the count has fallen to zero.
        let is_running = self.scaler.desired() > 0 || self.fleet.census().ready > 0;
        if let Some(load) = load.filter(|_| is_running) {
            self.scaler.record(now, load);
            self.has_measured = true;
        }
    }

    pub(crate) fn decide(&mut self, now: Second, activators: &Activators) {
        let (census, mut seen) = (self.fleet.census(), Observation::default());
        seen.ready = census.ready;
        seen.starting = census.starting > 0;

        seen.busy = self.is_busy() || self.fleet.is_trying_a_version();
        let window = self.spec.settings.window;
        seen.blind = activators.missed_reports(window) || self.fleet.missed_load(window);
        self.has_decided = self.has_measured;
        let before = self.scaler.desired();
        let desired = self.scaler.decide(&self.spec.settings, now, seen);
        if desired != before {
            let decision = self.scaler.decision();
            let (mode, load) = match decision.panicking {
                true => (" in panic", decision.panic_load),
                false => ("", decision.stable_load),
            };
            info!(
                "{}: scaling from {before} to {desired}{mode}, at a load of {load:.2}",
                self.name
            );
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
            && self.fleet.is_routed_as(&self.route.replicas);
        if !std::mem::take(&mut self.has_new_spec) && is_current {
            return false;
        }
        self.route = self.next_route();
        true
    }

    /// Whether only an event can change anything, so that ticks may skip it.
    pub(crate) fn is_dormant(&self) -> bool {
        self.desired() == 0
            && (self.scaler.is_dormant() || self.fate != Fate::Staying)
            && self.fleet.is_empty()
            && self.route.failure.is_empty()
    }

    pub(crate) fn status(&self) -> ServiceStatus {
        let (census, decision) = (self.fleet.census(), self.scaler.decision());
        let mut status = ServiceStatus::default();
        status.name = self.name.to_string();
        status.ready = census.ready;
        status.desired = self.desired();
        status.starting = census.starting;
        status.stopping = census.stopping;
        status.in_flight = self.load.in_flight();
        status.queued = self.load.queued();
        status.load = decision.stable_load;
        status.panicking = decision.panicking;
        status.excess_burst_capacity = decision.excess_burst_capacity;
        status.error = self.fleet.error().map(str::to_owned);
        status
    }

    fn desired(&self) -> u32 {
        match self.fate {
            Fate::Staying => self.scaler.desired(),
            Fate::Removed if self.load.queued() > 0 => self.scaler.desired(),
            Fate::Removed | Fate::Suspended => 0,
        }
    }

    fn is_busy(&self) -> bool {
        self.load.queued() > 0 || self.load.in_flight() > 0
    }

    fn next_route(&self) -> Route {
        let settings = &self.spec.settings;
        let millis = |limit: Duration| limit.as_nanos().div_ceil(1_000_000) as u64;
        let balancing = match settings.load_balancing {
            Balancing::Random => link::Balancing::Random,
            Balancing::FirstAvailable => link::Balancing::FirstAvailable,
            Balancing::RoundRobin => link::Balancing::RoundRobin,
            _ => link::Balancing::Auto,
        };
        Route {
            service: self.route.service.clone(),
            version: self.route.version + 1,
            hosts: self.spec.hosts.clone(),
            container_concurrency: settings.container_concurrency,
            balancing: balancing.into(),
            queue_depth: settings.queue_depth,
            timeouts: Some(Timeouts {
                queue: millis(settings.queue_timeout),
                response_start: millis(settings.response_start_timeout()),
                idle: millis(settings.idle_timeout),
                request: millis(settings.request_timeout),
            }),
            replicas: self.fleet.route(),
            port: self.fleet.port(),
            failure: self.fleet.failure().unwrap_or_default().to_owned(),
        }
    }
}
