//! Lets a task poll several futures that wake each other, without being rescheduled for it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::AcqRel},
    },
    task::{Context, Poll, Wake, Waker},
};

use atomic_waker::AtomicWaker;

/// A waker that reaches the task only while the task is waiting for it. Since it stays the same
/// from one request to the next, a pooled connection never wakes its previous user either.
pub(super) struct Relay {
    switch: Arc<Switch>,
    waker: Waker,
}

#[derive(Default)]
struct Switch {
    state: AtomicU8,
    task: AtomicWaker,
}

const WOKEN: u8 = 0;
const POLLING: u8 = 1;
const WAITING: u8 = 2;

impl Relay {
    pub(super) fn new() -> Self {
        let switch = Arc::<Switch>::default();
        Self { waker: switch.clone().into(), switch }
    }

    /// Calls `poll` until it is ready, or pending with no wake-up due.
    pub(super) fn poll<T>(
        &self,
        cx: &mut Context<'_>,
        mut poll: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        loop {
            self.switch.state.swap(POLLING, AcqRel);
            if let Poll::Ready(output) = poll(&mut Context::from_waker(&self.waker)) {
                return Poll::Ready(output);
            }
            self.switch.task.register(cx.waker());
            if self.switch.state.swap(WAITING, AcqRel) == POLLING {
                return Poll::Pending;
            }
        }
    }
}

impl Wake for Switch {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(WOKEN, AcqRel) == WAITING {
            self.task.wake();
        }
    }
}
