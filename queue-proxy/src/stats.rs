//! The load that the autoscaler scrapes.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, header::CONTENT_TYPE};
use parking_lot::Mutex;
use prost::Message;
use tidegate_forward::{Handler, Listener, Meter, Metered, Request, Response};
use tidegate_proto::link::{STAT_CONTENT_TYPE, Stat, until_next_report};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

pub(crate) struct Stats {
    direct: Meter,
    /// Requests that an activator has counted too.
    proxied: Meter,
    /// Requests that only a drain cares about.
    ignored: Meter,
    latest: Mutex<Stat>,
}

impl Stats {
    pub(crate) fn new(pod_name: String) -> Self {
        let latest = Mutex::new(Stat { pod_name, ..Stat::default() });
        let (direct, proxied, ignored) = Default::default();
        Self { direct, proxied, ignored, latest }
    }

    pub(crate) fn enter(&self, from_activator: bool, is_ignored: bool) -> Metered {
        match (is_ignored, from_activator) {
            (true, _) => self.ignored.enter(),
            (_, true) => self.proxied.enter(),
            _ => self.direct.enter(),
        }
    }

    pub(crate) fn in_flight(&self) -> u32 {
        self.direct.in_flight() + self.proxied.in_flight() + self.ignored.in_flight()
    }

    /// Takes a reading each second, and answers every request with the latest.
    pub(crate) async fn serve(self: Arc<Self>, listener: Listener, stop: CancellationToken) {
        tokio::select! {
            () = listener.serve(self.clone(), stop) => {}
            () = self.measure() => {}
        }
    }

    async fn measure(&self) {
        let started = Instant::now();
        loop {
            sleep(until_next_report()).await;
            let (direct, proxied) = (self.direct.take(), self.proxied.take());
            let mut stat = self.latest.lock();
            stat.average_concurrent_requests = direct.concurrency + proxied.concurrency;
            stat.average_proxied_concurrent_requests = proxied.concurrency;
            stat.request_count = direct.arrivals + proxied.arrivals;
            stat.proxied_request_count = proxied.arrivals;
            stat.process_uptime = started.elapsed().as_secs_f64();
        }
    }
}

impl Handler for Stats {
    async fn handle(&self, _: Request) -> Response {
        let mut response = Response::new(Bytes::from(self.latest.lock().encode_to_vec()).into());
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(STAT_CONTENT_TYPE));
        response
    }
}
