//! Keeps a platform's count at ours, and notices when someone else has changed it.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;
use tracing::{info, warn};

use super::{Count, Remote};
use crate::connector::{Connector, Failure};

/// Between polls of an operation whose server names no pause, and readings while replicas start.
const POLL_PERIOD: Duration = Duration::from_secs(5);
const OPERATION_LIMIT: Duration = Duration::from_mins(30);

pub(crate) struct Driver {
    pub(crate) remote: Arc<Connector<dyn Remote>>,
    orders: watch::Sender<Order>,
    seen: watch::Receiver<Seen>,
    _task: AbortOnDropHandle<()>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Seen {
    /// `None` until the first reading.
    pub(crate) count: Option<Count>,
    /// Grows whenever the count is someone else's choice.
    pub(crate) epoch: u32,
    pub(crate) error: Option<String>,
}

#[derive(Clone, Copy, PartialEq)]
struct Order {
    /// With the epoch that it rests on. It is void in any other.
    count: Option<(u32, u32)>,
    reading_period: Duration,
}

struct Task {
    service: Arc<str>,
    remote: Arc<Connector<dyn Remote>>,
    orders: watch::Receiver<Order>,
    seen: watch::Sender<Seen>,
    /// A count that we have sent and not yet read back. A write that failed may still apply.
    sent: Option<u32>,
}

impl Driver {
    pub(crate) fn start(service: Arc<str>, remote: Arc<Connector<dyn Remote>>) -> Self {
        let (orders, inbox) = watch::channel(Order { count: None, reading_period: POLL_PERIOD });
        let (outbox, seen) = watch::channel(Seen::default());
        let task =
            Task { service, remote: remote.clone(), orders: inbox, seen: outbox, sent: None };
        Self { remote, orders, seen, _task: AbortOnDropHandle::new(tokio::spawn(task.run())) }
    }

    pub(crate) fn seen(&self) -> Seen {
        self.seen.borrow().clone()
    }

    /// Without a count, the platform's is left alone.
    pub(crate) fn order(&self, count: Option<(u32, u32)>, reading_period: Duration) {
        let order = Order { count, reading_period };
        self.orders.send_if_modified(|current| std::mem::replace(current, order) != order);
    }
}

impl Task {
    async fn run(mut self) {
        let mut failures = 0;
        loop {
            let outcome = self.align().await;
            self.report(outcome.as_ref().err());
            failures = if outcome.is_ok() { 0 } else { failures + 1 };
            match outcome {
                Ok(pause) => _ = timeout(pause, self.orders.changed()).await,
                Err(failure) => sleep(failure.pause(failures)).await,
            }
        }
    }

    /// The count is read afresh before each write. Gives the time until the next reading.
    async fn align(&mut self) -> Result<Duration, Failure> {
        let remote = self.remote.clone();
        let count = remote.call(remote.client.read()).await?;
        self.seen.send_modify(|seen| {
            let is_ours = self.sent.take_if(|sent| *sent == count.asked).is_some();
            let is_same =
                seen.count.replace(count).is_some_and(|before| before.asked == count.asked);
            seen.epoch += u32::from(!is_ours && !is_same);
        });
        let (order, epoch) = (*self.orders.borrow_and_update(), self.seen.borrow().epoch);
        let Some((wanted, _)) = order.count.filter(|it| it.1 == epoch && it.0 != count.asked)
        else {
            let is_settled = count.running == count.asked;
            return Ok(if is_settled {
                order.reading_period
            } else {
                order.reading_period.min(POLL_PERIOD)
            });
        };
        // A platform that takes a write and still shows the old count is not asked in a tight loop.
        let is_repeat = self.sent.replace(wanted) == Some(wanted);
        self.set(wanted).await?;
        Ok(if is_repeat { order.reading_period } else { Duration::ZERO })
    }

    async fn set(&self, count: u32) -> Result<(), Failure> {
        let (remote, deadline) = (&self.remote, Instant::now() + OPERATION_LIMIT);
        let mut pending = remote.call(remote.client.set(count)).await?;
        while let Some(operation) = pending {
            let pause = operation
                .pause
                .unwrap_or(POLL_PERIOD)
                .clamp(Duration::from_millis(100), OPERATION_LIMIT);
            sleep(pause).await;
            let poll = async {
                anyhow::ensure!(
                    Instant::now() < deadline,
                    "the change is not done after {OPERATION_LIMIT:?}"
                );
                remote.client.poll(&operation).await
            };
            pending = remote.call(poll).await?;
        }
        Ok(())
    }

    fn report(&self, failure: Option<&Failure>) {
        let (service, error) =
            (&self.service, failure.map(|it| format!("the platform fails: {}", it.cause)));
        self.seen.send_modify(|seen| {
            match &error {
                _ if error == seen.error => {}
                Some(error) => warn!("{service}: {error}"),
                None => info!("{service}: the platform answers again"),
            }
            seen.error = error;
        });
    }
}

#[cfg(test)]
mod tests {
    use async_trait::async_trait;
    use parking_lot::Mutex;

    use super::{super::Operation, *};

    #[derive(Default)]
    struct Fake {
        count: Mutex<u32>,
        writes: Mutex<Vec<u32>>,
        ignores_writes: bool,
        hangs_after_writes: bool,
    }

    #[async_trait]
    impl Remote for Fake {
        async fn read(&self) -> anyhow::Result<Count> {
            let asked = *self.count.lock();
            Ok(Count { asked, running: asked, most: None })
        }

        async fn set(&self, count: u32) -> anyhow::Result<Option<Operation>> {
            self.writes.lock().push(count);
            if !self.ignores_writes {
                *self.count.lock() = count;
            }
            if self.hangs_after_writes { std::future::pending().await } else { Ok(None) }
        }
    }

    const PERIOD: Duration = Duration::from_secs(20);

    async fn ordered(fake: Fake) -> (Arc<Fake>, Driver) {
        let fake = Arc::new(fake);
        let client = fake.clone() as Arc<dyn Remote>;
        let remote = Connector {
            kind: "fake",
            client,
            timeout: PERIOD,
            fingerprint: 0,
            secrets: Vec::new(),
        };
        let driver = Driver::start("s".into(), remote.into());
        driver.order(Some((3, 1)), PERIOD);
        sleep(PERIOD * 5).await;
        (fake, driver)
    }

    #[tokio::test(start_paused = true)]
    async fn someone_elses_count_voids_the_order() {
        let (fake, driver) = ordered(Fake::default()).await;
        *fake.count.lock() = 9;
        sleep(PERIOD * 5).await;
        assert_eq!((driver.seen().epoch, fake.writes.lock().clone()), (2, vec![3]));
    }

    #[tokio::test(start_paused = true)]
    async fn a_write_that_times_out_and_applies_is_still_ours() {
        let (fake, driver) = ordered(Fake { hangs_after_writes: true, ..Fake::default() }).await;
        assert_eq!(
            (driver.seen().epoch, driver.seen().error, fake.writes.lock().len()),
            (1, None, 1)
        );
    }

    #[tokio::test(start_paused = true)]
    async fn a_write_without_effect_is_repeated_once_a_period() {
        let (fake, _driver) = ordered(Fake { ignores_writes: true, ..Fake::default() }).await;
        assert!((5..=7).contains(&fake.writes.lock().len()));
    }
}
