//! Leaving: send callers elsewhere, and serve stragglers until it is quiet.

use std::time::Duration;

use parking_lot::Mutex;
use tidegate_forward::Farewell;
use tokio::time::{Instant, sleep};

#[derive(Default)]
pub(crate) struct Departure {
    pub(crate) farewell: Farewell,
    latest_arrival: Mutex<Option<Instant>>,
}

impl Departure {
    pub(crate) fn note_arrival(&self) {
        if self.farewell.has_begun() {
            *self.latest_arrival.lock() = Some(Instant::now());
        }
    }

    /// Begins, and returns once no request has come for `period`.
    pub(crate) async fn until_quiet(&self, period: Duration) {
        self.farewell.begin();
        let mut left = period;
        while !left.is_zero() {
            sleep(left).await;
            let quiet_for = self.latest_arrival.lock().map_or(period, |at| at.elapsed());
            left = period.saturating_sub(quiet_for);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn each_straggler_restarts_the_quiet_period() {
        let (departure, started) = (Departure::default(), Instant::now());
        departure.note_arrival();
        tokio::join!(departure.until_quiet(Duration::from_secs(5)), async {
            for _ in 0..2 {
                sleep(Duration::from_secs(4)).await;
                departure.note_arrival();
            }
        });
        assert_eq!(started.elapsed(), Duration::from_secs(13));
    }
}
