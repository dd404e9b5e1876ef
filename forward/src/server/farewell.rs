//! Moves callers on to another server, while this one still answers.

use std::{
    future::pending,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::LAST_CALL;

/// Asks callers to reconnect: HTTP/1 replies get `Connection: close`, and HTTP/2 gets GOAWAY.
///
/// A balancer that picks a server for each connection cannot move a caller who keeps one open, and
/// closing an idle HTTP/1 connection could cross a request.
#[derive(Clone, Debug, Default)]
pub struct Farewell(Arc<(AtomicBool, CancellationToken)>);

impl Farewell {
    /// Starts it, for good.
    pub fn begin(&self) {
        self.0.0.store(true, Relaxed);
        self.0.1.cancel();
    }

    /// Whether it has started. Unlike a token, this takes no lock.
    pub fn has_begun(&self) -> bool {
        self.0.0.load(Relaxed)
    }

    /// Waits for it to start.
    pub async fn begun(&self) {
        self.0.1.cancelled().await;
    }

    /// Stops one HTTP/2 connection in time. One that has just been opened may send its requests.
    pub(super) async fn see_off(&self, stop: CancellationToken) {
        sleep(LAST_CALL).await;
        self.begun().await;
        stop.cancel();
        pending::<()>().await;
    }
}
