//! Header names. Those that start with `K` are Knative's.

use http::HeaderName;

/// Marks a reply as Tidegate's own, and gives the reason in one word.
pub static ERROR: HeaderName = HeaderName::from_static("tidegate-error");
/// The backend of a split that a reply has come from.
pub static BACKEND: HeaderName = HeaderName::from_static("tidegate-backend");
/// Marks the fixed reply to an ignored request.
pub static AT_ZERO: HeaderName = HeaderName::from_static("tidegate-at-zero");
/// The name under which an activator opens its link to the autoscaler.
pub static ACTIVATOR_NAME: HeaderName = HeaderName::from_static("tidegate-activator");
/// Where that activator takes requests from other activators.
pub static PEER_ADDRESS: HeaderName = HeaderName::from_static("tidegate-peer");

/// Marks a request that an activator has counted already. Its value is [`FROM_ACTIVATOR`].
pub static PROXY_REQUEST: HeaderName = HeaderName::from_static("k-proxy-request");
/// The value of [`PROXY_REQUEST`].
pub const FROM_ACTIVATOR: &str = "activator";

/// Names the component that a probe is meant for.
pub static NETWORK_PROBE: HeaderName = HeaderName::from_static("k-network-probe");
/// A token that the answer to an ingress's probe repeats.
pub static NETWORK_HASH: HeaderName = HeaderName::from_static("k-network-hash");
/// Marks a kubelet's probe of the app, which neither waits nor counts.
pub static KUBELET_PROBE: HeaderName = HeaderName::from_static("k-kubelet-probe");
/// The host that the caller asked for, where Knative's activator replaced it.
pub static ORIGINAL_HOST: HeaderName = HeaderName::from_static("k-original-host");
/// The revision that Knative's ingress chose.
pub static REVISION: HeaderName = HeaderName::from_static("knative-serving-revision");
/// The namespace of that revision.
pub static NAMESPACE: HeaderName = HeaderName::from_static("knative-serving-namespace");
/// The traffic tag that Knative's ingress matched.
pub static ROUTE_TAG: HeaderName = HeaderName::from_static("knative-serving-tag");
/// Set by Knative's ingress when no traffic tag matched.
pub static DEFAULT_ROUTE: HeaderName = HeaderName::from_static("knative-serving-default-route");

/// The addresses that a request has come through, the caller's first.
pub static FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
/// The host that the caller asked an earlier proxy for.
pub static FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
/// The scheme that the caller used with an earlier proxy.
pub static FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
/// W3C's trace context: the trace, the caller's span, and whether it is sampled.
pub static TRACE_PARENT: HeaderName = HeaderName::from_static("traceparent");
