//! Runs writes in the background, one at a time for each thing that is written.

use std::{collections::HashMap, sync::Arc, time::Duration};

use anyhow::Context;
use kube::Client;
use tokio::{
    sync::Semaphore,
    task::JoinSet,
    time::{Instant, timeout},
};
use tracing::{debug, warn};

use super::{calls::Call, hand_back::HandBack};
use crate::kubernetes::{cache::Key, lease::Office};

/// Writes in flight at once. Counts have as many again, so that no wake-up waits behind slices.
const AT_ONCE: usize = 16;
/// The client repeats a throttled call within this time, as `Retry-After` says.
const TIME_LIMIT: Duration = Duration::from_secs(15);
/// How long the watch has to show a write, before the same write is made again.
const ECHO_TIME: Duration = Duration::from_secs(5);
const BACK_OFF: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(15));
const FORGOTTEN_AFTER: Duration = Duration::from_secs(60);
pub(super) const SCALE_LANE: &str = "scale";

/// A difference between the cluster and what it should be. It is submitted for as long as it lasts.
pub(super) struct Write {
    lane: String,
    action: Action,
}

#[derive(Clone)]
pub(super) enum Action {
    Call(Call),
    /// A change of count, the generation of the workload that it changes, and its event.
    Scale(Call, i64, Call),
    HandBack(HandBack),
}

pub(super) struct Writer {
    client: Client,
    office: Office,
    lanes: HashMap<(Key, String), Lane>,
    running: JoinSet<((Key, String), anyhow::Result<()>)>,
    for_counts: Arc<Semaphore>,
    for_others: Arc<Semaphore>,
}

struct Lane {
    latest: Action,
    /// `None` while it runs.
    ended: Option<Instant>,
    failures: u32,
}

impl Write {
    pub(super) fn new(lane: impl Into<String>, call: Call) -> Self {
        Self::of(lane, Action::Call(call))
    }

    pub(super) fn of(lane: impl Into<String>, action: Action) -> Self {
        Self { lane: lane.into(), action }
    }
}

impl Writer {
    pub(super) fn new(client: Client, office: Office) -> Self {
        let [for_counts, for_others] = [(); 2].map(|()| Arc::new(Semaphore::new(AT_ONCE)));
        Self {
            client,
            office,
            lanes: HashMap::new(),
            running: JoinSet::new(),
            for_counts,
            for_others,
        }
    }

    /// Starts `write`, unless its lane is busy or resting, or the Lease is not ours.
    pub(super) fn submit(&mut self, key: &Key, Write { lane, action }: Write) {
        let permits = if lane == SCALE_LANE { &self.for_counts } else { &self.for_others }.clone();
        let id = (key.clone(), lane);
        let lane = self.lanes.get(&id);
        if !self.office.is_held() || lane.is_some_and(|lane| !lane.is_open_to(&action)) {
            return;
        }
        let failures = lane.map_or(0, |lane| lane.failures);
        self.lanes.insert(id.clone(), Lane { latest: action.clone(), ended: None, failures });
        let (client, office) = (self.client.clone(), self.office.clone());
        self.running.spawn(async move {
            let _turn = permits.acquire().await;
            if !office.is_held() {
                return (id, Ok(()));
            }
            (id, timeout(TIME_LIMIT, action.run(&client)).await.context("no answer").flatten())
        });
    }

    /// Waits for a write to end, and returns the service that it was for.
    pub(super) async fn finished(&mut self) -> Option<Key> {
        let (id, outcome) = self.running.join_next().await?.ok()?;
        let lane = self.lanes.get_mut(&id)?;
        lane.ended = Some(Instant::now());
        lane.failures = if outcome.is_ok() { 0 } else { lane.failures.saturating_add(1) };
        if let Err(error) = outcome {
            // The cache is a moment behind, and a namespace that is being deleted takes nothing new.
            match error.downcast_ref() {
                Some(kube::Error::Api(status))
                    if lane.failures < 4 && [403, 404, 409].contains(&status.code) =>
                {
                    debug!("{}: cannot write {} yet: {}", id.0, id.1, status.message);
                }
                Some(kube::Error::Api(status)) => {
                    warn!("{}: cannot write {}: {}", id.0, id.1, status.message);
                }
                _ => warn!("{}: cannot write {}: {error}", id.0, id.1),
            }
        }
        Some(id.0)
    }

    pub(super) fn cancel_all(&mut self) {
        (self.running, self.lanes) = (JoinSet::new(), HashMap::new());
    }

    pub(super) fn tidy(&mut self) {
        self.lanes.retain(|_, lane| lane.ended.is_none_or(|at| at.elapsed() < FORGOTTEN_AFTER));
    }
}

impl Lane {
    fn is_open_to(&self, action: &Action) -> bool {
        let rest = match self.failures {
            0 if action.repeats(&self.latest) => ECHO_TIME,
            0 => Duration::ZERO,
            failures => BACK_OFF.1.min(BACK_OFF.0 * 2_u32.pow(failures.min(10) - 1)),
        };
        self.ended.is_some_and(|at| at.elapsed() >= rest)
    }
}

impl Action {
    fn repeats(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Call(one), Self::Call(other)) => one == other,
            (Self::Scale(one, a, _), Self::Scale(other, b, _)) => one == other && a == b,
            (Self::HandBack(one), Self::HandBack(other)) => one == other,
            _ => false,
        }
    }

    async fn run(self, client: &Client) -> anyhow::Result<()> {
        match self {
            Self::Call(call) => call.send(client).await,
            Self::HandBack(hand_back) => hand_back.run(client).await,
            Self::Scale(call, _, event) => {
                call.send(client).await?;
                // The next change of count must not wait for the event.
                let client = client.clone();
                tokio::spawn(timeout(TIME_LIMIT, async move { event.send(&client).await }));
                Ok(())
            }
        }
    }
}
