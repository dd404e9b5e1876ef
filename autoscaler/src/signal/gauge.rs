//! Reads a service's signals in the background, just before its policy needs them.

use std::sync::Arc;

use tidegate_policy::{
    Scaler, Second, Settings,
    signal::{Kind, Signal},
};
use tokio::{
    sync::{Notify, watch},
    time::sleep,
};
use tokio_util::task::AbortOnDropHandle;
use tracing::{info, warn};

use super::{Report, Sources, read};
use crate::connector::Failure;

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
    kind: Kind,
    sources: Sources,
    latest: watch::Receiver<Latest>,
    /// The seconds for which `latest` has been fed.
    age: Second,
    is_wanted: Arc<Notify>,
    _reader: AbortOnDropHandle<()>,
}

enum Latest {
    Pending,
    /// `is_working` if messages are in flight, or have passed since the reading before.
    Read {
        reports: Vec<Report>,
        is_working: bool,
    },
    Failed {
        failure: Failure,
        failures: u32,
    },
}

impl Gauges {
    /// Keeps those that have not changed.
    pub(crate) fn configure(&mut self, service: &str, settings: &Settings, sources: &[Sources]) {
        let mut old = std::mem::take(&mut self.gauges);
        for (Signal { name, kind, .. }, sources) in settings.signals.iter().zip(sources) {
            let kept = old
                .extract_if(.., |it| (&it.name, &it.kind, &it.sources) == (name, kind, sources))
                .next();
            self.gauges.push(kept.unwrap_or_else(|| Gauge::start(service, name, *kind, sources)));
        }
    }

    /// Drops the values that have been read so far, and reads them anew.
    pub(crate) fn renew(&mut self, service: &str) {
        for gauge in self.gauges.iter_mut().filter(|gauge| gauge.is_read()) {
            *gauge = Gauge::start(service, &gauge.name, gauge.kind, &gauge.sources);
        }
    }

    /// Gives `scaler` each value that is known. Call it each second.
    pub(crate) fn feed(&mut self, scaler: &mut Scaler, settings: &Settings, now: Second) {
        for (signal, gauge) in settings.signals.iter().zip(&mut self.gauges) {
            let latest = gauge.latest.borrow_and_update();
            gauge.age = if latest.has_changed() { 0 } else { gauge.age + 1 };
            if let Latest::Read { reports, .. } = &*latest {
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

    /// Whether some signal's first reading is under way, and still worth waiting for.
    pub(crate) fn is_pending(&self) -> bool {
        let is_pending = |gauge: &Gauge| matches!(*gauge.latest.borrow(), Latest::Pending);
        self.gauges.iter().any(|gauge| is_pending(gauge) && gauge.age <= LEAD)
    }

    /// Whether some signal has had no value since the sample before, as when its source hangs.
    pub(crate) fn is_overdue(&self, settings: &Settings) -> bool {
        let period = settings.reading_period().as_secs().max(1) as Second;
        self.gauges.iter().any(|gauge| !gauge.is_read() || gauge.age >= period)
    }

    pub(crate) fn is_working(&self) -> bool {
        self.gauges
            .iter()
            .any(|gauge| matches!(*gauge.latest.borrow(), Latest::Read { is_working: true, .. }))
    }

    /// The longest run of failed readings that any signal is in.
    pub(crate) fn failures(&self) -> u32 {
        let failures = |gauge: &Gauge| match *gauge.latest.borrow() {
            Latest::Failed { failures, .. } => failures,
            _ => 0,
        };
        self.gauges.iter().map(failures).max().unwrap_or(0)
    }

    /// Each signal that cannot be read, and why.
    pub(crate) fn faults(&self) -> impl Iterator<Item = (&str, String)> {
        self.gauges.iter().filter_map(|gauge| match &*gauge.latest.borrow() {
            Latest::Failed { failure, .. } => Some((&*gauge.name, failure.cause.clone())),
            _ => None,
        })
    }
}

impl Gauge {
    fn start(service: &str, name: &Arc<str>, kind: Kind, sources: &Sources) -> Self {
        let ((sender, latest), is_wanted) =
            (watch::channel(Latest::Pending), Arc::<Notify>::default());
        let reader = keep_reading(
            format!("{service}: the signal {name}"),
            kind,
            sources.clone(),
            is_wanted.clone(),
            sender,
        );
        let _reader = AbortOnDropHandle::new(tokio::spawn(reader));
        Self {
            name: name.clone(),
            kind,
            sources: sources.clone(),
            latest,
            age: 0,
            is_wanted,
            _reader,
        }
    }

    fn is_read(&self) -> bool {
        matches!(*self.latest.borrow(), Latest::Read { .. })
    }
}

async fn keep_reading(
    subject: String,
    kind: Kind,
    sources: Sources,
    is_wanted: Arc<Notify>,
    latest: watch::Sender<Latest>,
) {
    let mut passed = Vec::new();
    loop {
        let (known, failures) = match &*latest.borrow() {
            Latest::Failed { failure, failures } => {
                (Some(failure.clone()), failures.saturating_add(1))
            }
            _ => (None, 1),
        };
        match read(&sources, kind).await {
            Ok(reports) => {
                known.inspect(|_| info!("{subject} can be read again"));
                let before =
                    std::mem::replace(&mut passed, reports.iter().map(|it| it.passed).collect());
                let is_working = reports.iter().any(|it| it.in_flight > 0.0)
                    || (!before.is_empty() && before != passed);
                latest.send_replace(Latest::Read { reports, is_working });
            }
            Err(failure) => {
                if known.as_ref() != Some(&failure) {
                    warn!("{subject} cannot be read: {}", failure.cause);
                }
                let pause = failure.pause(failures);
                latest.send_replace(Latest::Failed { failure, failures });
                sleep(pause).await;
            }
        }
        is_wanted.notified().await;
    }
}
