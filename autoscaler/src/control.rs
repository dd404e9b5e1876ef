//! All of the autoscaler's state, changed by events and by a tick each second.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    sync::Arc,
};

use bytes::Bytes;
use tidegate_policy::{DECISION_PERIOD, Second};
use tidegate_proto::{
    link::{Routes, ServiceName, Stat, WireStatMessage},
    status::Status,
};
use tokio::sync::{mpsc, oneshot};
use tracing::{error, info, warn};

use crate::{
    activators::{Activators, LinkId},
    config::{Config, ConfigError, Spec},
    platform::{Platform, Progress},
    scrape::Target,
    service::{Fate, Service},
};

pub(crate) enum Event {
    Linked(LinkId, String, mpsc::Sender<Bytes>),
    Unlinked {
        link: LinkId,
        said_goodbye: bool,
    },
    Reports(LinkId, Vec<WireStatMessage>),
    /// From a service's replica, by name.
    Replica(Arc<str>, Arc<str>, Progress),
    Scraped(Arc<str>, Option<Stat>),
    Reloaded(Result<Box<Config>, ConfigError>),
    Status(oneshot::Sender<Status>),
}

pub(crate) struct Control {
    services: BTreeMap<Arc<str>, Service>,
    /// The services that a tick visits. Those at zero cost nothing.
    awake: BTreeSet<Arc<str>>,
    /// The services that something has happened to since they were last reconciled.
    touched: BTreeSet<Arc<str>>,
    activators: Activators,
    platform: Box<dyn Platform>,
    now: Second,
    config_error: Option<String>,
    is_stopping: bool,
}

impl Control {
    pub(crate) fn new(specs: BTreeMap<Arc<str>, Spec>, platform: Box<dyn Platform>) -> Self {
        let mut control = Self {
            services: BTreeMap::new(),
            awake: BTreeSet::new(),
            touched: BTreeSet::new(),
            activators: Activators::default(),
            platform,
            now: 0,
            config_error: None,
            is_stopping: false,
        };
        control.configure(specs);
        control.settle();
        control
    }

    /// Call [`settle`](Self::settle) after a batch of these.
    pub(crate) fn handle(&mut self, event: Event) {
        match event {
            Event::Linked(link, name, sender) => {
                let routes = self.services.values().map(|service| service.route.clone()).collect();
                let all = Routes { complete: true, routes, ..Routes::default() };
                self.activators.link(link, name, sender, &all);
            }
            Event::Unlinked { link, said_goodbye } => {
                self.activators.unlink(link, said_goodbye);
                self.services.values_mut().for_each(|service| service.load.forget(link));
            }
            Event::Reports(link, reports) => {
                reports.into_iter().for_each(|it| self.on_report(link, it));
            }
            Event::Replica(name, id, progress) => {
                if let Some(service) = self.services.get_mut(&name) {
                    service.on_progress(&id, progress);
                    self.touched.insert(name);
                }
            }
            Event::Scraped(name, stat) => {
                let Some(service) = self.services.get_mut(&name) else { return };
                service.is_being_scraped = false;
                if let Some(stat) = stat {
                    service.load.scrape(
                        service.spec.settings.metric,
                        &stat,
                        self.activators.is_empty(),
                    );
                }
            }
            Event::Reloaded(_) if self.is_stopping => {}
            Event::Reloaded(Ok(config)) => {
                info!("reloaded the file");
                config.warnings.iter().for_each(|warning| warn!("{warning}"));
                self.config_error = None;
                self.configure(config.services);
            }
            Event::Reloaded(Err(refusal)) => {
                error!("{refusal}; the last good file stays in force");
                self.config_error = Some(refusal.to_string());
            }
            Event::Status(reply) => {
                let mut status = Status::default();
                status.services = self.services.values().map(Service::status).collect();
                status.config_error = self.config_error.clone();
                _ = reply.send(status);
            }
        }
    }

    /// Closes the second `now`, and has `scrape` start on each service that needs it.
    pub(crate) fn tick(&mut self, now: Second, mut scrape: impl FnMut(Arc<str>, Vec<Target>)) {
        let is_decision_due = now / DECISION_PERIOD > self.now / DECISION_PERIOD;
        self.now = now;
        self.activators.forget_long_lost();
        for name in &self.awake {
            let Some(service) = self.services.get_mut(name) else { continue };
            service.close_second(now, &self.activators);
            if is_decision_due {
                service.decide(now, &self.activators);
            }
            let settings = &service.spec.settings;
            if !service.is_being_scraped && !settings.always_uses_activator() {
                let targets = service.fleet.scrape_targets(settings.window);
                if !targets.is_empty() {
                    service.is_being_scraped = true;
                    scrape(name.clone(), targets);
                }
            }
        }
        self.touched.append(&mut mem::take(&mut self.awake));
        self.settle();
    }

    /// Acts on what has happened, and sends the routes that have changed.
    pub(crate) fn settle(&mut self) {
        let mut update = Routes::default();
        for name in mem::take(&mut self.touched) {
            let Some(service) = self.services.get_mut(&name) else { continue };
            if service.reconcile(&self.activators, &mut *self.platform) {
                update.routes.push(service.route.clone());
            }
            if !service.is_dormant() {
                self.awake.insert(name);
            } else if service.fate == Fate::Removed && service.load.in_flight() == 0 {
                update.routes.pop_if(|route| route.service == service.route.service);
                update.removed.push(ServiceName::local(&*name));
                self.services.remove(&name);
            }
        }
        if update != Routes::default() {
            self.activators.broadcast(&update);
        }
    }

    /// Drains and stops every replica.
    pub(crate) fn begin_stop(&mut self) {
        self.is_stopping = true;
        self.services.values_mut().for_each(|service| service.fate = Fate::Suspended);
        self.touched.extend(self.awake.iter().cloned());
        self.settle();
    }

    pub(crate) fn has_stopped(&self) -> bool {
        let has_replicas = |name| self.services.get(name).is_some_and(|it| !it.fleet.is_empty());
        self.is_stopping && !self.awake.iter().any(has_replicas)
    }

    fn configure(&mut self, specs: BTreeMap<Arc<str>, Spec>) {
        for (name, service) in &mut self.services {
            if !specs.contains_key(name) && service.fate == Fate::Staying {
                service.remove();
                self.touched.insert(name.clone());
            }
        }
        for (name, spec) in specs {
            match self.services.get_mut(&name) {
                Some(service) if service.spec == spec => continue,
                Some(service) => {
                    service.configure(spec);
                    service.decide(self.now, &self.activators);
                }
                None => {
                    _ = self
                        .services
                        .insert(name.clone(), Service::new(name.clone(), spec, self.now));
                }
            }
            self.touched.insert(name);
        }
    }

    fn on_report(&mut self, link: LinkId, report: WireStatMessage) {
        let WireStatMessage { namespace, name, stat, usage } = report;
        let Some(service) = self.services.get_mut(&*name).filter(|_| namespace.is_empty()) else {
            return;
        };
        // A sender that reports no usage, such as Knative's activator, tells of a held request so.
        let has_load = stat.as_ref().is_some_and(|stat| stat.average_concurrent_requests > 0.0);
        let holds_requests = usage.as_ref().map_or(has_load, |usage| usage.queued > 0);
        service.load.push(link, service.spec.settings.metric, stat.as_ref(), usage);
        if holds_requests {
            service.wake(self.now);
        }
        if holds_requests || stat.is_none() || !self.awake.contains(&*name) {
            self.touched.insert(name.into());
        }
    }
}
