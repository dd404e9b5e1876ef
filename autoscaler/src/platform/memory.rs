//! A platform without processes, for tests and benchmarks.

use std::{net::Ipv4Addr, sync::Arc};

use parking_lot::Mutex;

use super::{Endpoints, Order, Platform};

/// Keeps each order for whoever plays the replicas.
#[derive(Clone, Default)]
pub(crate) struct Memory(pub(crate) Arc<Mutex<Vec<Order>>>);

impl Memory {
    pub(crate) fn endpoints() -> Endpoints {
        let closed = (Ipv4Addr::LOCALHOST, 1).into();
        Endpoints { traffic: closed, stats: closed }
    }
}

impl Platform for Memory {
    fn launch(&mut self, order: Order) {
        self.0.lock().push(order);
    }
}
