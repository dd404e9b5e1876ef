//! From a policy's advice to the count to run: bounds, waking, and the way down to zero.

#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

use crate::{
    DECISION_PERIOD, Decision, Second, Settings,
    feeds::Feeds,
    policies::{Advice, Memory, Situation, excess_burst_capacity},
    record::{Input, Occasion, Reason, Record},
    schedule::Bounds,
    seconds,
    settings::PolicyName,
    signal::{PER_MINUTE, RPS},
    window::Window,
};

/// The seconds that a [`Decision`] averages, under a policy without Knative's windows.
const GAUGE_WIDTH: Second = 6;
/// How long work keeps the last replica at least. Sources tell of it with some delay.
const WORK_LINGER: Second = 10;
/// Beyond any real load. It keeps nonsense from overflowing the sums.
const VALUE_LIMIT: f64 = 1e12;

/// Keeps one service's replica count. Its serialised form is a stored format.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Scaler {
    memory: Memory,
    feeds: Feeds,
    desired: u32,
    reason: Reason,
    /// Whether `initial-scale` replicas have been ready at once. Until then that is a minimum.
    initialized: bool,
    last_tick: Option<Second>,
    last_change: Option<Second>,
    last_rise: Option<Second>,
    /// When messages were last known to be in flight.
    last_work: Option<Second>,
    /// Since when nothing but the retention period has kept the last replica.
    unwanted_since: Option<Second>,
    /// Until when the count does not fall, and why.
    held: Option<(Second, Reason)>,
    #[serde(skip)]
    live: Live,
}

/// What a restart makes void.
#[derive(Clone, Debug, Default)]
struct Live {
    seen: Observation,
    decision: Decision,
    gauge: Option<Window>,
    /// Since when some replica has been ready, without a break.
    active_since: Option<Second>,
    /// When a request last woke the service. Its load takes a moment to reach the windows.
    woken: Option<Second>,
    /// The latest call's advice within the bounds, if the policy had any.
    advised: Option<u32>,
    inputs: Vec<Input>,
    records: Vec<Record>,
}

/// What is known of a service at one moment.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Observation {
    /// Replicas that take requests.
    pub ready: u32,
    /// Some replica is on its way, and within its deadline.
    pub starting: bool,
    /// Some request, stream or tunnel is waiting or open.
    pub busy: bool,
    /// Part of the load cannot be seen, so the count must not fall.
    pub blind: bool,
    /// A worker has a message in hand, or has had one since the reading before.
    pub working: bool,
    /// The failed readings in a row, of the signal that has the most.
    pub failures: u32,
    /// The fewest and the most replicas that the platform can run.
    pub range: Option<(u32, u32)>,
    /// The latest [`Scaler::last_rise`] in the service's `cooldown-group`.
    pub group_rise: Option<Second>,
    /// Unix time less the scaler's own, which does not follow when the clock is set.
    pub clock_skew: Second,
}

impl Scaler {
    /// Takes over a service with `ready` replicas running. `now` should be Unix time.
    pub fn new(settings: &Settings, now: Second, ready: u32) -> Self {
        let mut scaler = Self::at(settings, now, ready);
        scaler.initialized = ready > 0 || settings.initial_scale == 0;
        scaler.adjust(settings, now, ready, Reason::TakenOver);
        (scaler.last_change, scaler.last_rise) = (None, None);
        scaler
    }

    /// Takes over a service that an earlier scaler left at `count`, so `initial-scale` is past.
    pub fn resume(settings: &Settings, now: Second, count: u32) -> Self {
        let mut scaler = Self::at(settings, now, 0);
        scaler.hold(settings, now, count);
        scaler
    }

    /// As [`resume`](Self::resume), for replicas that are gone and have to be started anew.
    pub fn relaunch(settings: &Settings, now: Second, count: u32) -> Self {
        Self::resume(settings, now, count.min(settings.bounds_at(now).max.0))
    }

    fn at(settings: &Settings, now: Second, ready: u32) -> Self {
        Self {
            memory: Memory::new(settings, now, ready),
            feeds: Feeds::default(),
            desired: ready,
            reason: Reason::Load,
            initialized: true,
            last_tick: None,
            last_change: None,
            last_rise: None,
            last_work: None,
            unwanted_since: None,
            held: None,
            live: Live::default(),
        }
    }

