//! Tells the control loop what the cluster is like, and makes the cluster follow its plans.

mod calls;
mod hand_back;
mod notices;
mod ports;
mod rival;
mod slices;
mod tenant;
mod writer;

use std::{
    collections::{BTreeSet, HashMap},
    mem,
    pin::pin,
    sync::Arc,
    time::Duration,
};

use futures_util::StreamExt;
use kube::Client;
use tokio::{
    sync::{mpsc, watch},
    time::{MissedTickBehavior, interval},
};
use tracing::{info, warn};

use self::{
    calls::Subject,
    ports::Ports,
    tenant::{Surroundings, Tenant},
    writer::{Write, Writer},
};
use super::{
    cache::{Cache, Change, Effect, Key, PodInfo},
    lease::Office,
    names::DEFAULTS,
    tuning::{Defaults, Pairs},
};
use crate::{
    activators::Roll,
    control::Event,
    platform::workload::{Bulletin, News},
};

/// How often a service that waits for something is looked at again.
const RECHECK: Duration = Duration::from_millis(500);
/// Changes that are taken in before any is acted on.
const BATCH: usize = 256;

pub(super) struct Controller {
    client: Client,
    identity: String,
    domain: String,
    office: Office,
    is_leading: bool,
    cache: Cache,
    /// The last good ones.
    defaults: Defaults,
    /// The ConfigMap's data when it was last read.
    read_defaults: Option<Pairs>,
    roll: Roll,
    /// Activators whose links have broken.
    lost: BTreeSet<String>,
    tenants: HashMap<Key, Tenant>,
    ports: Ports,
    writer: Writer,
    stale: BTreeSet<Key>,
    is_all_stale: bool,
    waiting: BTreeSet<Key>,
}

impl Controller {
    pub(super) fn new(client: Client, identity: String, domain: String, office: Office) -> Self {
        Self {
            writer: Writer::new(client.clone(), office.clone()),
            client,
            identity,
            domain,
            office,
            is_leading: false,
            cache: Cache::default(),
            defaults: Defaults::default(),
            read_defaults: None,
            roll: Roll::default(),
            lost: BTreeSet::new(),
            tenants: HashMap::new(),
            ports: Ports::default(),
            stale: BTreeSet::new(),
            is_all_stale: true,
            waiting: BTreeSet::new(),
        }
    }

