//! The demo's clients.

use std::{cell::RefCell, net::SocketAddr, time::Duration};

use bytes::Bytes;
use futures_util::future::join_all;
use http_body_util::BodyExt;
use tidegate_forward::{Timeouts, Upstream};
use tokio::time::{Instant, sleep};

pub(super) const CLIENTS: usize = 20;
pub(super) const LENGTH: Duration = Duration::from_secs(5);
/// Time for the first line to show the service at zero.
const LEAD: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Tally {
    pub(super) answered: u32,
    pub(super) failed: u32,
    pub(super) first_answer: Option<Duration>,
    /// The most requests that any replica said it had.
    pub(super) most_at_once: u32,
}

pub(super) async fn send(address: SocketAddr) -> Tally {
    sleep(LEAD).await;
    let (service, tally) = (Upstream::sidecar(address), RefCell::new(Tally::default()));
    let started = Instant::now();
    let client = async |_| {
        while started.elapsed() < LENGTH {
            let answer = ask(&service).await;
            let mut tally = tally.borrow_mut();
            let Some(at_once) = answer else { return tally.failed += 1 };
            tally.answered += 1;
            tally.first_answer.get_or_insert_with(|| started.elapsed());
            tally.most_at_once = tally.most_at_once.max(at_once);
        }
    };
    join_all((0..CLIENTS).map(client)).await;
    tally.into_inner()
}

async fn ask(service: &Upstream) -> Option<u32> {
    let request = http::Request::post("http://demo/").body(Bytes::new());
    let reply =
        service.send(&request.ok()?.into(), &Timeouts::default(), Instant::now()).await.ok()?;
    let is_ok = reply.status().is_success();
    let body = reply.into_body().collect().await.ok()?.to_bytes();
    str::from_utf8(&body).ok()?.parse().ok().filter(|_| is_ok)
}
