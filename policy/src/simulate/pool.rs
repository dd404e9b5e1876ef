//! Simulated replicas, which start, take requests and drain as the real ones do.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, VecDeque},
};

use super::{Error, REPLICA_LIMIT, Summary};
use crate::{Observation, Settings, settings::Balancing};

/// They are numbered in the order of their launch.
pub(super) type Id = u64;

pub(super) struct Pool {
    replicas: BTreeMap<Id, Replica>,
    /// When each will be ready, in order.
    starting: VecDeque<(f64, Id)>,
    /// The ready ones that have a free slot.
    free: BTreeSet<Id>,
    ready: u32,
    launched: Id,
    next_in_turn: Option<Id>,
    slots: u32,
    start_time: f64,
    replica_seconds: f64,
    peak: u32,
}

struct Replica {
    launched: f64,
    state: State,
    in_flight: u32,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Starting,
    Ready,
    Draining,
}

impl Pool {
    /// Times are seconds since the run began, when `count` replicas are ready.
    pub(super) fn new(settings: &Settings, start_time: f64, count: u32) -> Result<Self, Error> {
        let takes_turns = match settings.load_balancing {
            Balancing::Auto => !(1..=3).contains(&settings.container_concurrency),
            chosen => chosen != Balancing::FirstAvailable,
        };
        let limits = [settings.container_concurrency, settings.max_replica_concurrency()];
        let mut pool = Self {
            replicas: BTreeMap::new(),
            starting: VecDeque::new(),
            free: BTreeSet::new(),
            ready: 0,
            launched: 0,
            next_in_turn: takes_turns.then_some(0),
            slots: limits.into_iter().find(|limit| *limit > 0).unwrap_or(u32::MAX),
            start_time: 0.0,
            replica_seconds: 0.0,
            peak: 0,
        };
        pool.resize(0.0, count)?;
        pool.promote(0.0);
        Ok(Self { start_time, ..pool })
    }

    pub(super) fn observation(&self, busy: bool) -> Observation {
        Observation {
            ready: self.ready,
            starting: !self.starting.is_empty(),
            busy,
            ..Observation::default()
        }
    }

    pub(super) fn ready(&self) -> u32 {
        self.ready
    }

    pub(super) fn next_ready(&self) -> Option<f64> {
        self.starting.front().map(|(at, _)| *at)
    }

    pub(super) fn promote(&mut self, now: f64) {
        while let Some((_, id)) = self.starting.pop_front_if(|(at, _)| *at <= now) {
            self.admit(id);
        }
    }

    pub(super) fn resize(&mut self, now: f64, count: u32) -> Result<(), Error> {
        let live = self.ready + self.starting.len() as u32;
        match count {
            _ if count > REPLICA_LIMIT => return Err(Error::TooManyReplicas),
            _ if count > live => self.grow(now, count - live),
            _ if count < live => self.shrink(now, live - count),
            _ => {}
        }
        Ok(())
    }

    pub(super) fn take_slot(&mut self) -> Option<Id> {
        let in_turn = self.free.range(self.next_in_turn.unwrap_or(0)..).next();
        let id = *in_turn.or(self.free.first())?;
        self.next_in_turn = self.next_in_turn.map(|_| id + 1);
        let replica = self.replicas.get_mut(&id)?;
        replica.in_flight += 1;
        if replica.in_flight == self.slots {
            self.free.remove(&id);
        }
        Some(id)
    }

    pub(super) fn put_back(&mut self, now: f64, id: Id) {
        let Some(replica) = self.replicas.get_mut(&id) else { return };
        replica.in_flight -= 1;
        match replica.state {
            State::Draining => self.stop_if_drained(now, id),
            _ => _ = self.free.insert(id),
        }
    }

    pub(super) fn summary(&self, now: f64) -> Summary {
        let ages = self.replicas.values().map(|replica| now - replica.launched);
        let replica_seconds = ages.fold(self.replica_seconds, |sum, age| sum + age);
        Summary { seconds: now, replica_seconds, peak_replicas: self.peak, ..Summary::default() }
    }

    fn grow(&mut self, now: f64, missing: u32) {
        let draining = self.replicas.iter().filter(|(_, it)| it.state == State::Draining);
        let taken_back: Vec<_> = draining.map(|(id, _)| *id).take(missing as usize).collect();
        for _ in taken_back.len()..missing as usize {
            self.launched += 1;
            self.replicas.insert(
                self.launched,
                Replica { launched: now, state: State::Starting, in_flight: 0 },
            );
            self.starting.push_back((now + self.start_time, self.launched));
        }
        taken_back.into_iter().for_each(|id| self.admit(id));
        self.peak = self.peak.max(self.replicas.len() as u32);
    }

    /// The idlest go first, of those the unready, and then the newest.
    fn shrink(&mut self, now: f64, surplus: u32) {
        let live = self.replicas.iter().filter(|(_, it)| it.state != State::Draining);
        let mut order: Vec<_> =
            live.map(|(id, it)| (it.in_flight, it.state == State::Ready, Reverse(*id))).collect();
        order.sort_unstable();
        for (_, was_ready, Reverse(id)) in order.into_iter().take(surplus as usize) {
            self.ready -= u32::from(was_ready);
            self.free.remove(&id);
            self.replicas.entry(id).and_modify(|replica| replica.state = State::Draining);
            self.stop_if_drained(now, id);
        }
        self.starting.retain(|(_, id)| self.replicas.contains_key(id));
    }

    fn admit(&mut self, id: Id) {
        let Some(replica) = self.replicas.get_mut(&id) else { return };
        replica.state = State::Ready;
        self.ready += 1;
        self.free.extend((replica.in_flight < self.slots).then_some(id));
    }

    fn stop_if_drained(&mut self, now: f64, id: Id) {
        if self.replicas.get(&id).is_some_and(|replica| replica.in_flight == 0) {
            self.replica_seconds += self.replicas.remove(&id).map_or(0.0, |it| now - it.launched);
        }
    }
}
