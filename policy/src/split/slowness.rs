//! How much of a backend's recent work was slow, by its replies or by reports of delivery.

use std::{
    collections::{BTreeMap, HashMap},
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
};

use super::{Tuning, Weights};
use crate::{Second, seconds};

/// The messages that are followed at once. Past this, an even sample of them is.
pub(super) const FOLLOWED: usize = 200_000;

/// One backend's work within `slow-window`, without what has failed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Tally {
    pub slow: i64,
    pub total: i64,
}

/// One backend's requests, by the second in which they began.
#[derive(Clone, Debug, Default)]
pub struct Requests(BTreeMap<Second, Tally>);

/// A report on one message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Delivery {
    Sent { backend: usize },
    Delivered,
    Failed,
}

/// The recent messages of a split, by the hash of their ids.
#[derive(Debug, Default)]
pub struct Deliveries {
    messages: HashMap<u64, Message>,
    /// One id in two to the power of this is followed.
    thinning: u32,
}

/// A provider's report may overtake the sender's, so any part may be the first to be known.
#[derive(Debug, Default)]
struct Message {
    first_heard: Second,
    sent: Option<(usize, Second)>,
    delivered: Option<Second>,
    has_failed: bool,
}

impl Weights {
    /// The enabled backends that are slow, from a tally for each backend.
    pub fn slow(&self, tallies: &[Tally], tuning: &Tuning) -> Vec<usize> {
        let is_slow = |Tally { slow, total }| {
            total > 0 && slow as f64 * 100.0 >= tuning.slow_percentage * total as f64
        };
        self.enabled().filter(|backend| is_slow(tallies[*backend])).collect()
    }
}

impl Requests {
    /// Adds to the requests of one second. A negative count takes back some that have failed.
    pub fn add(&mut self, began: Second, Tally { slow, total }: Tally) {
        let tally = self.0.entry(began).or_default();
        (tally.slow, tally.total) = (tally.slow + slow, tally.total + total);
    }

    /// Also forgets what has left the window.
    pub fn tally(&mut self, tuning: &Tuning, now: Second) -> Tally {
        self.0 = self.0.split_off(&(now - seconds(tuning.slow_window)));
        // After a restart, a request may be taken back that was never counted here.
        let add = |sum: Tally, it: &Tally| Tally {
            slow: sum.slow + it.slow.clamp(0, it.total.max(0)),
            total: sum.total + it.total.max(0),
        };
        self.0.values().fold(Tally::default(), add)
    }
}

impl Deliveries {
    /// Takes a report. A repeated one changes nothing.
    pub fn report(&mut self, id: &str, delivery: Delivery, now: Second) {
        while self.messages.len() >= FOLLOWED {
            self.thinning += 1;
            self.messages.retain(|hash, _| hash.trailing_zeros() >= self.thinning);
        }
        let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(id);
        if hash.trailing_zeros() < self.thinning {
            return;
        }
        let new = || Message { first_heard: now, ..Message::default() };
        let message = self.messages.entry(hash).or_insert_with(new);
        match delivery {
            // A message that has failed may be sent again, through another backend.
            Delivery::Sent { backend } if message.sent.is_some_and(|(it, _)| it != backend) => {
                *message = Message { sent: Some((backend, now)), ..new() };
            }
            Delivery::Sent { backend } => _ = message.sent.get_or_insert((backend, now)),
            Delivery::Delivered => _ = message.delivered.get_or_insert(now),
            Delivery::Failed => message.has_failed = true,
        }
    }

    /// A tally for each of so many `backends`. Also forgets what has left the window.
    pub fn tallies(&mut self, backends: usize, tuning: &Tuning, now: Second) -> Vec<Tally> {
        self.messages.retain(|_, it| now - it.first_heard <= seconds(tuning.slow_window));
        if self.messages.len() < FOLLOWED / 4 {
            self.thinning = self.thinning.saturating_sub(1);
        }
        let mut tallies = vec![Tally::default(); backends];
        for message in self.messages.values().filter(|message| !message.has_failed) {
            let Some((backend, sent)) = message.sent else { continue };
            let Some(tally) = tallies.get_mut(backend) else { continue };
            let took = message.delivered.unwrap_or(now) - sent;
            tally.slow += i64::from(took > seconds(tuning.slow_delivery_after));
            tally.total += 1;
        }
        tallies
    }
}
