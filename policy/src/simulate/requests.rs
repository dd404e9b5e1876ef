//! A run over single requests, which queue for slots as they do in the activator.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, VecDeque},
};

use super::{
    Error, Outcomes, SPAN_LIMIT, Step, Summary,
    pool::{Id, Pool},
};
use crate::{
    Scaler, Second, Settings,
    settings::Metric,
    signal::{CONCURRENCY, RPS},
};

#[derive(Clone, Debug)]
pub(super) struct Log {
    origin: Second,
    /// In order of arrival.
    requests: Vec<Request>,
}

/// In seconds. Arrivals count from the log's origin.
#[derive(Clone, Copy, Debug)]
struct Request {
    arrival: f64,
    duration: f64,
}

struct Run<'a> {
    settings: &'a Settings,
    origin: Second,
    now: f64,
    scaler: Scaler,
    pool: Pool,
    queue: VecDeque<Request>,
    /// By the bits of their ends, which order as positive numbers do.
    running: BinaryHeap<Reverse<(u64, Id)>>,
    /// Of the current second.
    request_seconds: f64,
    arrivals: f64,
    waits: Vec<f64>,
    cold_starts: u64,
}

/// Of events at the same instant, the first of these goes first.
#[derive(Clone, Copy)]
enum Event {
    End,
    Ready,
    Tick,
    Timeout,
    Arrival,
}

impl Log {
    pub(super) fn new(mut requests: Vec<(f64, f64)>) -> Self {
        requests.retain(|(arrival, _)| arrival.is_finite());
        requests.sort_by(|a, b| a.0.total_cmp(&b.0));
        let origin = requests.first().map_or(0.0, |(arrival, _)| arrival.floor());
        // A Unix time as a float is not exact beyond microseconds.
        let request = |(arrival, duration): (f64, f64)| Request {
            arrival: ((arrival - origin) * 1e6).round() / 1e6,
            duration: duration.max(0.0),
        };
        Self { origin: origin as Second, requests: requests.into_iter().map(request).collect() }
    }

    pub(super) fn span(&self) -> (Second, Second) {
        let length = self.requests.last().map_or(0.0, |request| request.arrival);
        (self.origin, self.origin.saturating_add(length as Second))
    }

    pub(super) fn run(
        &self,
        settings: &Settings,
        start_time: f64,
        observe: &mut dyn FnMut(Step),
    ) -> Result<Summary, Error> {
        let longest =
            self.requests.iter().map(|request| request.duration).fold(start_time, f64::max);
        if longest > SPAN_LIMIT as f64 {
            return Err(Error::TooLong);
        }
        let scaler = Scaler::new(settings, self.origin, 0);
        let mut run = Run {
            pool: Pool::new(settings, start_time, scaler.desired())?,
            settings,
            scaler,
            origin: self.origin,
            now: 0.0,
            queue: VecDeque::new(),
            running: BinaryHeap::new(),
            request_seconds: 0.0,
            arrivals: 0.0,
            waits: Vec::with_capacity(self.requests.len()),
            cold_starts: 0,
        };
        let (mut coming, mut tick) = (self.requests.iter().copied().peekable(), 1);
        while coming.peek().is_some() || run.in_flight() > 0 {
            let arrival = coming.peek().map(|request| request.arrival);
            match run.advance(tick as f64, arrival) {
                Event::End => run
                    .running
                    .pop()
                    .into_iter()
                    .for_each(|Reverse((_, id))| run.pool.put_back(run.now, id)),
                Event::Ready => run.pool.promote(run.now),
                Event::Tick if tick > 2 * SPAN_LIMIT => return Err(Error::TooLong),
                Event::Tick => {
                    observe(run.close_second(tick)?);
                    let is_at_rest = run.in_flight() == 0 && run.scaler.is_dormant(settings);
                    tick = 1 + arrival.filter(|_| is_at_rest).map_or(tick, |at| at as Second);
                }
                Event::Timeout => _ = run.queue.pop_front(),
                Event::Arrival => coming.next().map_or(Ok(()), |request| run.arrive(request))?,
            }
            run.dispatch();
        }
        let requests = Some(outcomes(self.requests.len(), &mut run.waits));
        Ok(Summary { cold_starts: run.cold_starts, requests, ..run.pool.summary(run.now) })
    }
}

