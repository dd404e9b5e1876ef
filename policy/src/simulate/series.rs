//! A run over values that were measured at intervals.

use std::sync::Arc;

use super::{Error, Step, Summary, pool::Pool};
use crate::{
    Scaler, Second, Settings,
    settings::PolicyName,
    signal::{CONCURRENCY, PER_MINUTE, RPS, TRAFFIC},
};

#[derive(Clone, Debug)]
pub(super) struct Series {
    signals: Vec<Arc<str>>,
    /// One for each second that has any, in order.
    rows: Vec<Row>,
    is_replay: bool,
}

#[derive(Clone, Debug)]
struct Row {
    time: Second,
    values: Vec<Option<f64>>,
    ready: u32,
}

impl Series {
    pub(super) fn new(
        times: &[f64],
        signals: Vec<(Arc<str>, Vec<Option<f64>>)>,
        ready: Option<Vec<u32>>,
    ) -> Self {
        let mut order: Vec<_> = (0..times.len()).collect();
        order.sort_by(|a, b| times[*a].total_cmp(&times[*b]));
        let row = |rows: &[usize]| {
            let mean = |(_, values): &(_, Vec<Option<f64>>)| {
                let known = || rows.iter().filter_map(|row| *values.get(*row)?);
                known().reduce(|sum, it| sum + it).map(|sum| sum / known().count() as f64)
            };
            let ready = ready.as_ref().and_then(|counts| counts.get(*rows.last()?).copied());
            let (time, values) =
                (times[rows[0]].floor() as Second, signals.iter().map(mean).collect());
            Row { time, values, ready: ready.unwrap_or(0) }
        };
        let rows = order.chunk_by(|a, b| times[*a].floor() == times[*b].floor()).map(row).collect();
        Self {
            rows,
            is_replay: ready.is_some(),
            signals: signals.into_iter().map(|it| it.0).collect(),
        }
    }

    pub(super) fn span(&self) -> (Second, Second) {
        let time = |row: Option<&Row>| row.map_or(0, |row| row.time);
        (time(self.rows.first()), time(self.rows.last()))
    }

    pub(super) fn run(
        &self,
        settings: &Settings,
        start_time: f64,
        observe: &mut dyn FnMut(Step),
    ) -> Result<Summary, Error> {
        let ((first, last), mut rows) = (self.span(), self.rows.iter().peekable());
        let Some(mut row) = rows.next() else { return Ok(Summary::default()) };
        let mut scaler = Scaler::new(settings, first, row.ready);
        let count = if self.is_replay { row.ready } else { scaler.desired() };
        let mut pool = Pool::new(settings, if self.is_replay { 0.0 } else { start_time }, count)?;
        let names: Vec<_> = self.signals.iter().map(|name| settings.resolve(name)).collect();
        let shown = names.iter().position(|name| *name == settings.metric.signal()).unwrap_or(0);
        let mut cold_starts = 0;

        for time in first..=last {
            row = rows.next_if(|next| next.time == time).unwrap_or(row);
            let (now, values) =
                ((time - first) as f64, || names.iter().copied().zip(row.values.iter().copied()));
            let has_traffic =
                values().any(|(name, value)| TRAFFIC.contains(&name) && value > Some(0.0));
            if self.is_replay {
                scaler.replay(row.ready);
                pool.resize(now, row.ready)?;
            } else if has_traffic && scaler.desired() == 0 {
                scaler.wake(settings, time);
                pool.resize(now, scaler.desired())?;
                cold_starts += 1;
            }
            pool.promote(now);

            let absent = [CONCURRENCY, RPS].into_iter().filter(|name| !names.contains(name));
            // Rows that are whole intervals apart are samples, which the row before must not blur.
            let sample = scaler.next_sample(settings, time);
            let awaits_sample = settings.policy != PolicyName::Knative
                && row.time + settings.interval_seconds() <= sample
                && rows.peek().is_some_and(|next| next.time == sample);
            for (name, value) in values().chain(absent.map(|name| (name, Some(0.0)))) {
                let is_wanted = !awaits_sample || (name == RPS && settings.watches(PER_MINUTE));
                let is_seen = self.is_replay
                    || !TRAFFIC.contains(&name)
                    || scaler.wants_traffic(pool.ready());
                if let Some(value) = value.filter(|_| is_wanted && is_seen) {
                    scaler.record(settings, time, name, value);
                }
            }

            let seen = pool.observation(has_traffic);
            let mut step = Step::decide(&mut scaler, settings, time, seen);
            if !self.is_replay {
                step.desired = step.desired.or(step.is_decision.then_some(step.replicas));
                pool.resize(now, step.replicas)?;
            }
            step.load = row.values.get(shown).copied().flatten();
            let in_flight =
                values().find(|(name, _)| *name == CONCURRENCY).and_then(|(_, value)| value);
            if step.ready == 0 || settings.container_concurrency > 0 {
                let slots = f64::from(step.ready) * f64::from(settings.container_concurrency);
                step.waiting = (in_flight.unwrap_or(0.0) - slots).max(0.0);
            }
            observe(step);
        }
        Ok(Summary { cold_starts, ..pool.summary((last - first + 1) as f64) })
    }
}
