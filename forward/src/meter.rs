//! Time-weighted concurrency and arrivals.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::Instant;

/// Measures the requests that pass one point.
#[derive(Clone, Debug)]
pub struct Meter(Arc<Mutex<Period>>);

/// Counts as one request in flight until it is dropped.
#[derive(Debug)]
#[must_use]
pub struct Metered {
    meter: Meter,
    since: Instant,
}

/// What a [`Meter`] saw between two readings.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Load {
    /// The time-weighted mean of the requests in flight.
    pub concurrency: f64,
    /// The requests that arrived, per second.
    pub arrivals: f64,
}

#[derive(Debug)]
struct Period {
    start: Instant,
    last_change: Instant,
    in_flight: u32,
    request_seconds: f64,
    arrivals: u64,
}

impl Default for Meter {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Period::new(Instant::now(), 0))))
    }
}

impl Meter {
    /// Counts an arrival.
    pub fn enter(&self) -> Metered {
        let mut period = self.0.lock();
        period.advance();
        // Nobody reads an idle meter, and the seconds that it slept must not dilute this one.
        if period.arrivals == 0 && period.request_seconds == 0.0 {
            let slept = (period.last_change - period.start).as_secs();
            period.start += Duration::from_secs(slept);
        }
        period.in_flight += 1;
        period.arrivals += 1;
        Metered { meter: self.clone(), since: period.last_change }
    }

    /// The requests in flight now.
    pub fn in_flight(&self) -> u32 {
        self.0.lock().in_flight
    }

    /// The load since the previous reading.
    pub fn take(&self) -> Load {
        let mut period = self.0.lock();
        period.advance();
        let seconds = (period.last_change - period.start).as_secs_f64();
        let concurrency = if seconds > 0.0 { period.request_seconds / seconds } else { 0.0 };
        // A reading that is a little late counts as one second, so that a count stays whole.
        let load =
            Load { concurrency, arrivals: period.arrivals as f64 / seconds.round().max(1.0) };
        *period = Period::new(period.last_change, period.in_flight);
        load
    }
}

impl Metered {
    /// When the request arrived.
    pub fn since(&self) -> Instant {
        self.since
    }
}

impl Drop for Metered {
    fn drop(&mut self) {
        let mut period = self.meter.0.lock();
        period.advance();
        period.in_flight -= 1;
    }
}

impl Period {
    fn new(start: Instant, in_flight: u32) -> Self {
        Self { start, last_change: start, in_flight, request_seconds: 0.0, arrivals: 0 }
    }

    fn advance(&mut self) {
        let now = Instant::now();
        self.request_seconds += f64::from(self.in_flight) * (now - self.last_change).as_secs_f64();
        self.last_change = now;
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn weighs_by_time_and_carries_open_requests_over() {
        let meter = Meter::default();
        let (_long, short) = (meter.enter(), meter.enter());
        advance(Duration::from_millis(250)).await;
        drop(short);
        advance(Duration::from_millis(750)).await;
        assert_eq!(meter.take(), Load { concurrency: 1.25, arrivals: 2.0 });
        advance(Duration::from_secs(1)).await;
        assert_eq!(meter.take(), Load { concurrency: 1.0, arrivals: 0.0 });
        assert_eq!(meter.take(), Load::default());
    }

    #[tokio::test(start_paused = true)]
    async fn a_long_sleep_does_not_dilute_the_first_second() {
        let meter = Meter::default();
        advance(Duration::from_millis(60_500)).await;
        let _request = meter.enter();
        advance(Duration::from_millis(500)).await;
        assert_eq!(meter.take().concurrency, 0.5);
    }

    #[tokio::test(start_paused = true)]
    async fn a_late_reading_is_still_a_rate() {
        let meter = Meter::default();
        for _ in 0..100 {
            drop(meter.enter());
            advance(Duration::from_millis(200)).await;
        }
        assert_eq!(meter.take().arrivals, 5.0);
    }
}
