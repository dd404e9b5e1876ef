//! Shares requests among the backends of a split, by the weights that the autoscaler sends.

mod backend;
mod ledger;

use std::{sync::Arc, time::Duration};

use tidegate_forward::{
    Error, Request, Response, Timeouts,
    metrics::{Hop, Page},
};
use tidegate_proto::link::{self, BackendReport};

use self::backend::Backend;
use crate::Activator;

pub(crate) struct Split {
    pub(crate) name: String,
    backends: Vec<Arc<Backend>>,
    /// Of each backend. That of a disabled one is 0.
    chances: Vec<u64>,
    /// Counts the requests that found every backend disabled.
    strays: Arc<Hop>,
    timeouts: Timeouts,
    /// `None` in a fixed split.
    slow_after: Option<Duration>,
}

impl Split {
    /// A backend that `earlier` has too keeps its connections and its counts.
    pub(crate) fn new(split: &link::Split, earlier: Option<&Self>) -> Self {
        let backend = |listed: &link::Backend| {
            let mut known = earlier.into_iter().flat_map(|split| &split.backends);
            known.find(|it| it.is(listed)).cloned().unwrap_or_else(|| Backend::new(listed).into())
        };
        Self {
            name: split.name.clone(),
            backends: split.backends.iter().map(backend).collect(),
            chances: chances(&split.backends),
            strays: earlier.map(|split| split.strays.clone()).unwrap_or_default(),
            timeouts: split.timeouts.unwrap_or_default().into(),
            slow_after: (split.slow_after > 0).then(|| Duration::from_millis(split.slow_after)),
        }
    }

    /// An adaptive split tries another backend only for a request that has provably not been sent.
    pub(crate) async fn forward(
        &self,
        activator: &Activator,
        request: &mut Request,
    ) -> Result<Response, Error> {
        let mut chances = self.chances.clone();
        let mut outcome = Err(Error::Unavailable("every backend is disabled".into()));
        if chances.iter().all(|chance| *chance == 0) {
            self.strays.attempt().end(&outcome);
        }
        while let Some(index) = pick(&chances, |total| rand::random_range(0..total)) {
            let backend = &self.backends[index];
            outcome = backend.send(self, activator, request).await;
            let is_unsent = backend.is_outside() && matches!(outcome, Err(Error::Connect(_)));
            if !is_unsent || self.slow_after.is_none() || !request.can_resend() {
                break;
            }
            chances[index] = 0;
        }
        outcome
    }

    pub(crate) fn take_reports(&self) -> impl Iterator<Item = BackendReport> {
        self.backends.iter().filter_map(|it| it.ledger.take_report(&self.name, &it.listed.name))
    }

    pub(crate) fn describe(&self, page: &mut Page) {
        let hops = self.backends.iter().map(|backend| (&*backend.listed.name, &backend.hop));
        for (backend, hop) in hops.chain([("", &*self.strays)]) {
            hop.describe("tidegate_split", &[("split", &self.name), ("backend", backend)], page);
        }
    }
}

/// Where the enabled backends have no weight at all, they share evenly.
fn chances(backends: &[link::Backend]) -> Vec<u64> {
    let is_even = backends.iter().all(|it| it.disabled || it.weight == 0);
    let chance = |it: &link::Backend| match it.disabled {
        true => 0,
        false => u64::from(it.weight).max(is_even.into()),
    };
    backends.iter().map(chance).collect()
}

/// `draw` gives a number below its argument.
fn pick(chances: &[u64], draw: impl FnOnce(u64) -> u64) -> Option<usize> {
    let drawn = draw(Some(chances.iter().sum()).filter(|total| *total > 0)?);
    let mut reached = 0;
    chances.iter().position(|chance| {
        reached += chance;
        drawn < reached
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The backend for each number that can be drawn. A negative weight is a disabled backend's.
    fn picks(weights: &[i32]) -> Vec<usize> {
        let backend = |weight: &i32| link::Backend {
            weight: weight.unsigned_abs(),
            disabled: *weight < 0,
            ..link::Backend::default()
        };
        let chances = chances(&weights.iter().map(backend).collect::<Vec<_>>());
        (0..chances.iter().sum()).map(|drawn| pick(&chances, |_| drawn).unwrap()).collect()
    }

    #[test]
    fn picks_follow_the_weights_of_the_enabled_backends() {
        assert_eq!(picks(&[1, 0, -5, 3]), [0, 3, 3, 3]);
        assert_eq!(picks(&[-100, 0]), [1]);
        assert_eq!(pick(&[0, 0], |_| unreachable!()), None);
    }
}
