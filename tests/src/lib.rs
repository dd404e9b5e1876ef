//! What the end-to-end tests and the benchmarks share: real processes, and plain HTTP/1 peers.
#![allow(missing_docs, clippy::unwrap_used, reason = "only tests and benchmarks use this")]

mod app;
mod http1;
mod load;
mod process;
mod stack;
mod stand_in;
mod tls;

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

pub use self::{
    app::{Entry, Yard},
    http1::{Message, Peer, ask, get, serve},
    load::{Load, post},
    process::{Process, binary, free_address, installed, is_running, kill},
    stack::{Front, Tidegate, metric, probe, sealed, status},
    stand_in::{StandIn, reply},
    tls::Certificates,
};

/// Far longer than anything takes. It is reached only by a test that is failing.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Waits for `check` to find something.
pub async fn until_some<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = check().await {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        sleep(Duration::from_millis(10)).await;
    }
}

pub async fn until(what: &str, mut check: impl AsyncFnMut() -> bool) {
    until_some(what, async || check().await.then_some(())).await;
}

pub async fn patiently<T>(future: impl Future<Output = T>) -> T {
    timeout(PATIENCE, future).await.expect("gave up waiting")
}