    /// `defaults` gets its first value once the control loop knows every service.
    pub(super) async fn run(
        mut self,
        control: mpsc::Sender<Event>,
        bulletin: Arc<Bulletin>,
        defaults: watch::Sender<Option<Defaults>>,
    ) {
        let mut changes = pin!(Cache::changes(&self.client).ready_chunks(BATCH));
        let mut ticks = interval(RECHECK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        _ = control.send(Event::Standby(true)).await;
        loop {
            tokio::select! {
                Some(batch) = changes.next() => batch.into_iter().for_each(|it| self.apply(it)),
                news = bulletin.next() => self.take(news),
                Some(key) = self.writer.finished() => self.stale.extend([key]),
                Some(()) = self.office.changed() => {}
                _ = ticks.tick() => {
                    self.stale.append(&mut self.waiting);
                    self.writer.tidy();
                }
            }
            if !self.cache.is_filled() {
                continue;
            }
            for event in self.reconcile() {
                _ = control.send(event).await;
            }
            if defaults.borrow().as_ref() != Some(&self.defaults) {
                defaults.send_replace(Some(self.defaults.clone()));
            }
        }
    }

    fn apply(&mut self, change: Change) {
        match change(&mut self.cache) {
            Effect::On(keys) => self.stale.extend(keys),
            Effect::OnAll => self.is_all_stale = true,
        }
    }

    fn take(&mut self, News { plans, lost }: News) {
        for (key, plan) in plans {
            if let Some(tenant) = self.tenants.get_mut(&key) {
                tenant.plan = Some(plan);
                self.stale.insert(key);
            }
        }
        if let Some(lost) = lost.filter(|lost| *lost != self.lost) {
            (self.lost, self.is_all_stale) = (lost, true);
        }
    }

    /// Starts the writes that are due, and returns what the control loop must hear.
    fn reconcile(&mut self) -> Vec<Event> {
        let mut events = Vec::new();
        if mem::replace(&mut self.is_leading, self.office.is_held()) != self.is_leading {
            info!(
                "{}",
                if self.is_leading { "holding the Lease" } else { "no longer holding the Lease" }
            );
            events.push(Event::Standby(!self.is_leading));
            self.writer.cancel_all();
            (self.is_all_stale, self.read_defaults) =
                (true, self.read_defaults.take().map(|_| Pairs::new()));
        }
        if mem::take(&mut self.is_all_stale) {
            self.read_defaults();
            events.extend(self.call_roll());
            self.stale.extend(self.cache.keys().chain(self.tenants.keys()).cloned());
        }
        // Stored ports come first, so that a new service cannot take one.
        for key in &self.stale {
            self.ports.restore(
                key,
                self.cache.our_slices(key).find_map(|(_, it)| slices::stored_port(it)),
            );
        }

        let ready: Vec<&PodInfo> = self.cache.activators().filter(|pod| pod.is_ready()).collect();
        let linked: Vec<_> =
            ready.iter().copied().filter(|pod| !self.lost.contains(&pod.name)).collect();
        let around = Surroundings {
            cache: &self.cache,
            defaults: &self.defaults,
            activators: if linked.is_empty() { &ready } else { &linked },
            domain: &self.domain,
            identity: &self.identity,
            is_leading: self.is_leading,
        };
        for key in mem::take(&mut self.stale) {
            if !self.tenants.contains_key(&key) && !tenant::is_called_for(&key, &self.cache) {
                continue;
            }
            let tenant =
                self.tenants.entry(key.clone()).or_insert_with(|| Tenant::new(key.clone()));
            let outcome = tenant.reconcile(&around, &mut self.ports);
            events.extend(outcome.news.map(|spec| Event::Workload(key.clone(), spec)));
            if outcome.is_over {
                self.tenants.remove(&key);
                self.ports.release(&key);
            } else if outcome.is_waiting || (self.is_leading && !outcome.writes.is_empty()) {
                self.waiting.insert(key.clone());
            }
            outcome.writes.into_iter().for_each(|write| self.writer.submit(&key, write));
        }
        events
    }

    /// A fault keeps the last good defaults. At the start there are none, so what is usable applies.
    fn read_defaults(&mut self) {
        let (uid, data) = self.cache.defaults().cloned().unwrap_or_default();
        if self.read_defaults.as_ref() == Some(&data) && !data.is_empty() {
            return;
        }
        let ((defaults, fault), is_first) = (Defaults::read(&data), self.read_defaults.is_none());
        self.read_defaults = Some(data);
        if fault.is_none() || is_first {
            self.defaults = defaults;
        }
        if let Some(fault) = fault {
            warn!("the ConfigMap {DEFAULTS} is not in force: {fault}");
            let subject = Subject::config_map(self.client.default_namespace(), DEFAULTS, &uid);
            let event = calls::event(&subject, &self.identity, true, "InvalidSettings", &fault);
            self.writer.submit(&DEFAULTS.into(), Write::new("event", event));
        }
    }

    fn call_roll(&mut self) -> Option<Event> {
        let names = |is_listed: fn(&PodInfo) -> bool| {
            self.cache
                .activators()
                .filter(|pod| is_listed(pod))
                .map(|pod| pod.name.clone())
                .collect()
        };
        let roll = Roll { ready: names(PodInfo::is_ready), all: names(|_| true) };
        (mem::replace(&mut self.roll, roll) != self.roll).then(|| Event::Roll(self.roll.clone()))
    }
}
