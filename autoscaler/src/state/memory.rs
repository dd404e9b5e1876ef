//! What the control loop remembers, and when that goes to disk.

use std::{
    collections::{BTreeMap, HashMap},
    path::Path,
    sync::Arc,
};

use tidegate_policy::{Scaler, Second, split::Weights};

use super::{Heirloom, Legacy, Snapshot, Store};
use crate::history::History;

/// A crash loses at most this many seconds of samples.
const SAVE_PERIOD: Second = 5;
/// A cluster's services appear one by one. For this long a stored one may still come.
const CLAIM_PERIOD: Second = 600;

#[derive(Default)]
pub(crate) struct Memory {
    pub(crate) history: History,
    /// Whether something has been decided since the last save.
    pub(crate) has_news: bool,
    store: Option<Store>,
    unclaimed: HashMap<Arc<str>, Heirloom>,
    weights: BTreeMap<Arc<str>, Weights>,
    saved_at: Second,
    first_save: Option<Second>,
}

impl Memory {
    pub(crate) fn open(folder: Option<&Path>) -> anyhow::Result<Self> {
        let Some(folder) = folder else { return Ok(Self::default()) };
        let (store, Legacy { saved_at, services, splits: weights, history }) = Store::open(folder)?;
        Ok(Self {
            history,
            store: Some(store),
            unclaimed: services,
            weights,
            saved_at,
            ..Self::default()
        })
    }

    pub(crate) fn saved_at(&self) -> Second {
        self.saved_at
    }

    pub(crate) fn claim(&mut self, service: &str) -> Option<Heirloom> {
        self.has_news = true;
        self.unclaimed.remove(service)
    }

    pub(crate) fn claim_weights(&mut self, split: &str) -> Option<Weights> {
        self.weights.remove(split)
    }

    pub(crate) fn forget(&mut self, service: &str) {
        self.has_news = true;
        self.history.forget(service);
    }

    pub(crate) fn write_journal(&mut self) {
        let lines = self.history.take_unwritten();
        if let Some(store) = &self.store {
            store.append(lines);
        }
    }

    pub(crate) fn is_save_due(&self, now: Second, has_samples: bool) -> bool {
        let is_stale = self.has_news || (has_samples && now - self.saved_at >= SAVE_PERIOD);
        is_stale && self.store.as_ref().is_some_and(Store::is_idle)
    }

    pub(crate) fn save(
        &mut self,
        now: Second,
        services: impl Iterator<Item = (Arc<str>, Option<Scaler>)>,
        splits: BTreeMap<Arc<str>, Weights>,
    ) {
        let Some(store) = &self.store else { return };
        if now - *self.first_save.get_or_insert(now) > CLAIM_PERIOD {
            self.unclaimed.drain().for_each(|(name, _)| self.history.forget(&name));
        }
        let unclaimed = self.unclaimed.iter().filter_map(|(name, heirloom)| match heirloom {
            Heirloom::Scaler { scaler, .. } => Some((name.clone(), Some(Scaler::clone(scaler)))),
            Heirloom::Count(_) => None,
        });
        store.save(Snapshot {
            saved_at: now,
            services: unclaimed.chain(services).collect(),
            splits,
        });
        (self.saved_at, self.has_news) = (now, false);
    }

    pub(crate) async fn close(self) {
        if let Some(store) = self.store {
            store.close().await;
        }
    }
}
