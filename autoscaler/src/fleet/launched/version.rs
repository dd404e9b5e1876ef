//! One version of a service's program, and how its starts have gone.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use crate::config::Program;

const BACK_OFF: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(30));
/// A failure this long after the previous one counts as a first.
const FORGIVEN_AFTER: Duration = Duration::from_secs(90);

pub(super) struct Version {
    pub(super) program: Arc<Program>,
    /// How long its latest good start took. `None` until there has been one.
    pub(super) start_time: Option<Duration>,
    /// Why its latest start failed, until one succeeds.
    pub(super) start_failure: Option<String>,
    /// Replicas in a row that died soon after they were ready.
    pub(super) short_lives: u32,
    failures: u32,
    retry_at: Option<Instant>,
}

impl Version {
    pub(super) fn new(program: Arc<Program>) -> Self {
        Self {
            program,
            start_time: None,
            start_failure: None,
            short_lives: 0,
            failures: 0,
            retry_at: None,
        }
    }

    pub(super) fn is_backing_off(&self) -> bool {
        self.retry_at.is_some_and(|at| Instant::now() < at)
    }

    /// Why it cannot be started for now, if it cannot.
    pub(super) fn obstacle(&self) -> Option<&str> {
        self.start_failure.as_deref().filter(|_| self.is_backing_off())
    }

    /// Replicas that fail together count once, and a first crash is mended at once.
    pub(super) fn back_off(&mut self, is_crash: bool) {
        if self.is_backing_off() {
            return;
        }
        if self.retry_at.is_some_and(|at| at.elapsed() > FORGIVEN_AFTER) {
            self.failures = 0;
        }
        let pause = match (self.failures, is_crash) {
            (0, true) => Duration::ZERO,
            (failures, _) => {
                (BACK_OFF.0 * 2_u32.pow(failures.min(10) - u32::from(is_crash))).min(BACK_OFF.1)
            }
        };
        self.failures = self.failures.saturating_add(1);
        self.retry_at = Some(Instant::now() + pause);
    }
}
