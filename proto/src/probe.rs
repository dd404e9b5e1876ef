//! The readiness probe that a sidecar answers for its app.

use std::{net::SocketAddr, time::Duration};

use http::{Request, header::USER_AGENT};

use crate::header::NETWORK_PROBE;

/// The value of `K-Network-Probe` in a readiness probe, and the body of a passing answer.
pub const QUEUE: &str = "queue";
/// The user agent of an activator's probes.
pub const ACTIVATOR_AGENT: &str = "Knative-Activator-Probe";
/// The user agent of an autoscaler's probes.
pub const AUTOSCALER_AGENT: &str = "Knative-Autoscaling-Probe";
/// How the user agent of a kubelet's probes starts.
pub const KUBELET_AGENT: &str = "kube-probe/";

/// How long a sidecar holds a probe open for an app that is not ready.
pub const HOLD: Duration = Duration::from_secs(10);
/// How long a prober waits for the answer.
pub const TIME_LIMIT: Duration = Duration::from_secs(HOLD.as_secs() + 2);

/// The pause after a failed probe. A sidecar that is starting needs milliseconds, and one that has
/// been `failing_for` long needs no hurry.
pub fn pause(failing_for: Duration) -> Duration {
    (failing_for / 20).min(Duration::from_millis(250))
}

/// A readiness probe of the sidecar at `address`.
pub fn request(address: SocketAddr, agent: &'static str) -> http::Result<Request<()>> {
    Request::get(format!("http://{address}/healthz"))
        .header(USER_AGENT, agent)
        .header(&NETWORK_PROBE, QUEUE)
        .body(())
}
