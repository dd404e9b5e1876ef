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
    config::Spec,
    fleet::{Fleet, Goal},
    load::Load,
    platform::{Platform, Progress},
};

pub(crate) struct Service {
    name: Arc<str>,
    pub(crate) spec: Spec,
    pub(crate) load: Load,
    pub(crate) fleet: Fleet,
    pub(crate) fate: Fate,
    pub(crate) is_being_scraped: bool,
    scaler: Scaler,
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
        Self {
            fleet: Fleet::new(name.clone(), spec.program.clone()),
            scaler: Scaler::new(&spec.settings, now, 0),
            route: Route { service: Some(ServiceName::local(&*name)), ..Route::default() },
            load: Load::default(),
            fate: Fate::Staying,
            is_being_scraped: false,
            has_new_spec: true,
            name,
            spec,
        }
    }

    pub(crate) fn configure(&mut self, spec: Spec) {
        self.fleet.set_program(&spec.program);
        (self.spec, self.fate, self.has_new_spec) = (spec, Fate::Staying, true);
    }

    pub(crate) fn remove(&mut self) {
        self.spec.hosts.clear();
        (self.fate, self.has_new_spec) = (Fate::Removed, true);
    }

    pub(crate) fn on_progress(&mut self, id: &str, progress: Progress) {
        self.fleet.on_progress(id, progress, self.route.version + 1);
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
        if let Some(load) = load.filter(|_| self.scaler.desired() > 0) {
            self.scaler.record(now, load);
        }
    }

    pub(crate) fn decide(&mut self, now: Second, activators: &Activators) {
        let (census, mut seen) = (self.fleet.census(), Observation::default());
        seen.ready = census.ready;
        seen.starting = census.starting > 0;
        // A rollover is not given up halfway either.
        seen.busy = self.is_busy() || self.fleet.is_trying_a_version();
        seen.blind = activators.missed_reports(self.spec.settings.window);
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
            next_route: self.route.version + 1,
            followed_route: if is_deaf { 0 } else { followed.unwrap_or(u64::MAX) },
        };
        self.fleet.reconcile(&goal, platform);

        let failure = self.fleet.failure().unwrap_or_default();
        let sent = self.route.replicas.iter().map(|replica| (&*replica.id, replica.draining));
        let is_current = failure == self.route.failure
            && sent.eq(self.fleet.routed().map(|(id, _, draining)| (id, draining)));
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
        status.error = self.fleet.error.clone();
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
            failure: self.fleet.failure().unwrap_or_default().to_owned(),
        }
    }
}
