//! Keeps one saturated service from taking every connection.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tidegate_forward::limits;

/// The connections that waiting requests may hold, shared by all services.
pub(crate) struct Room {
    size: usize,
    taken: AtomicUsize,
}

/// One waiting request's share of the [`Room`].
pub(crate) struct Seat<'a>(&'a Room);

impl Default for Room {
    fn default() -> Self {
        Self { size: limits::connections() / 10 * 9, taken: AtomicUsize::new(0) }
    }
}

impl Room {
    pub(crate) fn seat(&self) -> Seat<'_> {
        self.taken.fetch_add(1, Relaxed);
        Seat(self)
    }

    /// A service may hold four times what is still free. One alone gets most of the room, and
    /// however many are saturated, some is left for the next.
    pub(crate) fn share(&self) -> usize {
        self.size.saturating_sub(self.taken.load(Relaxed)).saturating_mul(4)
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        self.0.taken.fetch_sub(1, Relaxed);
    }
}
