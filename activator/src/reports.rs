//! Which services the autoscaler must hear about. An idle one costs nothing.

use std::{
    mem,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use parking_lot::Mutex;
use tidegate_proto::link::{Stat, WireStatMessage};
use tokio::sync::Notify;

use crate::service::Service;

#[derive(Default)]
pub(crate) struct Reports {
    periodic: Mutex<Vec<Arc<Service>>>,
    urgent: Mutex<Vec<Arc<Service>>>,
    has_urgent: Notify,
}

/// The lists of [`Reports`] that a service is on.
#[derive(Default)]
pub(crate) struct Due {
    periodic: AtomicBool,
    urgent: AtomicBool,
}

impl Reports {
    /// Reports `service` each second, until a report has said that it is idle.
    pub(crate) fn periodically(reports: &Weak<Self>, service: &Arc<Service>) {
        if !service.due.periodic.load(SeqCst)
            && let Some(reports) = reports.upgrade()
        {
            reports.list(service);
        }
    }

    pub(crate) fn at_once(reports: &Weak<Self>, service: &Arc<Service>) {
        if let Some(reports) = reports.upgrade().filter(|_| !service.due.urgent.swap(true, SeqCst))
        {
            reports.list(service);
            reports.urgent.lock().push(service.clone());
            reports.has_urgent.notify_one();
        }
    }

    /// Waits for reports that cannot wait for the next second.
    pub(crate) async fn until_urgent(&self) {
        self.has_urgent.notified().await;
    }

    /// These carry no load.
    pub(crate) fn take_urgent(&self) -> Vec<WireStatMessage> {
        let services = mem::take(&mut *self.urgent.lock());
        let report = |service: Arc<Service>| {
            service.due.urgent.store(false, SeqCst);
            message(&service, None).0
        };
        services.into_iter().map(report).collect()
    }

    pub(crate) fn take_periodic(&self, sender: &str) -> Vec<WireStatMessage> {
        let services = mem::take(&mut *self.periodic.lock());
        let report = |service: Arc<Service>| {
            // A request that arrives from here on lists the service again by itself.
            service.due.periodic.store(false, SeqCst);
            let load = service.meter.take();
            let stat = Stat {
                pod_name: sender.to_owned(),
                average_concurrent_requests: load.concurrency,
                request_count: load.arrivals,
                ..Stat::default()
            };
            let (message, is_in_flux) = message(&service, Some(stat));
            if is_in_flux || load.concurrency > 0.0 || load.arrivals > 0.0 {
                self.list(&service);
            }
            message
        };
        services.into_iter().map(report).collect()
    }

    fn list(&self, service: &Arc<Service>) {
        if !service.due.periodic.swap(true, SeqCst) {
            self.periodic.lock().push(service.clone());
        }
    }
}

/// Also returns whether the autoscaler is waiting for word on some replica.
fn message(service: &Service, stat: Option<Stat>) -> (WireStatMessage, bool) {
    let (mut usage, is_in_flux) =
        service.queue.inspect(|replicas, queued| (replicas.usage(queued), replicas.is_in_flux()));
    // Ignored requests keep their replica from being stopped, but not the service from going to zero.
    let counted = service.meter.in_flight();
    (usage.queued, usage.in_flight) = (usage.queued.min(counted), usage.in_flight.min(counted));
    let (namespace, name) = (service.name.namespace.clone(), service.name.name.clone());
    (WireStatMessage { namespace, name, stat, usage: Some(usage) }, is_in_flux)
}