impl Run<'_> {
    /// Moves the clock to the next event.
    fn advance(&mut self, tick: f64, arrival: Option<f64>) -> Event {
        let patience = Some(self.settings.queue_timeout.as_secs_f64()).filter(|it| *it > 0.0);
        let times = [
            (self.running.peek().map(|Reverse((end, _))| f64::from_bits(*end)), Event::End),
            (self.pool.next_ready(), Event::Ready),
            (Some(tick), Event::Tick),
            (
                self.queue.front().zip(patience).map(|(it, patience)| it.arrival + patience),
                Event::Timeout,
            ),
            (arrival, Event::Arrival),
        ];
        let due = times.into_iter().filter_map(|(at, event)| Some((at?, event)));
        let (at, event) = due.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or((tick, Event::Tick));
        self.request_seconds += (at - self.now) * self.in_flight() as f64;
        self.now = at;
        event
    }

    fn arrive(&mut self, request: Request) -> Result<(), Error> {
        self.arrivals += 1.0;
        self.queue.push_back(request);
        self.dispatch();
        // Without a limit of their own, replicas refuse what is beyond `max-replica-concurrency`.
        let depth = match (self.settings.container_concurrency, self.pool.ready()) {
            (0, 1..) => 0,
            (_, ready) => self.settings.queue_depth_for(ready),
        };
        if self.queue.len() > depth as usize {
            self.queue.pop_back();
        }
        if self.scaler.desired() == 0 {
            self.cold_starts += 1;
            self.scaler.wake(self.settings, self.origin + self.now as Second);
            self.pool.resize(self.now, self.scaler.desired())?;
        }
        Ok(())
    }

    fn dispatch(&mut self) {
        while let Some(request) = self.queue.front().copied()
            && let Some(id) = self.pool.take_slot()
        {
            self.queue.pop_front();
            self.waits.push(self.now - request.arrival);
            self.running.push(Reverse(((self.now + request.duration).to_bits(), id)));
        }
    }

    fn close_second(&mut self, tick: Second) -> Result<Step, Error> {
        let (concurrency, rps) =
            (std::mem::take(&mut self.request_seconds), std::mem::take(&mut self.arrivals));
        let (time, seen) = (self.origin + tick, self.pool.observation(self.in_flight() > 0));
        if self.scaler.wants_traffic(seen.ready) {
            self.scaler.record(self.settings, time, CONCURRENCY, concurrency);
            self.scaler.record(self.settings, time, RPS, rps);
        }
        let step = Step::decide(&mut self.scaler, self.settings, time, seen);
        self.pool.resize(self.now, step.replicas)?;
        Ok(Step {
            load: Some(if self.settings.metric == Metric::Rps { rps } else { concurrency }),
            waiting: self.queue.len() as f64,
            desired: step.desired.or(step.is_decision.then_some(step.replicas)),
            ..step
        })
    }

    fn in_flight(&self) -> usize {
        self.queue.len() + self.running.len()
    }
}

fn outcomes(requests: usize, waits: &mut [f64]) -> Outcomes {
    waits.sort_unstable_by(f64::total_cmp);
    let rank = |percent: usize| (waits.len() * percent).div_ceil(100).checked_sub(1);
    let percentile = |percent| rank(percent).map_or(0.0, |rank| waits[rank]);
    Outcomes {
        requests: requests as u64,
        refusals: (requests - waits.len()) as u64,
        wait_mean: waits.iter().fold(0.0, |sum, wait| sum + wait) / waits.len().max(1) as f64,
        wait_p50: percentile(50),
        wait_p90: percentile(90),
        wait_p95: percentile(95),
        wait_p99: percentile(99),
        wait_max: percentile(100),
    }
}
