//! Sidecars inside this process.

use std::{io, sync::Arc};

use futures_util::{FutureExt, future::BoxFuture};
use tidegate_activator::{Activator, Shortcut};
use tidegate_autoscaler::{Limits, SidecarOrder, Sidecars};
use tidegate_forward::{Error, Listener, Request, Response, Timeouts};
use tidegate_queue_proxy::Sidecar;

/// Saves `activator` a trip through the kernel on each request.
struct Neighbour(Arc<Sidecar>);

pub(crate) fn beside(activator: Arc<Activator>) -> Sidecars {
    Sidecars::embedded(move |order| start(order, &activator))
}

fn start(
    mut order: SidecarOrder,
    activator: &Activator,
) -> io::Result<impl Future<Output = ()> + use<>> {
    let sidecar = Sidecar::new(&order.name, order.app, order.readiness_path.as_deref());
    let sidecar = Arc::new(sidecar.map_err(io::Error::other)?);
    apply(*order.limits.borrow_and_update(), &sidecar);
    let (traffic, stats) = (Listener::bind(order.traffic)?, Listener::bind(order.stats)?);
    let neighbour: Arc<dyn Shortcut> = Arc::new(Neighbour(sidecar.clone()));
    activator.add_shortcut(order.traffic, Arc::downgrade(&neighbour));
    Ok(async move {
        let follow_limit = async {
            while order.limits.changed().await.is_ok() {
                apply(*order.limits.borrow_and_update(), &sidecar);
            }
        };
        tokio::join!(follow_limit, sidecar.clone().serve(traffic, stats));
        drop(neighbour);
    })
}

fn apply(limits: Limits, sidecar: &Sidecar) {
    sidecar.set_concurrency(limits.concurrency);
    sidecar.set_max_in_flight(limits.max_in_flight);
}

impl Shortcut for Neighbour {
    fn send<'a>(
        &'a self,
        request: &'a Request,
        timeouts: &'a Timeouts,
    ) -> BoxFuture<'a, Result<Response, Error>> {
        self.0.call(request, timeouts).boxed()
    }
}