    /// Goes on from a state that was stored `away` seconds ago. `count` is the platform's, if it
    /// keeps one. What was missed meanwhile is not taken for a lack of load.
    pub fn restore(&mut self, settings: &Settings, now: Second, away: Second, count: Option<u32>) {
        // In Knative's windows any gap counts as zero, for as long as it is in them.
        let least =
            if settings.policy == PolicyName::Knative { seconds(settings.window()) } else { 0 };
        self.hold_until(now + settings.memory_seconds().min(away).max(least), Reason::TakenOver);
        // Without a platform's count the replicas are gone, and none is started above the maximum.
        let count = count.unwrap_or(self.desired.min(self.bounds(settings, now).max.0));
        (self.desired, self.reason) = (count.min(self.desired), Reason::Other);
        self.hold(settings, now, count);
    }

    /// Keeps at least `count`, which someone else chose, until the policy has seen enough.
    pub fn hold(&mut self, settings: &Settings, now: Second, count: u32) {
        if count > self.desired {
            self.hold_until(now + settings.memory_seconds(), Reason::TakenOver);
            (self.desired, self.reason) = (count, Reason::Other);
        }
        self.adjust(settings, now, self.desired, Reason::TakenOver);
    }

    /// Goes on from `count`, which someone else has set, whether it is higher or lower.
    pub fn adopt(&mut self, settings: &Settings, now: Second, count: u32) {
        if count == self.desired {
            return;
        }
        if count > self.desired {
            self.hold_until(now + settings.memory_seconds(), Reason::TakenOver);
        }
        self.change(settings, now, Advice::new(count, Reason::OtherWriter, Vec::new()));
        self.adjust(settings, now, count, Reason::OtherWriter);
    }

    /// The count to run.
    pub fn desired(&self) -> u32 {
        self.desired
    }

    /// The latest figures of the request load.
    pub fn decision(&self) -> &Decision {
        &self.live.decision
    }

    /// What decided the count.
    pub fn reason(&self) -> Reason {
        self.reason
    }

    /// What each signal showed at the policy's latest decision.
    pub fn inputs(&self) -> &[Input] {
        &self.live.inputs
    }

    /// The signal that asked for the most replicas at that decision, if any asked for some.
    pub fn leading_signal(&self) -> Option<&str> {
        Input::leading(&self.live.inputs).map(|input| &*input.signal)
    }

    /// When the policy will next sample outside signals, so that they can be read just before.
    pub fn next_sample(&self, settings: &Settings, now: Second) -> Second {
        let period = seconds(settings.reading_period());
        match settings.policy {
            PolicyName::Knative => now - now.rem_euclid(period) + period,
            _ => self.last_tick.map_or(now, |tick| tick + period),
        }
    }

    /// When the count last rose.
    pub fn last_rise(&self) -> Option<Second> {
        self.last_rise
    }

    /// The records since the last call.
    pub fn take_records(&mut self) -> Vec<Record> {
        std::mem::take(&mut self.live.records)
    }

    /// Whether the service is at zero with no load on record, so that only a request or a change
    /// of settings can alter its count.
    pub fn is_dormant(&self, settings: &Settings) -> bool {
        let Decision { stable_load, panicking, .. } = self.live.decision;
        self.desired == 0 && stable_load == 0.0 && !panicking && !settings.may_rise_unasked()
    }

    /// Whether traffic should be recorded. Seconds at zero would water down Knative's first burst.
    pub fn wants_traffic(&self, ready: u32) -> bool {
        self.desired > 0 || ready > 0 || self.memory.name() != PolicyName::Knative
    }

