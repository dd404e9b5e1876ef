//! The weights of a traffic split, which move away from a failing backend as GOV.UK Notify's do.

mod slowness;
#[cfg(test)]
mod tests;
mod tuning;

use serde::{Deserialize, Serialize};

pub use self::{
    slowness::{Deliveries, Delivery, Requests, Tally},
    tuning::Tuning,
};
use crate::{Second, seconds};

/// What the weights of an adaptive split add up to.
pub const TOTAL: u32 = 100;

/// No change alters the total.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Weights {
    backends: Vec<Backend>,
    changed_at: Second,
}

/// One backend's share.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[non_exhaustive]
pub struct Backend {
    /// Its name.
    pub name: String,
    /// Its weight now.
    pub weight: u32,
    /// The weight that it returns to.
    pub resting: u32,
    /// A disabled backend keeps its weight, and gets no requests.
    pub enabled: bool,
    cut_at: Option<Second>,
}

/// Weights that an operator cannot have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the weights must add up to {total}, but these add up to {given}")]
pub struct WrongTotal {
    total: u64,
    given: u64,
}

impl Weights {
    /// Each backend at its resting point.
    pub fn new(resting: impl IntoIterator<Item = (String, u32)>, now: Second) -> Self {
        let backend = |(name, resting)| Backend {
            name,
            weight: resting,
            resting,
            enabled: true,
            cut_at: None,
        };
        Self { backends: resting.into_iter().map(backend).collect(), changed_at: now }
    }

    /// Goes on from `earlier` if the backends and resting points are the same. A backend that was
    /// disabled stays so in any case. Returns whether they were the same.
    pub fn inherit(&mut self, earlier: &Self) -> bool {
        let before = |backend: &Backend| earlier.backends.iter().find(|it| it.name == backend.name);
        let is_known = |it: &Backend| before(it).is_some_and(|old| old.resting == it.resting);
        let is_same =
            self.backends.len() == earlier.backends.len() && self.backends.iter().all(is_known);
        for backend in &mut self.backends {
            match before(backend) {
                Some(old) if is_same => backend.clone_from(old),
                Some(old) => backend.enabled = old.enabled,
                None => {}
            }
        }
        if is_same {
            self.changed_at = earlier.changed_at;
        }
        is_same
    }

    /// In the order in which they were given. Other methods take an index into this.
    pub fn backends(&self) -> &[Backend] {
        &self.backends
    }

    /// Takes a step from `backend`, unless it is within its hold-off. The other enabled backends
    /// share it, except the `ailing`. Returns whether anything has moved.
    pub fn cut(&mut self, backend: usize, ailing: &[usize], tuning: &Tuning, now: Second) -> bool {
        let Backend { weight, enabled, cut_at, .. } = self.backends[backend];
        let heirs: Vec<_> =
            self.enabled().filter(|other| *other != backend && !ailing.contains(other)).collect();
        let is_held_off = cut_at.is_some_and(|at| now - at < seconds(tuning.hold_off));
        if !tuning.adaptive || !enabled || weight == 0 || is_held_off || heirs.is_empty() {
            return false;
        }
        let loss = weight.min(tuning.step);
        for (heir, gain) in heirs.iter().zip(self.shares(&heirs, loss)) {
            self.backends[*heir].weight += gain;
        }
        self.backends[backend].weight -= loss;
        (self.backends[backend].cut_at, self.changed_at) = (Some(now), now);
        true
    }

    /// After a quiet time, moves each enabled backend at most a step toward its resting point.
    /// Returns whether anything has moved.
    pub fn restore(&mut self, tuning: &Tuning, now: Second) -> bool {
        if !tuning.adaptive || now - self.changed_at < seconds(tuning.restore_after) {
            return false;
        }
        let room = |distance: fn(&Backend) -> u32| -> Vec<u32> {
            let step = |it: &Backend| if it.enabled { distance(it).min(tuning.step) } else { 0 };
            self.backends.iter().map(step).collect()
        };
        let up = room(|it| it.resting.saturating_sub(it.weight));
        let down = room(|it| it.weight.saturating_sub(it.resting));
        let moved = up.iter().sum::<u32>().min(down.iter().sum());
        if moved == 0 {
            return false;
        }
        let moves = apportion(moved, &up).into_iter().zip(apportion(moved, &down));
        for (backend, (gain, loss)) in self.backends.iter_mut().zip(moves) {
            backend.weight = backend.weight + gain - loss;
        }
        self.changed_at = now;
        true
    }

    /// Gives some backends the weights that an operator asks for. The others share the rest.
    pub fn set(&mut self, chosen: &[(usize, u32)], now: Second) -> Result<(), WrongTotal> {
        let is_chosen = |index: &usize| chosen.iter().any(|(backend, _)| backend == index);
        let others: Vec<_> = (0..self.backends.len()).filter(|it| !is_chosen(it)).collect();
        let total = self.backends.iter().map(|it| u64::from(it.weight)).sum();
        let given = chosen.iter().map(|(_, weight)| u64::from(*weight)).sum();
        if given > total || (given < total && others.is_empty()) {
            return Err(WrongTotal { total, given });
        }
        let rest = others.iter().copied().zip(self.shares(&others, (total - given) as u32));
        for (backend, weight) in rest.chain(chosen.iter().copied()) {
            self.backends[backend].weight = weight;
        }
        self.changed_at = now;
        Ok(())
    }

    /// Enables or disables a backend, which restarts the quiet time.
    pub fn enable(&mut self, backend: usize, enabled: bool, now: Second) {
        (self.backends[backend].enabled, self.changed_at) = (enabled, now);
    }

    fn enabled(&self) -> impl Iterator<Item = usize> {
        (0..self.backends.len()).filter(|index| self.backends[*index].enabled)
    }

    /// By their weights. Where those are all 0, by their resting points, or else evenly.
    fn shares(&self, among: &[usize], amount: u32) -> Vec<u32> {
        let bases: [fn(&Backend) -> u32; 3] = [|it| it.weight, |it| it.resting, |_| 1];
        let mut claims =
            bases.iter().map(|base| among.iter().map(|it| base(&self.backends[*it])).collect());
        let claims = claims.find(|claims: &Vec<u32>| claims.iter().any(|claim| *claim > 0));
        apportion(amount, &claims.unwrap_or_default())
    }
}

/// Divides `amount` in proportion to `claims`. The largest remainders get what rounding leaves.
pub fn apportion(amount: u32, claims: &[u32]) -> Vec<u32> {
    let total = claims.iter().map(|claim| u64::from(*claim)).sum::<u64>().max(1);
    let scaled = |index: usize| u64::from(amount) * u64::from(claims[index]);
    let mut shares: Vec<_> = (0..claims.len()).map(|it| (scaled(it) / total) as u32).collect();
    let mut by_remainder: Vec<_> = (0..claims.len()).filter(|it| claims[*it] > 0).collect();
    by_remainder.sort_by_key(|index| std::cmp::Reverse(scaled(*index) % total));
    let left = amount - shares.iter().sum::<u32>();
    by_remainder.into_iter().take(left as usize).for_each(|index| shares[index] += 1);
    shares
}
