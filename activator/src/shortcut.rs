//! Sidecars in the activator's own process, which a call can reach without a connection.

use std::{
    collections::HashMap,
    net::SocketAddr,
    pin::Pin,
    sync::{Arc, Weak},
};

use tidegate_forward::{Error, Request, Response, Timeouts};

/// A sidecar that takes requests by a call.
pub trait Shortcut: Send + Sync {
    /// Passes `request` to the app, as the sidecar's port would.
    fn send<'a>(
        &'a self,
        request: &'a Request,
        timeouts: &'a Timeouts,
    ) -> Pin<Box<dyn Future<Output = Result<Response, Error>> + Send + 'a>>;
}

#[derive(Default)]
pub(crate) struct Shortcuts(HashMap<SocketAddr, Weak<dyn Shortcut>>);

impl Shortcuts {
    pub(crate) fn add(&mut self, address: SocketAddr, shortcut: Weak<dyn Shortcut>) {
        self.0.retain(|_, other| other.strong_count() > 0);
        self.0.insert(address, shortcut);
    }

    pub(crate) fn to(&self, address: SocketAddr) -> Option<Arc<dyn Shortcut>> {
        self.0.get(&address)?.upgrade()
    }
}
