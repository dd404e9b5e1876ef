//! A bounded first-in, first-out queue for slots.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::oneshot,
    time::{Instant, timeout_at},
};

use crate::{Error, Timer, timeouts::after};

/// Whatever a [`Queue`] hands out. Its methods run under the queue's lock.
pub trait Slots {
    /// The right to run one request.
    type Slot: Clone;

    /// Takes a free slot, if there is one.
    fn take(&mut self) -> Option<Self::Slot>;

    /// Frees a slot.
    fn put_back(&mut self, slot: &Self::Slot);

    /// How many requests may wait.
    fn depth(&self) -> usize;

    /// Why waiting is pointless, if it is.
    fn refusal(&self) -> Option<Error> {
        None
    }
}

/// Gives slots to requests strictly in their order of arrival.
pub struct Queue<S: Slots>(Arc<Mutex<Line<S>>>);

/// A slot, which goes to the next request when this is dropped.
#[must_use]
pub struct Permit<S: Slots> {
    queue: Queue<S>,
    slot: S::Slot,
}

/// A request's place. A request that needs a second slot keeps its place and its time limit.
#[derive(Debug)]
pub struct Ticket {
    number: Option<u64>,
    patience: Duration,
}

type Grant<S> = Result<<S as Slots>::Slot, Error>;

struct Line<S: Slots> {
    slots: S,
    waiters: BTreeMap<u64, oneshot::Sender<Grant<S>>>,
    issued: u64,
}

/// Leaves the line when dropped, and passes on a slot that came too late.
struct Waiter<'a, S: Slots> {
    queue: &'a Queue<S>,
    number: u64,
    grant: oneshot::Receiver<Grant<S>>,
}

impl Ticket {
    /// A place for a request that may wait for `patience`, or without limit if that is zero.
    pub fn new(patience: Duration) -> Self {
        Self { number: None, patience }
    }
}

impl<S: Slots> Queue<S> {
    /// An empty queue for `slots`.
    pub fn new(slots: S) -> Self {
        Self(Arc::new(Mutex::new(Line { slots, waiters: BTreeMap::new(), issued: 0 })))
    }

    /// Gets a slot. If that takes a wait, `on_wait` is called first, and its result lives as long
    /// as the wait does.
    pub async fn acquire<G>(
        &self,
        ticket: &mut Ticket,
        on_wait: impl FnOnce() -> G,
    ) -> Result<Permit<S>, Error> {
        let mut waiter = {
            let mut line = self.0.lock();
            let is_new = ticket.number.is_none();
            line.issued += 1;
            let number = *ticket.number.get_or_insert(line.issued);
            // Every change serves the waiters first, so a free slot means that there are none.
            if let Some(slot) = line.slots.take() {
                return Ok(Permit { queue: self.clone(), slot });
            }
            if let Some(refusal) = line.slots.refusal() {
                return Err(refusal);
            }
            if is_new && line.waiters.len() >= line.slots.depth() {
                return Err(Error::QueueFull);
            }
            let (sender, grant) = oneshot::channel();
            line.waiters.insert(number, sender);
            Waiter { queue: self, number, grant }
        };
        let _waiting = on_wait();
        let grant = match after(Instant::now(), ticket.patience) {
            None => (&mut waiter.grant).await,
            Some(deadline) => {
                let grant = timeout_at(deadline, &mut waiter.grant).await;
                let left = deadline.saturating_duration_since(Instant::now());
                ticket.patience = left.max(Duration::from_nanos(1));
                grant.map_err(|_| Error::Timeout(Timer::Queue))?
            }
        };
        let slot = grant.expect("a sender leaves the line only to send")?;
        Ok(Permit { queue: self.clone(), slot })
    }

    /// Changes the slots, and then serves the waiters that can be served.
    pub fn update<R>(&self, change: impl FnOnce(&mut S) -> R) -> R {
        let mut line = self.0.lock();
        let result = change(&mut line.slots);
        line.serve();
        result
    }

    /// Reads the slots and the number of waiters at one moment.
    pub fn inspect<R>(&self, read: impl FnOnce(&S, usize) -> R) -> R {
        let line = self.0.lock();
        read(&line.slots, line.waiters.len())
    }
}

