//! The timers of a request.

use std::{future::pending, time::Duration};

use tidegate_proto::link;
use tokio::time::{Instant, sleep_until};

/// How long each stage of a request may take. Zero turns a timer off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timeouts {
    /// The wait for a slot.
    pub queue: Duration,
    /// From the latest byte of the request to the head of the reply.
    pub response_start: Duration,
    /// With no byte either way. It is the only timer of a tunnel.
    pub idle: Duration,
    /// Up to the last byte of the reply.
    pub request: Duration,
}

/// One of the [`Timeouts`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
#[non_exhaustive]
pub enum Timer {
    Queue,
    Request,
    ResponseStart,
    Idle,
}

impl Timer {
    /// The name of the timer's setting.
    pub fn name(self) -> &'static str {
        match self {
            Self::Queue => "queue-timeout",
            Self::Request => "request-timeout",
            Self::ResponseStart => "response-start-timeout",
            Self::Idle => "idle-timeout",
        }
    }
}

/// The timers that still run once a reply has begun.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BodyTimers {
    pub(crate) idle: Duration,
    pub(crate) end: Option<Instant>,
}

/// When a timer fires, if it is on.
pub(crate) type Deadline = Option<(Instant, Timer)>;

impl Timeouts {
    pub(crate) fn for_body(&self, started: Instant) -> BodyTimers {
        BodyTimers { idle: self.idle, end: after(started, self.request) }
    }

    pub(crate) fn head_deadline(&self, started: Instant, progress: Instant) -> Deadline {
        let start = after(progress, self.response_start).map(|at| (at, Timer::ResponseStart));
        start.into_iter().chain(self.for_body(started).deadline(progress)).min()
    }
}

impl From<link::Timeouts> for Timeouts {
    fn from(link::Timeouts { queue, response_start, idle, request }: link::Timeouts) -> Self {
        let [queue, response_start, idle, request] =
            [queue, response_start, idle, request].map(Duration::from_millis);
        Self { queue, response_start, idle, request }
    }
}

impl BodyTimers {
    pub(crate) fn deadline(&self, progress: Instant) -> Deadline {
        let idle = after(progress, self.idle).map(|at| (at, Timer::Idle));
        idle.into_iter().chain(self.end.map(|at| (at, Timer::Request))).min()
    }
}

impl Default for BodyTimers {
    /// For our own short replies, which a caller must not leave unread for ever.
    fn default() -> Self {
        Self { idle: crate::limits::HEAD_TIME, end: None }
    }
}

pub(crate) fn after(start: Instant, limit: Duration) -> Option<Instant> {
    start.checked_add(limit).filter(|_| !limit.is_zero())
}

/// Waits for a deadline that progress may postpone. It is read again only when it falls due, so
/// that moving bytes never touches the runtime's timers.
pub(crate) async fn expiry(deadline: impl Fn() -> Deadline) -> Timer {
    let Some((mut at, mut timer)) = deadline() else { return pending().await };
    loop {
        sleep_until(at).await;
        match deadline() {
            Some(later) if later.0 > at => (at, timer) = later,
            _ => return timer,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn progress_postpones_every_timer_but_the_total() {
        let seconds = Duration::from_secs;
        for (request, expected) in [(0, (Timer::ResponseStart, 13)), (7, (Timer::Request, 7))] {
            let timeouts = Timeouts {
                response_start: seconds(3),
                idle: seconds(4),
                request: seconds(request),
                ..Timeouts::default()
            };
            let (started, progress) = (Instant::now(), Cell::new(Instant::now()));
            let upload = async {
                for _ in 0..5 {
                    tokio::time::sleep(seconds(2)).await;
                    progress.set(Instant::now());
                }
                pending().await
            };
            let timer = tokio::select! {
                timer = expiry(|| timeouts.head_deadline(started, progress.get())) => timer,
                never = upload => never,
            };
            assert_eq!((timer, started.elapsed().as_secs()), expected);
        }
    }

    #[test]
    fn zero_and_absurdly_long_limits_are_off() {
        let now = Instant::now();
        assert_eq!(Timeouts::default().head_deadline(now, now), None);
        assert_eq!(after(now, Duration::MAX), None);
    }
}
