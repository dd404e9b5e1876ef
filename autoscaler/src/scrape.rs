//! Estimates the load on a service's sidecars from a sample of them.

use std::{collections::HashMap, net::SocketAddr, time::Duration};

use anyhow::ensure;
use futures_util::{FutureExt, StreamExt, stream::FuturesUnordered};
use http::{
    Request,
    header::{ACCEPT, CONTENT_TYPE},
};
use prost::Message;
use rand::seq::SliceRandom;
use tidegate_proto::link::{STAT_CONTENT_TYPE, Stat};

use crate::{client::Client, load::Traffic};

const LIMIT: Duration = Duration::from_secs(3);

/// A ready replica's stats port.
#[derive(Clone, Copy)]
pub(crate) struct Target {
    pub(crate) address: SocketAddr,
    /// It has run for a stable window, so its share of the load is a typical one.
    pub(crate) is_settled: bool,
}

/// One second's reading of a service.
pub(crate) struct Round {
    pub(crate) targets: Vec<Target>,
    /// Read every sidecar, and not only a sample.
    pub(crate) is_survey: bool,
}

pub(crate) struct Scraped {
    /// Missing after too few answers.
    pub(crate) total: Option<Stat>,
    /// After a survey, each sidecar's concurrency apart from what came through an activator.
    pub(crate) direct: Option<HashMap<SocketAddr, f64>>,
}

pub(crate) async fn scrape(client: &Client, round: Round) -> Scraped {
    estimate(round, |address| async move {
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

/// A replica that fails is replaced by the next.
async fn estimate<Reading>(
    Round { mut targets, is_survey }: Round,
    read: impl Fn(SocketAddr) -> Reading,
) -> Scraped
where
    Reading: Future<Output = Option<Stat>>,
{
    targets.shuffle(&mut rand::rng());
    targets.sort_by_key(|target| !target.is_settled);
    let enough = sample_size(targets.len());

    let mut untried =
        targets.iter().map(|it| read(it.address).map(|stat| Some((it.address, stat?))));
    let mut readings: FuturesUnordered<_> =
        untried.by_ref().take(if is_survey { usize::MAX } else { enough }).collect();
    let mut stats = Vec::new();
    while let Some(reading) = readings.next().await {
        match reading {
            Some(reading) => stats.push(reading),
            None => readings.extend(untried.next()),
        }
    }
    let direct = |(address, stat): &(_, Stat)| (*address, Traffic::of(stat, false).concurrency);
    Scraped {
        total: (stats.len() >= enough).then(|| extrapolate(&stats, targets.len())),
        direct: is_survey.then(|| stats.iter().map(direct).collect()),
    }
}

fn extrapolate(sample: &[(SocketAddr, Stat)], replicas: usize) -> Stat {
    let (mut total, weight) = (Stat::default(), replicas as f64 / sample.len() as f64);
    for (_, stat) in sample {
        total.average_concurrent_requests += stat.average_concurrent_requests * weight;
        total.average_proxied_concurrent_requests +=
            stat.average_proxied_concurrent_requests * weight;
        total.request_count += stat.request_count * weight;
        total.proxied_request_count += stat.proxied_request_count * weight;
    }
    total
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
        let round = Round { targets: (1..=count).map(target).collect(), is_survey: false };
        estimate(round, read).await.total.map(|stat| stat.request_count.round())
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
