//! Estimates the load on a service's sidecars from a sample of them.

use std::{net::SocketAddr, time::Duration};

use anyhow::ensure;
use futures_util::{StreamExt, stream::FuturesUnordered};
use http::{
    Request,
    header::{ACCEPT, CONTENT_TYPE},
};
use prost::Message;
use rand::seq::SliceRandom;
use tidegate_proto::link::{STAT_CONTENT_TYPE, Stat};

use crate::client::Client;

const LIMIT: Duration = Duration::from_secs(3);

/// A ready replica's stats port.
#[derive(Clone, Copy)]
pub(crate) struct Target {
    pub(crate) address: SocketAddr,
    /// It has run for a stable window, so its share of the load is a typical one.
    pub(crate) is_settled: bool,
}

pub(crate) async fn scrape(client: &Client, targets: Vec<Target>) -> Option<Stat> {
    estimate(targets, |address| async move {
        let stat = fetch(client, address).await;
        stat.inspect_err(|error| tracing::debug!("cannot scrape {address}: {error:#}")).ok()
    })
    .await
}

async fn fetch(client: &Client, address: SocketAddr) -> anyhow::Result<Stat> {
    let request =
        Request::get(format!("http://{address}/metrics")).header(ACCEPT, STAT_CONTENT_TYPE);
    let reply = client.fetch(request.body(()), LIMIT).await?;
    let is_stat = reply.headers().get(CONTENT_TYPE).is_some_and(|kind| kind == STAT_CONTENT_TYPE);
    ensure!(reply.status().is_success() && is_stat, "{} without a stat", reply.status());
    Ok(Stat::decode(reply.into_body())?)
}

/// A replica that fails is replaced by the next. With too few answers there is no estimate.
async fn estimate<Reading>(
    mut targets: Vec<Target>,
    read: impl Fn(SocketAddr) -> Reading,
) -> Option<Stat>
where
    Reading: Future<Output = Option<Stat>>,
{
    targets.shuffle(&mut rand::rng());
    targets.sort_by_key(|target| !target.is_settled);
    let wanted = sample_size(targets.len());
    let weight = targets.len() as f64 / wanted as f64;

    let mut untried = targets.iter().map(|target| read(target.address));
    let mut readings: FuturesUnordered<_> = untried.by_ref().take(wanted).collect();
    let mut total = Stat::default();
    while let Some(reading) = readings.next().await {
        let Some(stat) = reading else {
            readings.push(untried.next()?);
            continue;
        };
        total.average_concurrent_requests += stat.average_concurrent_requests * weight;
        total.average_proxied_concurrent_requests +=
            stat.average_proxied_concurrent_requests * weight;
        total.request_count += stat.request_count * weight;
        total.proxied_request_count += stat.proxied_request_count * weight;
    }
    Some(total)
}

/// Knative's: 95% confidence for an error of 5 at a variance of 100, in a finite population.
fn sample_size(replicas: usize) -> usize {
    const UNBOUNDED: f64 = 1.96 * 1.96 * 100.0 / 25.0;
    match replicas as f64 {
        ..=3.0 => replicas,
        count => (count * UNBOUNDED / (count + UNBOUNDED - 1.0)).ceil() as usize,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ports up to `settled` are settled, and ports up to `failing` fail. A port is its load.
    async fn estimated(count: u16, settled: u16, failing: u16) -> Option<f64> {
        let target =
            |port| Target { address: ([127, 0, 0, 1], port).into(), is_settled: port <= settled };
        let read = |address: SocketAddr| async move {
            let request_count = address.port().into();
            (address.port() > failing).then(|| Stat { request_count, ..Stat::default() })
        };
        estimate((1..=count).map(target).collect(), read)
            .await
            .map(|stat| stat.request_count.round())
    }

    #[test]
    fn sample_sizes_are_knatives() {
        let sizes = [1, 3, 4, 5, 10, 20, 100, 588, 589, 100_000].map(sample_size);
        assert_eq!(sizes, [1, 3, 4, 4, 7, 9, 14, 15, 16, 16]);
    }

    #[tokio::test]
    async fn prefers_settled_replicas_replaces_failures_and_never_guesses() {
        assert_eq!(estimated(10, 7, 0).await, Some(40.0));
        assert_eq!(estimated(10, 7, 3).await, Some(70.0));
        assert_eq!(estimated(10, 7, 4).await, None);
    }
}