    /// Gives a signal's value for the second `at`. A signal that is left out has no data.
    pub fn record(&mut self, settings: &Settings, at: Second, signal: &str, value: f64) {
        if value.is_nan() {
            return;
        }
        let value = value.clamp(-VALUE_LIMIT, VALUE_LIMIT);
        if signal == RPS && settings.watches(PER_MINUTE) {
            let peak = self.feeds.count_requests(at, value);
            self.record(settings, at, PER_MINUTE, peak);
        }
        if settings.watches(signal) {
            self.feeds.record(at, signal, value);
            self.memory.policy().record(settings, at, signal, value);
        }
        if signal == settings.metric.signal() && settings.policy != PolicyName::Knative {
            self.live.gauge.get_or_insert_with(|| Window::new(GAUGE_WIDTH)).record(at, value);
        }
    }

    /// Leaves zero for a held request, whatever the policy says.
    pub fn wake(&mut self, settings: &Settings, now: Second) {
        if self.desired == 0 {
            (self.live.woken, self.live.active_since) = (Some(now), None);
            self.adjust(settings, now, settings.activation_scale.max(1), Reason::Request);
            self.memory.policy().note_wake(now, self.desired);
        }
    }

    /// Brings the count up to date, and returns it. Call it each [`Settings::decision_period`].
    pub fn decide(&mut self, settings: &Settings, now: Second, seen: Observation) -> u32 {
        (self.live.seen, self.live.advised) = (seen, None);
        self.last_work = seen.working.then_some(now).or(self.last_work);
        let bounds = self.bounds(settings, now);
        self.initialized |= seen.ready >= settings.initial_scale.clamp(bounds.min.0, bounds.max.0);
        self.live.active_since = (seen.ready > 0).then(|| self.live.active_since.unwrap_or(now));
        if self.memory.name() != settings.policy {
            (self.memory, self.last_tick, self.live.gauge) =
                (Memory::new(settings, now, 0), None, None);
            self.hold_until(now + settings.memory_seconds(), Reason::TakenOver);
        }
        if let Some(load) = self.live.gauge.as_ref().map(|gauge| gauge.mean(now)) {
            let excess_burst_capacity = excess_burst_capacity(settings, seen.ready, load);
            self.live.decision = Decision {
                stable_load: load,
                panic_load: load,
                excess_burst_capacity,
                ..Decision::default()
            };
        }
        if !self.is_due(settings, now) {
            self.adjust(settings, now, self.desired, self.reason);
            return self.desired;
        }

        let mut advice = self.memory.policy().advise(&Situation {
            settings,
            feeds: &self.feeds,
            now,
            current: self.desired,
            ready: seen.ready,
            bounds,
            last_change: self.last_change,
            last_rise: self.last_rise.max(seen.group_rise),
        });
        self.feeds.turn();
        self.last_tick = Some(now);
        self.live.decision = advice.decision.unwrap_or(self.live.decision);
        let is_advice = settings.policy != PolicyName::Knative
            || advice.inputs.iter().any(|it| it.wants.is_some());
        self.live.advised = is_advice.then(|| self.bounded(settings, now, advice.clone()).count);
        self.live.inputs.clone_from(&advice.inputs);
        self.restrain(settings, now, &mut advice);
        self.conclude(settings, now, advice);
        self.desired
    }

    /// Whether an `interval` has passed since the policy last decided.
    pub(crate) fn is_due(&self, settings: &Settings, now: Second) -> bool {
        self.last_tick.is_none_or(|tick| now - tick >= settings.interval_seconds())
    }

    /// What the policy has advised in the latest call, within the bounds.
    pub(crate) fn advised(&self) -> Option<u32> {
        self.live.advised
    }

    /// Takes a count from a record of the past, as if it had been decided.
    pub(crate) fn replay(&mut self, count: u32) {
        self.desired = count;
    }

