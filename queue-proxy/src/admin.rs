//! The admin port: the app's preStop hook, and changes to the limits.

use std::sync::Arc;

use http::{Method, StatusCode};
use tidegate_forward::{Handler, Request, Response, text};

use crate::Sidecar;

pub(crate) struct Admin {
    pub(crate) sidecar: Arc<Sidecar>,
    /// Under Knative the port is open to the cluster, and the limit is the revision's.
    pub(crate) takes_changes: bool,
}

impl Handler for Admin {
    async fn handle(&self, request: Request) -> Response {
        let Sidecar { drain, stats, .. } = &*self.sidecar;
        if request.path() == "/wait-for-drain" {
            drain.on_hook(|| stats.in_flight()).await;
            return text(StatusCode::OK, "");
        }
        let may_change = self.takes_changes
            && request.method() == Method::PUT
            && request.peer().is_some_and(|peer| peer.ip().is_loopback());
        let (set, number): (fn(&Sidecar, u32), _) = match request.path().rsplit_once('/') {
            Some(("/concurrency", number)) if may_change => (Sidecar::set_concurrency, number),
            Some(("/max-in-flight", number)) if may_change => (Sidecar::set_max_in_flight, number),
            _ => return text(StatusCode::NOT_FOUND, "not found\n"),
        };
        match number.parse().map(|number| set(&self.sidecar, number)) {
            Ok(()) => text(StatusCode::OK, ""),
            Err(_) => text(StatusCode::BAD_REQUEST, "expected a whole number\n"),
        }
    }
}
