//! All of the autoscaler's state, changed by events and by a tick each second.

use std::{mem, sync::Arc};

use bytes::Bytes;
use indexmap::{IndexMap, IndexSet};
use tidegate_proto::{
    link::{Peer, Routes, ServiceName, Standing, WireStatMessage, WireStatMessages},
    status::{SplitStatus, Status},
};
use tokio::sync::{mpsc, oneshot};
use tracing::{error, info, warn};

use crate::{
    activators::{Activators, LinkId, Roll},
    admin::{Caller, Refused},
    clock::Time,
    config::{Config, ConfigError, Spec},
    fleet::Fleet,
    history::Explanation,
    platform::{Platform, Progress, workload::Bulletin},
    recent::Chart,
    scrape::{Round, Scraped},
    service::{Fate, Rises, Service},
    splits::{Order, Splits},
    state::Memory,
};

pub(crate) enum Event {
    Linked(LinkId, Peer, mpsc::Sender<Bytes>),
    Unlinked {
        link: LinkId,
        said_goodbye: bool,
    },
    Stalled {
        link: LinkId,
        is_stalled: bool,
    },
    Reports(LinkId, WireStatMessages),
    /// From a service's replica, by name.
    Replica(Arc<str>, Arc<str>, Progress),
    Scraped(Arc<str>, Scraped),
    /// A workload as it is now, or `None` once it is no longer ours.
    Workload(Arc<str>, Option<Box<Spec>>),
    Roll(Roll),
    /// Whether another autoscaler may be the one that acts.
    Standby(bool),
    Reloaded(Result<Box<Config>, ConfigError>),
    Status(oneshot::Sender<Status>),
    Explain(String, Reply<Explanation>),
    Chart(String, Reply<Chart>),
    Split(String, Caller, Order, Reply<SplitStatus>),
}

pub(crate) type Reply<T> = oneshot::Sender<Result<T, Refused>>;

pub(crate) struct Control {
    /// Hashed, since searching a tree by name would take a third of a tick.
    services: IndexMap<Arc<str>, Service>,
    /// The services that a tick visits. Those at zero cost nothing.
    awake: IndexSet<Arc<str>>,
    /// The services that something has happened to since they were last reconciled.
    touched: IndexSet<Arc<str>>,
    splits: Splits,
    activators: Activators,
    platform: Box<dyn Platform>,
    bulletin: Arc<Bulletin>,
    /// What activators were last told.
    standing: Standing,
    time: Time,
    rises: Rises,
    memory: Memory,
    config_error: Option<String>,
    is_stopping: bool,
}

impl Control {
    pub(crate) fn new(
        config: Config,
        platform: Box<dyn Platform>,
        bulletin: Arc<Bulletin>,
        memory: Memory,
        time: Time,
    ) -> Self {
        let mut control = Self {
            services: IndexMap::new(),
            awake: IndexSet::new(),
            touched: IndexSet::new(),
            splits: Splits::default(),
            activators: Activators::default(),
            platform,
            bulletin,
            standing: Standing::default(),
            time,
            rises: Rises::new(),
            memory,
            config_error: None,
            is_stopping: false,
        };
        control.configure(config);
        control.settle();
        control
    }

