//! Leaving: fail probes, serve stragglers until it is quiet, and let requests finish.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

/// A preStop hook with no signal this soon after it means that only the app is restarting.
const SIGNAL_WAIT: Duration = Duration::from_secs(1);
/// Nothing waits on a drain but the exit, so it can poll.
const POLL: Duration = Duration::from_millis(10);

pub(crate) struct Drain {
    quiet_period: Duration,
    state: Mutex<State>,
}

struct State {
    signalled: bool,
    hooked: Option<Instant>,
    /// The latest arrival, or the start of the drain if that is later.
    quiet_since: Instant,
}

impl Drain {
    pub(crate) fn new(quiet_period: Duration) -> Self {
        let state = State { signalled: false, hooked: None, quiet_since: Instant::now() };
        Self { quiet_period, state: Mutex::new(state) }
    }

    pub(crate) fn has_begun(&self) -> bool {
        let state = self.state.lock();
        state.signalled || state.hooked.is_some_and(|at| at.elapsed() < SIGNAL_WAIT)
    }

    pub(crate) fn is_signalled(&self) -> bool {
        self.state.lock().signalled
    }

    pub(crate) fn note_arrival(&self) {
        let mut state = self.state.lock();
        if state.signalled || state.hooked.is_some() {
            state.quiet_since = Instant::now();
        }
    }

    /// Drains for good, and returns when the quiet period has passed.
    pub(crate) async fn on_signal(&self) {
        self.begin(|state| state.signalled = true);
        while !self.is_quiet() {
            sleep(POLL).await;
        }
    }

    /// Returns when the app may be stopped, or when it turns out that the pod is staying.
    pub(crate) async fn on_hook(&self, in_flight: impl Fn() -> u32) {
        self.begin(|state| state.hooked = Some(Instant::now()));
        while self.has_begun() && !(self.is_quiet() && in_flight() == 0) {
            sleep(POLL).await;
        }
    }

    fn begin(&self, mark: impl FnOnce(&mut State)) {
        if !self.has_begun() {
            self.state.lock().quiet_since = Instant::now();
        }
        mark(&mut self.state.lock());
    }

    fn is_quiet(&self) -> bool {
        self.state.lock().quiet_since.elapsed() >= self.quiet_period
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const QUIET: Duration = Duration::from_secs(30);

    #[tokio::test(start_paused = true)]
    async fn an_arrival_restarts_the_quiet_period_and_the_hook_waits_for_requests() {
        let (drain, started) = (Drain::new(QUIET), Instant::now());
        let seconds = || started.elapsed().as_secs();
        let straggler = async {
            sleep(Duration::from_secs(20)).await;
            drain.note_arrival();
        };
        let hook = async {
            drain.on_hook(|| u32::from(seconds() < 70)).await;
            seconds()
        };
        let signal = async {
            drain.on_signal().await;
            seconds()
        };
        assert_eq!(tokio::join!(straggler, signal, hook), ((), 50, 70));
        drain.on_hook(|| 0).await;
        assert_eq!(seconds(), 70);
    }

    #[tokio::test(start_paused = true)]
    async fn a_hook_without_a_signal_is_called_off() {
        let (drain, started) = (Drain::new(QUIET), Instant::now());
        tokio::join!(biased; drain.on_hook(|| 1), async { assert!(drain.has_begun()) });
        assert_eq!((started.elapsed().as_secs(), drain.has_begun()), (1, false));
    }
}