    /// Keeps the count from falling when that is not safe.
    fn restrain(&mut self, settings: &Settings, now: Second, advice: &mut Advice) {
        let (seen, current) = (self.live.seen, self.desired);
        if advice.lacks_data()
            && settings.policy == PolicyName::Knative
            && !settings.signals.is_empty()
        {
            self.hold_until(now + seconds(settings.window()), Reason::TakenOver);
        }
        if seen.failures >= settings.fallback_after {
            self.hold_until(now + settings.memory_seconds(), Reason::TakenOver);
        }
        if seen.failures > 0 && advice.count == current {
            advice.reason = Reason::NoData;
        }
        if seen.blind || advice.lacks_data() {
            advice.amend(advice.count.max(current), Reason::NoData);
        }
        self.held.take_if(|(until, _)| now >= *until);
        if let Some((until, reason)) = self.held {
            advice.defer(advice.count.max(current), reason, until);
        }
        // A start is never given up halfway: the next request would only have to repeat it.
        let has_just_woken = self.live.woken.is_some_and(|at| now - at <= DECISION_PERIOD);
        if has_just_woken || (seen.starting && seen.ready == 0) {
            advice.amend(advice.count.max(current), Reason::Starting);
        }
        let linger = settings.memory_seconds().max(WORK_LINGER);
        if self.last_work.is_some_and(|at| now - at <= linger) {
            advice.amend(advice.count.max(current.min(1)), Reason::InFlight);
        }
        if advice.count > 0 || seen.busy {
            self.unwanted_since = None;
            advice.amend(advice.count.max(1), Reason::Busy);
        } else if current > 0 && self.keeps_last_replica(settings, now) {
            advice.amend(1, Reason::LastReplica);
        }
    }

    fn keeps_last_replica(&mut self, settings: &Settings, now: Second) -> bool {
        let is_young =
            self.live.active_since.is_some_and(|it| now - it < seconds(settings.window()));
        // The other policies have periods of their own for this.
        if is_young && settings.policy == PolicyName::Knative {
            return true;
        }
        let unwanted_for = now - *self.unwanted_since.get_or_insert(now);
        (unwanted_for as f64) < settings.retention_period.as_secs_f64()
    }

    fn hold_until(&mut self, until: Second, reason: Reason) {
        if self.held.is_none_or(|(end, _)| end < until) {
            self.held = Some((until, reason));
        }
    }

    /// Moves to `count` without asking the policy.
    fn adjust(&mut self, settings: &Settings, now: Second, count: u32, reason: Reason) {
        let reason = if count == 0 && reason == Reason::TakenOver { Reason::Load } else { reason };
        self.conclude(settings, now, Advice::new(count, reason, Vec::new()));
    }

    fn conclude(&mut self, settings: &Settings, now: Second, mut advice: Advice) {
        if !self.initialized {
            advice.amend(advice.count.max(settings.initial_scale), Reason::InitialScale);
        }
        if self.live.seen.failures >= settings.fallback_after {
            advice.amend(advice.count.max(settings.fallback_scale), Reason::Fallback);
        }
        let advice = self.bounded(settings, now, advice);
        if (advice.count, advice.reason) == (self.desired, self.reason) {
            return;
        }
        if advice.count != self.desired {
            self.last_change = Some(now);
            self.last_rise = if advice.count > self.desired { Some(now) } else { self.last_rise };
        }
        self.change(settings, now, advice);
    }

    /// Takes `advice` as it is, and records it.
    fn change(&mut self, settings: &Settings, now: Second, advice: Advice) {
        let (from, unix_time) = (self.desired, now + self.live.seen.clock_skew);
        (self.desired, self.reason) = (advice.count, advice.reason);
        let (ready, bounds) = (self.live.seen.ready, self.bounds(settings, now));
        let occasion = Occasion { now, unix_time, from, ready, bounds };
        self.live.records.push(Record::new(settings, &occasion, advice));
    }

    fn bounds(&self, settings: &Settings, now: Second) -> Bounds {
        let bounds = settings.bounds_at(now + self.live.seen.clock_skew);
        let (least, most) = self.live.seen.range.unwrap_or((0, u32::MAX));
        let limited = |(count, reason): (u32, _)| match count.min(most).max(least) {
            limit if limit == count => (count, reason),
            limit => (limit, Reason::PlatformLimit),
        };
        Bounds { min: limited(bounds.min), max: limited(bounds.max) }
    }

    fn bounded(&self, settings: &Settings, now: Second, mut advice: Advice) -> Advice {
        let mut bounds = self.bounds(settings, now);
        // Above its maximum, a backlog's count comes down by steps like any other.
        if settings.policy == PolicyName::Backlog {
            bounds.max.0 = bounds.max.0.max(self.desired);
        }
        advice.keep_within(bounds);
        advice
    }
}