    /// Call [`settle`](Self::settle) after a batch of these.
    pub(crate) fn handle(&mut self, event: Event) {
        match event {
            Event::Linked(link, peer, sender) => {
                self.activators.link(link, peer, sender);
                self.announce(self.standing.standby, Some(link));
            }
            Event::Unlinked { link, said_goodbye } => {
                self.activators.unlink(link, said_goodbye);
                self.announce(self.standing.standby, None);
                self.services.values_mut().for_each(|service| service.load.forget(link));
            }
            Event::Stalled { link, is_stalled } => self.activators.set_stalled(link, is_stalled),
            Event::Reports(link, WireStatMessages { messages, backends }) => {
                messages.into_iter().for_each(|it| self.on_report(link, it));
                backends.into_iter().for_each(|it| self.splits.on_report(it, self.time));
            }
            Event::Replica(name, id, progress) => {
                if let Some(service) = self.services.get_mut(&name) {
                    service.on_progress(&id, progress);
                    self.touched.insert(name);
                }
            }
            Event::Scraped(name, scraped) => {
                let Some(service) = self.services.get_mut(&name) else { return };
                self.touched.extend(scraped.direct.is_some().then_some(name));
                service.on_scraped(scraped, self.activators.is_empty());
            }
            Event::Workload(name, Some(spec)) => self.configure_one(name, *spec),
            Event::Workload(name, None) => {
                self.services.swap_remove(&name);
                self.memory.forget(&name);
                let removed = vec![ServiceName::parse(&name)];
                self.activators.send(&Routes { removed, ..Routes::default() }, |_| true);
            }
            Event::Roll(roll) => {
                self.activators.call_roll(roll);
                self.announce(self.standing.standby, None);
            }
            Event::Standby(standby) => self.announce(standby, None),
            Event::Reloaded(_) if self.is_stopping => {}
            Event::Reloaded(Ok(config)) if let Some(moved) = self.moved_service(&config) => {
                let advice = "remove it first, or give it another name";
                self.refuse_file(format!(
                    "`{moved}` cannot move between this machine and another platform; {advice}"
                ));
            }
            Event::Reloaded(Ok(config)) => {
                info!("reloaded the file");
                config.warnings.iter().for_each(|warning| warn!("{warning}"));
                self.config_error = None;
                self.configure(*config);
            }
            Event::Reloaded(Err(refusal)) => self.refuse_file(refusal.to_string()),
            Event::Status(reply) => {
                let mut status = Status::default();
                status.services = self.services.values().map(Service::status).collect();
                status.services.sort_unstable_by(|a, b| a.name.cmp(&b.name));
                status.splits = self.splits.status();
                status.config_error = self.config_error.clone();
                _ = reply.send(status);
            }
            Event::Explain(name, reply) => _ = reply.send(self.explain(name)),
            Event::Chart(name, reply) => {
                _ = reply.send(self.service(&name).map(|it| it.chart(self.time.now)));
            }
            // The state has been saved for the last time, so a change would be lost.
            Event::Split(.., reply) if self.is_stopping => _ = reply.send(Err(Refused::stopping())),
            Event::Split(name, caller, order, reply) => {
                _ = reply.send(self.splits.obey(&name, &caller, order, self.time));
            }
        }
    }

    /// Closes a second, and has `scrape` start on each service that needs it.
    pub(crate) fn tick(&mut self, time: Time, mut scrape: impl FnMut(Arc<str>, Round)) {
        let (now, before) = (time.now, mem::replace(&mut self.time, time).now);
        self.activators.forget_long_lost();
        for name in &self.awake {
            let Some(service) = self.services.get_mut(name) else { continue };
            service.close_second(now, &self.activators);
            let period = service.spec.settings.decision_period();
            if now / period > before / period && !self.is_stopping {
                service.decide(time, &self.activators, &self.rises);
            }
            if !service.is_being_scraped
                && let Some(round) = service.fleet.scrape_round(&service.spec.settings)
            {
                service.is_being_scraped = true;
                scrape(name.clone(), round);
            }
        }
        self.splits.tick(before, time);
        self.touched.extend(self.awake.drain(..));
        self.settle();
        if now / 60 > before / 60 {
            self.services.values_mut().for_each(|service| service.recent.expire(now));
        }
        if !self.is_stopping && self.memory.is_save_due(now, !self.awake.is_empty()) {
            self.save();
        }
    }

    /// Acts on what has happened, and sends the routes that have changed.
    pub(crate) fn settle(&mut self) {
        let mut update =
            Routes { splits: self.splits.publish(&mut self.memory), ..Routes::default() };
        for name in mem::take(&mut self.touched) {
            let Some(service) = self.services.get_mut(&name) else { continue };
            self.memory.has_news |= service.publish(&mut self.memory.history, &mut self.rises);
            if service.reconcile(&self.activators, &mut *self.platform) {
                update.routes.push(service.route.clone());
            }
            service.sample(self.time.now);
            if let Fleet::Pods(pods) = &mut service.fleet
                && let Some(plan) = pods.take_plan()
            {
                self.bulletin.post(|news| _ = news.plans.insert(name.clone(), plan));
            }
            if !service.is_dormant() {
                self.awake.insert(name);
            } else if service.fate == Fate::Removed && service.load.in_flight() == 0 {
                update.routes.pop_if(|route| route.service == service.route.service);
                update.removed.push(ServiceName::local(&*name));
                self.services.swap_remove(&name);
                self.memory.forget(&name);
            }
        }
        self.memory.write_journal();
        if update != Routes::default() {
            self.activators.send(&update, |_| true);
        }
    }

