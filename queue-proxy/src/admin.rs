//! The admin port: the app's preStop hook, and changes to the limit.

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
        match request.path().strip_prefix("/concurrency/").filter(|_| may_change).map(str::parse) {
            Some(Ok(concurrency)) => {
                self.sidecar.set_concurrency(concurrency);
                text(StatusCode::OK, "")
            }
            Some(Err(_)) => text(StatusCode::BAD_REQUEST, "expected a whole number\n"),
            None => text(StatusCode::NOT_FOUND, "not found\n"),
        }
    }
}
