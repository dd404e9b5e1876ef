//! The ports that take requests, among them one for each service that asks for its own.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use tidegate_forward::{Error, Farewell, Handler, Listener, Request, Response, trail::Trail};
use tokio::time::sleep;
use tokio_util::{
    sync::{CancellationToken, DropGuard},
    task::TaskTracker,
};
use tracing::warn;

use crate::{Activator, conclude, routes::Destination, service::Service};

/// How long a port stays open once its service has given it up, for balancers that lag.
const LINGER: Duration = Duration::from_secs(10);
const BIND_PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct Ports {
    ip: IpAddr,
    activator: Weak<Activator>,
    farewell: Farewell,
    stop: CancellationToken,
    servers: TaskTracker,
    /// Stops the latest server on each port, which may still be lingering.
    latest: Mutex<HashMap<u16, CancellationToken>>,
}

/// A service's port, which it gives up by dropping this.
pub(crate) type Opened = DropGuard;

struct ServicePort {
    activator: Weak<Activator>,
    service: Destination,
}

impl Ports {
    pub(crate) fn new(ip: IpAddr, activator: &Arc<Activator>) -> Arc<Self> {
        Arc::new(Self {
            ip,
            activator: Arc::downgrade(activator),
            farewell: activator.departure.farewell.clone(),
            stop: CancellationToken::new(),
            servers: TaskTracker::new(),
            latest: Mutex::default(),
        })
    }

    /// Serves a port until [`close`](Self::close).
    pub(crate) fn serve(&self, listener: Listener, handler: Arc<impl Handler>) {
        let listener = listener.with_farewell(self.farewell.clone());
        self.servers.spawn(listener.serve(handler, self.stop.clone()));
    }

    /// The port is open when this returns, unless something else has it for now.
    pub(crate) fn open(&self, port: u16, service: Arc<Service>) -> Opened {
        let (stop, given_up) = (self.stop.child_token(), CancellationToken::new());
        let lingering = self.latest.lock().insert(port, stop.clone());
        lingering.iter().for_each(CancellationToken::cancel);
        let address = SocketAddr::new(self.ip, port);
        let mut listener = Listener::bind(address);
        if let (Err(error), None) = (&listener, lingering) {
            warn!("{}: {error}; trying again", service.name);
        }

        let service = Destination::Service(service);
        let handler = Arc::new(ServicePort { activator: self.activator.clone(), service });
        let (departure, farewell) = (self.farewell.clone(), Farewell::default());
        let opened = given_up.clone().drop_guard();
        self.servers.spawn(async move {
            let serve = async {
                while listener.is_err() && !stop.is_cancelled() {
                    sleep(BIND_PAUSE).await;
                    listener = Listener::bind(address);
                }
                if let Ok(listener) = listener {
                    listener.with_farewell(farewell.clone()).serve(handler, stop.clone()).await;
                }
            };
            let wind_down = async {
                given_up.run_until_cancelled(departure.begun()).await;
                farewell.begin();
                given_up.cancelled().await;
                sleep(LINGER).await;
                stop.cancel();
            };
            tokio::join!(serve, stop.run_until_cancelled(wind_down));
        });
        opened
    }

    /// Closes every port, and waits for their requests.
    pub(crate) async fn close(&self) {
        self.stop.cancel();
        self.servers.close();
        self.servers.wait().await;
    }
}

impl Handler for ServicePort {
    async fn handle(&self, mut request: Request) -> Response {
        let mut trail = Trail::begin(&mut request);
        trail.name(&self.service);
        let outcome = match self.activator.upgrade() {
            Some(activator) => activator.forward(&self.service, &mut request).await,
            None => Err(Error::Unavailable("shutting down".into())),
        };
        conclude(trail, &request, outcome)
    }
}
