//! The splits of the file. Their weights are decided here, so that all activators have the same.

mod split;

use std::{collections::BTreeMap, mem, sync::Arc};

use serde::Deserialize;
use tidegate_policy::{Second, split::Weights};
use tidegate_proto::{
    link::{self, BackendReport},
    status::{SplitChange, SplitStatus},
};

use self::split::Split;
use crate::{
    admin::{Caller, Refused},
    clock::Time,
    config::SplitSpec,
    state::Memory,
    token::Token,
};

#[derive(Default)]
pub(crate) struct Splits {
    all: BTreeMap<Arc<str>, Split>,
    admin_token: Option<Token>,
    /// Whether the activators have yet to hear of a change.
    is_changed: bool,
}

/// A call to the admin API that changes a split.
pub(crate) enum Order {
    Change(SplitChange),
    Deliveries(Vec<DeliveryReport>),
}

#[derive(Deserialize)]
pub(crate) struct DeliveryReport {
    id: String,
    status: DeliveryStatus,
    backend: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum DeliveryStatus {
    Sent,
    Delivered,
    Failed,
}

impl Splits {
    pub(crate) fn configure(
        &mut self,
        specs: BTreeMap<Arc<str>, SplitSpec>,
        admin_token: Option<Token>,
        memory: &mut Memory,
        time: Time,
    ) {
        let mut earlier = mem::take(&mut self.all);
        self.is_changed |= !earlier.is_empty() || !specs.is_empty();
        for (name, spec) in specs {
            let split = match earlier.remove(&name) {
                Some(split) => split.with(spec, time),
                None => Split::new(name.clone(), spec, memory.claim_weights(&name).as_ref(), time),
            };
            self.all.insert(name, split);
        }
        earlier.keys().for_each(|name| memory.forget(name));
        self.admin_token = admin_token;
    }

    pub(crate) fn on_report(&mut self, report: BackendReport, time: Time) {
        if let Some(split) = self.all.get_mut(&*report.split) {
            split.on_report(report, time);
        }
    }

    pub(crate) fn tick(&mut self, before: Second, time: Time) {
        self.all.values_mut().for_each(|split| split.tick(before, time));
    }

    pub(crate) fn obey(
        &mut self,
        name: &str,
        caller: &Caller,
        order: Order,
        time: Time,
    ) -> Result<SplitStatus, Refused> {
        let is_admin = caller.bears(self.admin_token.as_ref());
        if matches!(order, Order::Change(_)) && !is_admin && !caller.is_local {
            return Err(Refused::unauthorized("this needs `admin-token`, or a caller on loopback"));
        }
        let Some(split) = self.all.get_mut(name) else {
            return Err(Refused::unknown("split", name, self.names()));
        };
        match order {
            Order::Change(change) => split.change(&change, time),
            Order::Deliveries(_) if !caller.bears(split.spec.callback_token.as_ref()) => {
                return Err(Refused::unauthorized("this needs the split's `callback-token`"));
            }
            Order::Deliveries(reports) => split.on_deliveries(&reports, time.now),
        }
        .map_err(Refused::invalid)?;
        Ok(split.status())
    }

    /// Records the changes. Returns what activators need, if there were any.
    pub(crate) fn publish(&mut self, memory: &mut Memory) -> Option<link::Splits> {
        for (name, split) in &mut self.all {
            for change in split.take_changes() {
                memory.history.add(name, &change, &change.text);
                self.is_changed = true;
            }
        }
        memory.has_news |= self.is_changed;
        mem::take(&mut self.is_changed).then(|| self.routes())
    }

    pub(crate) fn routes(&self) -> link::Splits {
        link::Splits { splits: self.all.values().map(Split::route).collect() }
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> + Clone {
        self.all.keys().map(|name| &**name)
    }

    pub(crate) fn status(&self) -> Vec<SplitStatus> {
        self.all.values().map(Split::status).collect()
    }

    pub(crate) fn to_store(&self) -> BTreeMap<Arc<str>, Weights> {
        self.all.iter().map(|(name, split)| (name.clone(), split.weights.clone())).collect()
    }
}
