//! Which of a pod's ports the sidecar stands in front of.

use k8s_openapi::{
    api::core::v1::{Container, ContainerPort, PodSpec},
    apimachinery::pkg::util::intstr::IntOrString,
};

use super::is_sidecar;
use crate::kubernetes::names::PORT;

/// As in Knative.
const USUAL_PORT: u16 = 8080;
/// In order of preference.
const USUAL_NAMES: [&str; 5] = ["http", "http1", "web", "h2c", "grpc"];

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct AppPort {
    pub(crate) number: u16,
    pub(crate) name: Option<String>,
    /// The index of the container that listens on it.
    pub(super) container: usize,
}

impl AppPort {
    /// `wanted` is a number or a name. A guess comes with a warning.
    pub(crate) fn choose(
        spec: &PodSpec,
        wanted: Option<&str>,
        warnings: &mut Vec<String>,
    ) -> Result<Self, String> {
        let declared = declared(spec);
        let named =
            |name: &str| declared.iter().find(|it| it.name.as_deref() == Some(name)).cloned();
        let numbered = |number: u16| {
            let found = declared.iter().find(|port| port.number == number).cloned();
            found.unwrap_or(Self { number, name: None, container: 0 })
        };
        if let Some(wanted) = upstream_of_sidecar(spec).or(wanted) {
            let by_number = wanted.parse().ok().filter(|number| *number > 0).map(numbered);
            return by_number.or_else(|| named(wanted)).ok_or_else(|| {
                format!("annotation {PORT}: {wanted:?} is neither a port number nor the name of a TCP port")
            });
        }
        if let [only] = &declared[..] {
            return Ok(only.clone());
        }
        Ok(USUAL_NAMES.into_iter().find_map(named).unwrap_or_else(|| {
            let probed = || spec.containers.first().and_then(probed_port).unwrap_or(USUAL_PORT);
            let guess = declared.first().cloned().unwrap_or_else(|| numbered(probed()));
            let number = guess.number;
            warnings
                .push(format!("taking {number} for the app's port; the annotation {PORT} sets it"));
            guess
        }))
    }
}

/// The number of a port that a probe or a hook of `container` names.
pub(super) fn resolve(port: &IntOrString, container: &Container) -> Result<i32, String> {
    let name = match port {
        IntOrString::Int(number) => return Ok(*number),
        IntOrString::String(name) => name,
    };
    let declared = container.ports.iter().flatten().find(|port| port.name.as_ref() == Some(name));
    let number = declared.map(|port| port.container_port).or_else(|| name.parse().ok());
    number.ok_or_else(|| format!("container {} has no port named {name:?}", container.name))
}

fn declared(spec: &PodSpec) -> Vec<AppPort> {
    let of = |container: usize, port: &ContainerPort| {
        let number = u16::try_from(port.container_port).ok()?;
        let is_tcp = port.protocol.as_deref().is_none_or(|protocol| protocol == "TCP");
        is_tcp.then(|| AppPort { number, name: port.name.clone(), container })
    };
    let containers = spec.containers.iter().enumerate().filter(|(_, it)| !is_sidecar(it));
    let ports =
        containers.flat_map(|(index, it)| it.ports.iter().flatten().map(move |port| (index, port)));
    ports.filter_map(|(index, port)| of(index, port)).collect()
}

fn probed_port(container: &Container) -> Option<u16> {
    let probe = container.readiness_probe.as_ref().or(container.liveness_probe.as_ref())?;
    let port =
        probe.http_get.as_ref().map(|it| &it.port).or(probe.tcp_socket.as_ref().map(|it| &it.port));
    let number = port.and_then(|port| resolve(port, container).ok());
    number.or(probe.grpc.as_ref().map(|it| it.port))?.try_into().ok()
}

/// The choice that `tidegate inject` has made already.
fn upstream_of_sidecar(spec: &PodSpec) -> Option<&str> {
    let arguments = spec.containers.iter().find(|it| is_sidecar(it))?.args.as_ref()?;
    arguments.iter().find_map(|it| Some(it.strip_prefix("--upstream=")?.rsplit_once(':')?.1))
}
