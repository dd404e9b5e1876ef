//! Reads a service's signals in the background, just before its policy needs them.

use std::sync::Arc;

use futures_util::future::try_join_all;
use tidegate_policy::{Scaler, Second, Settings, signal::Signal};
use tokio::{
    sync::{Notify, watch},
    time::sleep,
};
use tokio_util::task::AbortOnDropHandle;
use tracing::{info, warn};

use super::{Report, Sources};
use crate::connector::Fault;

/// A source that takes longer than this gives the policy its previous value.
const LEAD: Second = 2;

/// One for each of [`Settings::signals`], in the same order.
#[derive(Default)]
pub(crate) struct Gauges {
    gauges: Vec<Gauge>,
    /// The sample that they have last been asked for.
    asked_for: Second,
}

struct Gauge {
    name: Arc<str>,
    sources: Sources,
    latest: watch::Receiver<Latest>,
    is_wanted: Arc<Notify>,
    _reader: AbortOnDropHandle<()>,
}

enum Latest {
    Pending,
    Read(Vec<Report>),
    Failed { fault: Fault, failures: u32 },
}

impl Gauges {
    /// Keeps those that have not changed.
    pub(crate) fn configure(&mut self, service: &str, settings: &Settings, sources: &[Sources]) {
        let mut old = std::mem::take(&mut self.gauges);
        for (Signal { name, .. }, sources) in settings.signals.iter().zip(sources) {
            let kept = old.extract_if(.., |it| it.name == *name && it.sources == *sources).next();
            self.gauges.push(kept.unwrap_or_else(|| Gauge::start(service, name, sources)));
        }
    }

    /// Gives `scaler` each value that is known.
    pub(crate) fn feed(&mut self, scaler: &mut Scaler, settings: &Settings, now: Second) {
        for (signal, gauge) in settings.signals.iter().zip(&self.gauges) {
            if let Latest::Read(reports) = &*gauge.latest.borrow() {
                let value = reports.iter().map(|report| signal.value(&report.readings, settings));
                scaler.record(settings, now, &signal.name, value.sum());
            }
        }
        let sample = scaler.next_sample(settings, now);
        if !self.is_pending()
            && sample - now <= LEAD
            && std::mem::replace(&mut self.asked_for, sample) != sample
        {
            self.gauges.iter().for_each(|gauge| gauge.is_wanted.notify_one());
        }
    }

    /// Whether some signal's first reading is still under way.
    pub(crate) fn is_pending(&self) -> bool {
        self.gauges.iter().any(|gauge| matches!(*gauge.latest.borrow(), Latest::Pending))
    }

    /// Each signal that cannot be read, and why.
    pub(crate) fn faults(&self) -> impl Iterator<Item = (&str, String)> {
        self.gauges.iter().filter_map(|gauge| match &*gauge.latest.borrow() {
            Latest::Failed { fault, .. } => Some((&*gauge.name, fault.cause.clone())),
            _ => None,
        })
    }
}

impl Gauge {
    fn start(service: &str, name: &Arc<str>, sources: &Sources) -> Self {
        let ((sender, latest), is_wanted) =
            (watch::channel(Latest::Pending), Arc::<Notify>::default());
        let reader = keep_reading(
            format!("{service}: the signal {name}"),
            sources.clone(),
            is_wanted.clone(),
            sender,
        );
        let _reader = AbortOnDropHandle::new(tokio::spawn(reader));
        Self { name: name.clone(), sources: sources.clone(), latest, is_wanted, _reader }
    }
}

pub(super) async fn read(sources: &Sources) -> Result<Vec<Report>, Fault> {
    try_join_all(sources.iter().map(|source| source.call(source.client.read()))).await
}

async fn keep_reading(
    subject: String,
    sources: Sources,
    is_wanted: Arc<Notify>,
    latest: watch::Sender<Latest>,
) {
    loop {
        let (known_fault, failures) = match &*latest.borrow() {
            Latest::Failed { fault, failures } => (Some(fault.clone()), failures.saturating_add(1)),
            _ => (None, 1),
        };
        match read(&sources).await {
            Ok(reports) => {
                known_fault.inspect(|_| info!("{subject} can be read again"));
                latest.send_replace(Latest::Read(reports));
            }
            Err(fault) => {
                if known_fault.as_ref() != Some(&fault) {
                    warn!("{subject} cannot be read: {}", fault.cause);
                }
                let pause = fault.pause(failures);
                latest.send_replace(Latest::Failed { fault, failures });
                sleep(pause).await;
            }
        }
        is_wanted.notified().await;
    }
}
