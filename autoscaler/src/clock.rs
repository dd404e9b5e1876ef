//! The autoscaler's time: Unix seconds that do not jump when the machine's clock is set.

use std::time::{Duration, SystemTime};

use tidegate_policy::Second;
use tidegate_proto::link::{REPORT_PERIOD, until_next_report};
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at};

/// How long after the activators' reports a second is closed.
const REPORT_LAG: Duration = Duration::from_millis(100);

pub(crate) struct Clock {
    start: Time,
    first_tick: Instant,
    ticks: Interval,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Time {
    pub(crate) now: Second,
    /// Unix time less `now`.
    pub(crate) skew: Second,
}

impl Clock {
    /// It starts no earlier than a stored state has ended.
    pub(crate) fn new(not_before: Second) -> Self {
        let (first_tick, unix_time) =
            (Instant::now() + until_next_report() + REPORT_LAG, unix_time());
        let mut ticks = interval_at(first_tick, REPORT_PERIOD);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let now = unix_time.max(not_before);
        Self { start: Time { now, skew: unix_time - now }, first_tick, ticks }
    }

    pub(crate) fn start(&self) -> Time {
        self.start
    }

    pub(crate) async fn tick(&mut self) -> Time {
        let elapsed = self.ticks.tick().await - self.first_tick;
        let now = self.start.now + 1 + elapsed.as_secs_f64().round() as Second;
        Time { now, skew: unix_time() - now }
    }
}

fn unix_time() -> Second {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as Second
}
