//! Finds the autoscalers behind one name.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use anyhow::Context;
use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{
    net::lookup_host,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use crate::{Activator, program::connect};

const LOOKUP_PERIOD: Duration = Duration::from_secs(1);
const LOOKUP_LIMIT: Duration = Duration::from_secs(15);

/// Keeps a link to each address of `name`, until `stop`. A failed lookup changes nothing.
pub(crate) async fn to_every_address(activator: &Activator, name: &str, stop: CancellationToken) {
    let (mut links, mut known) = (FuturesUnordered::new(), HashMap::new());
    let look_up = async |pause| {
        sleep(pause).await;
        let found = timeout(LOOKUP_LIMIT, lookup_host(name)).await.context("no answer")??;
        anyhow::Ok(found.collect::<HashSet<_>>())
    };
    let (mut lookup, mut has_warned) = (Box::pin(look_up(Duration::ZERO)), false);
    loop {
        let found = tokio::select! {
            () = stop.cancelled() => return links.collect().await,
            Some(()) = links.next() => continue,
            found = &mut lookup => found,
        };
        lookup.set(look_up(LOOKUP_PERIOD));
        let found = match found {
            Ok(found) => found,
            Err(_) if std::mem::replace(&mut has_warned, true) => continue,
            Err(error) => {
                warn!("cannot look up the autoscalers at {name}: {error:#}");
                continue;
            }
        };
        has_warned = false;
        known.retain(|address, _| found.contains(address));
        for address in found {
            known.entry(address).or_insert_with(|| {
                let stop = stop.child_token();
                links.push(activator.stay_linked(move || connect(address), stop.clone()));
                stop.drop_guard()
            });
        }
    }
}
