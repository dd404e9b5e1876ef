//! Bytes both ways, after an upgrade.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::{
    io::{self, copy_bidirectional},
    time::Instant,
};
use tokio_util::io::InspectReader;

use crate::{
    Body,
    stream::Stream,
    timeouts::{BodyTimers, expiry},
};

/// Joins `caller` to the tunnel in `body` until both have closed, one fails, or they idle.
pub(crate) async fn run(mut caller: Stream, mut body: Body) {
    let Some(mut app) = body.tunnel.take() else { return };
    let timers = BodyTimers { end: None, ..body.timers };
    let (progress, size) = (Mutex::new(Instant::now()), AtomicU64::new(0));
    let moved = || *progress.lock() = Instant::now();

    let outcome: io::Result<_> = {
        let mut caller = InspectReader::new(&mut caller, |_| moved());
        let mut app = InspectReader::new(&mut app, |bytes| {
            size.fetch_add(bytes.len() as u64, Relaxed);
            moved();
        });
        tokio::select! {
            copied = copy_bidirectional(&mut caller, &mut app) => copied.map(|_| None),
            timer = expiry(|| timers.deadline(*progress.lock())) => Ok(Some(timer)),
        }
    };
    body.ending.size = size.into_inner();
    if let Ok(Some(timer)) = outcome {
        body.time_out(timer);
    }
}
