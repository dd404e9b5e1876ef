//! What Knative's components and the kubelet have written on a request.

use http::{HeaderMap, HeaderValue};
use tidegate_proto::{header, probe};

/// Found in one pass over the fields, which costs less than looking up each.
#[derive(Clone, Copy, Default)]
pub(crate) struct Marks {
    pub(crate) from_activator: bool,
    pub(crate) kubelet_probe: bool,
    pub(crate) network_probe: bool,
    pub(crate) kubelet_agent: bool,
    pub(crate) knative_agent: bool,
    /// Any of the `Knative-Serving-*` fields, or `K-Original-Host`.
    pub(crate) routing: bool,
    pub(crate) x_forwarded: bool,
}

impl Marks {
    pub(crate) fn of(headers: &HeaderMap) -> Self {
        let mut marks = Self::default();
        for (name, value) in headers {
            match name.as_str() {
                "user-agent" => marks.note_agent(value),
                "x-forwarded-for" | "x-forwarded-host" | "x-forwarded-proto" => {
                    marks.x_forwarded = true;
                }
                other if !other.starts_with('k') => {}
                _ if name == header::PROXY_REQUEST => {
                    marks.from_activator = value == header::FROM_ACTIVATOR;
                }
                _ if name == header::KUBELET_PROBE => marks.kubelet_probe = !value.is_empty(),
                _ if name == header::NETWORK_PROBE => marks.network_probe = !value.is_empty(),
                other => {
                    marks.routing |= name == header::ORIGINAL_HOST || other.starts_with("knative-");
                }
            }
        }
        marks
    }

    /// Whether logs and metrics take the request for a probe.
    pub(crate) fn is_probe(self) -> bool {
        self.kubelet_agent || self.kubelet_probe || self.network_probe
    }

    fn note_agent(&mut self, agent: &HeaderValue) {
        let is = |prefix: &str| agent.as_bytes().starts_with(prefix.as_bytes());
        self.kubelet_agent = is(probe::KUBELET_AGENT);
        self.knative_agent = is(probe::ACTIVATOR_AGENT) || is(probe::AUTOSCALER_AGENT);
    }
}