impl<S: Slots> Clone for Queue<S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S: Slots> Line<S> {
    fn serve(&mut self) {
        while let Some(first) = self.waiters.first_entry() {
            let slot = self.slots.take().map(Ok);
            let Some(grant) = slot.or_else(|| self.slots.refusal().map(Err)) else { return };
            // This cannot fail: a waiter takes its sender out of the line before it goes.
            _ = first.remove().send(grant);
        }
    }
}

impl<S: Slots> Permit<S> {
    /// The slot that is held.
    pub fn slot(&self) -> &S::Slot {
        &self.slot
    }
}

impl<S: Slots> Drop for Permit<S> {
    fn drop(&mut self) {
        self.queue.update(|slots| slots.put_back(&self.slot));
    }
}

impl<S: Slots> Drop for Waiter<'_, S> {
    fn drop(&mut self) {
        if self.grant.is_terminated() {
            return;
        }
        let mut line = self.queue.0.lock();
        line.waiters.remove(&self.number);
        if let Ok(Ok(slot)) = self.grant.try_recv() {
            line.slots.put_back(&slot);
            line.serve();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use futures_util::{FutureExt, future::BoxFuture};
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    const DEPTH: usize = 5;

    struct Free(usize);

    impl Slots for Free {
        type Slot = ();

        fn take(&mut self) -> Option<()> {
            self.0.checked_sub(1).map(|left| self.0 = left)
        }

        fn put_back(&mut self, (): &()) {
            self.0 += 1;
        }

        fn depth(&self) -> usize {
            DEPTH
        }
    }

    fn arrive(queue: &Queue<Free>) -> BoxFuture<'_, Result<Permit<Free>, Error>> {
        async { queue.acquire(&mut Ticket::new(Duration::ZERO), || ()).await }.boxed()
    }

    #[tokio::test(start_paused = true)]
    async fn a_second_attempt_keeps_its_place_and_its_time_limit() {
        let (queue, started) = (Queue::new(Free(0)), Instant::now());
        let mut ticket = Ticket::new(Duration::from_secs(10));
        let opening = async {
            tokio::time::sleep(Duration::from_secs(4)).await;
            queue.update(|free| free.0 = 1);
        };
        let first = tokio::join!(queue.acquire(&mut ticket, || ()), opening).0.unwrap();

        let mut later = arrive(&queue);
        assert!((&mut later).now_or_never().is_none());
        let (second, ()) =
            tokio::join!(biased; queue.acquire(&mut ticket, || ()), async { drop(first) });
        assert!(second.is_ok() && (&mut later).now_or_never().is_none());

        let third = queue.acquire(&mut ticket, || ()).await;
        assert_eq!(third.err(), Some(Error::Timeout(Timer::Queue)));
        assert_eq!(started.elapsed().as_secs(), 10);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn order_limit_and_depth_hold_and_no_slot_leaks(
            limit in 1..4_usize,
            steps in vec((0..5_u8, any::<usize>(), any::<bool>()), 0..120),
        ) {
            let queue = Queue::new(Free(limit));
            let (mut running, mut waiting) = (Vec::new(), VecDeque::new());
            for (step, pick, poll) in steps {
                match step {
                    0 if !running.is_empty() => drop(running.swap_remove(pick % running.len())),
                    1 if !waiting.is_empty() => drop(waiting.remove(pick % waiting.len())),
                    _ => {
                        let (admitted, mut arrival) = (running.len() + waiting.len(), arrive(&queue));
                        match (&mut arrival).now_or_never() {
                            None => waiting.push_back(arrival),
                            Some(Ok(permit)) => {
                                prop_assert!(admitted < limit);
                                running.push(permit);
                            }
                            Some(Err(error)) => {
                                prop_assert_eq!((error, admitted), (Error::QueueFull, limit + DEPTH));
                            }
                        }
                    }
                }
                // Without a poll, a waiter may leave with a slot that it has not yet seen.
                while poll && running.len() < limit && let Some(first) = waiting.pop_front() {
                    running.push(first.now_or_never().expect("the first waiter is served").unwrap());
                }
                let admitted = running.len() + waiting.len();
                prop_assert!(admitted <= limit + DEPTH);
                let expected = (limit.saturating_sub(admitted), admitted.saturating_sub(limit));
                prop_assert_eq!(queue.inspect(|free, waiters| (free.0, waiters)), expected);
            }
        }
    }
}
