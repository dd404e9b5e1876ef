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
    failures: u32,
    retry_at: Option<Instant>,
}

impl Version {
    pub(super) fn new(program: Arc<Program>) -> Self {
        Self { program, start_time: None, start_failure: None, failures: 0, retry_at: None }
    }

    pub(super) fn is_backing_off(&self) -> bool {
        self.retry_at.is_some_and(|at| Instant::now() < at)
    }

    /// Replicas that fail together count once, and a first crash is mended at once.
    pub(super) fn back_off(&mut self, was_ready: bool) {
        if self.is_backing_off() {
            return;
        }
        if self.retry_at.is_some_and(|at| at.elapsed() > FORGIVEN_AFTER) {
            self.failures = 0;
        }
        let pause = match (self.failures, was_ready) {
            (0, true) => Duration::ZERO,
            (failures, _) => {
                (BACK_OFF.0 * 2_u32.pow(failures.min(10) - u32::from(was_ready))).min(BACK_OFF.1)
            }
        };
        self.failures = self.failures.saturating_add(1);
        self.retry_at = Some(Instant::now() + pause);
    }
}
