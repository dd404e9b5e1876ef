//! Reads each signal and platform once, for `tidegate check --connect`.

use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream};
use tidegate_policy::{Settings, signal::Signal};

use super::{Config, Runs};
use crate::{
    connector::{Connector, Failure},
    platform::remote::Remote,
    signal::{self, Sources},
};

const AT_ONCE: usize = 32;

/// What one signal or platform has answered.
#[derive(Debug)]
#[non_exhaustive]
pub struct Probed {
    /// The service, and the signal or the platform.
    pub subject: String,
    /// Its value in words, or the cause of its failure.
    pub outcome: Result<String, String>,
}

impl Config {
    /// Reads each signal and platform once. It changes nothing.
    pub async fn probe(&self) -> Vec<Probed> {
        let mut probes: Vec<(_, BoxFuture<'_, _>)> = Vec::new();
        for (name, spec) in &self.services {
            for (signal, sources) in spec.settings.signals.iter().zip(&spec.sources) {
                probes.push((
                    format!("{name}: signal {}", signal.name),
                    value(signal, sources, &spec.settings).boxed(),
                ));
            }
            if let Runs::Remote(remote) = &spec.runs {
                probes.push((format!("{name}: platform {}", remote.kind), count(remote).boxed()));
            }
        }
        let probes = probes.into_iter().map(|(subject, probe)| {
            probe.map(|it| Probed { subject, outcome: it.map_err(|it| it.cause) })
        });
        stream::iter(probes).buffered(AT_ONCE).collect().await
    }
}

async fn value(signal: &Signal, sources: &Sources, settings: &Settings) -> Result<String, Failure> {
    let reports = signal::read(sources, signal.kind).await?;
    let value: f64 = reports.iter().map(|report| signal.value(&report.readings, settings)).sum();
    let in_flight = Some(reports.iter().map(|it| it.in_flight).sum()).filter(|it: &f64| *it > 0.0);
    let caveats = reports.into_iter().filter_map(|report| Some(format!(" ({})", report.caveat?)));
    Ok([value.to_string()]
        .into_iter()
        .chain(in_flight.map(|it| format!(", with {it} in flight")))
        .chain(caveats)
        .collect())
}

async fn count(remote: &Connector<dyn Remote>) -> Result<String, Failure> {
    let count = remote.call(remote.client.read()).await?;
    let most = count.most.map(|most| format!(", at most {most}")).unwrap_or_default();
    Ok(format!("{} replicas, {} running{most}", count.asked, count.running))
}