    /// Drains and stops every replica.
    pub(crate) fn begin_stop(&mut self) {
        self.save();
        self.is_stopping = true;
        self.services.values_mut().for_each(|service| service.fate = Fate::Suspended);
        self.touched.extend(self.awake.iter().cloned());
        self.settle();
    }

    pub(crate) fn has_stopped(&self) -> bool {
        let has_replicas = |name| self.services.get(name).is_some_and(|it| !it.fleet.is_empty());
        self.is_stopping && !self.awake.iter().any(has_replicas)
    }

    pub(crate) async fn close(self) {
        self.memory.close().await;
    }

    fn moved_service(&self, config: &Config) -> Option<Arc<str>> {
        let has_moved = |(name, spec): &(&Arc<str>, &Spec)| {
            self.services.get(*name).is_some_and(|it| !it.fleet.is_of_kind(&spec.runs))
        };
        config.services.iter().find(has_moved).map(|(name, _)| name.clone())
    }

    fn refuse_file(&mut self, refusal: String) {
        error!("{refusal}; the last good file stays in force");
        self.config_error = Some(refusal);
    }

    fn save(&mut self) {
        let staying = self.services.iter().filter(|(_, service)| service.fate == Fate::Staying);
        let services = staying.map(|(name, service)| (name.clone(), service.to_store()));
        self.memory.save(self.time.now, services, self.splits.to_store());
    }

    fn service(&self, name: &str) -> Result<&Service, Refused> {
        let names = self.services.keys().map(|name| &**name).chain(self.splits.names());
        self.services.get(name).ok_or_else(|| Refused::unknown("service", name, names))
    }

    fn explain(&self, name: String) -> Result<Explanation, Refused> {
        let faults = match self.splits.names().any(|split| split == name) {
            true => Vec::new(),
            false => self.service(&name)?.faults().collect(),
        };
        Ok(Explanation { decisions: self.memory.history.of(&name), faults, service: name })
    }

    fn configure(&mut self, Config { services: specs, splits, admin_token, .. }: Config) {
        self.splits.configure(splits, admin_token, &mut self.memory, self.time);
        for (name, service) in &mut self.services {
            if !specs.contains_key(name) && service.fate == Fate::Staying {
                service.remove();
                self.touched.insert(name.clone());
            }
        }
        specs.into_iter().for_each(|(name, spec)| self.configure_one(name, spec));
    }

    fn configure_one(&mut self, name: Arc<str>, spec: Spec) {
        match self.services.get_mut(&name) {
            Some(service) if service.spec == spec => return,
            Some(service) => service.configure(spec, self.time, &self.activators, &self.rises),
            None => {
                let service =
                    Service::new(name.clone(), spec, self.time.now, self.memory.claim(&name));
                self.services.insert(name.clone(), service);
            }
        }
        self.touched.insert(name);
    }

    /// Tells everyone of a change among the activators or the autoscalers. A `newcomer` gets every
    /// route as well.
    fn announce(&mut self, standby: bool, newcomer: Option<LinkId>) {
        self.bulletin.post(|news| news.lost = Some(self.activators.lost()));
        let standing = Standing { standby, peers: self.activators.peers() };
        let mut update = Routes { standing: Some(standing.clone()), ..Routes::default() };
        if mem::replace(&mut self.standing, standing) != self.standing {
            self.activators.send(&update, |link| Some(link) != newcomer);
        }
        if newcomer.is_some() {
            update.splits = Some(self.splits.routes());
            update.routes = self.services.values().map(|service| service.route.clone()).collect();
            self.activators
                .send(&Routes { complete: true, ..update }, |link| Some(link) == newcomer);
        }
    }

    fn on_report(&mut self, link: LinkId, report: WireStatMessage) {
        let WireStatMessage { namespace, name, stat, usage } = report;
        let name = if namespace.is_empty() { name } else { format!("{namespace}/{name}") };
        let Some(service) = self.services.get_mut(&*name) else { return };
        // A sender that reports no usage, such as Knative's activator, tells of a held request so.
        let has_load = stat.as_ref().is_some_and(|stat| stat.average_concurrent_requests > 0.0);
        let holds_requests = usage.as_ref().map_or(has_load, |usage| usage.queued > 0);
        service.load.push(link, stat.as_ref(), usage);
        if holds_requests {
            service.wake(self.time.now);
        }
        if holds_requests || stat.is_none() || !self.awake.contains(&*name) {
            self.touched.insert(name.into());
        }
    }
}
