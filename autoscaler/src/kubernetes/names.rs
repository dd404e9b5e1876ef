//! Labels, annotations, ports and the objects of `deploy/`. Clusters store these, so they are fixed.

/// The label that opts a workload in.
pub(super) const ENABLED: &str = "tidegate.dev/enabled";
/// As an annotation of a workload, the name of its Service. As a label, a pod that needs the sidecar.
pub(super) const SERVICE: &str = "tidegate.dev/service";
/// The annotation that picks the app's port, by number or name.
pub(super) const PORT: &str = "tidegate.dev/port";
/// The annotation with the sidecar's `resources`, as JSON.
pub(super) const RESOURCES: &str = "tidegate.dev/sidecar-resources";
/// The annotation of a pod template with all that its workload says about the sidecar, as JSON.
pub(super) const STAMP: &str = "tidegate.dev/sidecar";

/// Annotations of our EndpointSlices, which is where a restart finds them.
pub(super) const ACTIVATOR_PORT: &str = "tidegate.dev/activator-port";
pub(super) const LAST_GOOD: &str = "tidegate.dev/settings";
pub(super) const PATH: &str = "tidegate.dev/path";
pub(super) const WORKLOAD: &str = "tidegate.dev/workload";

/// Our name as a field manager, and in labels that name a manager.
pub(super) const MANAGER: &str = "tidegate";
pub(super) const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
pub(super) const SLICE_MANAGER: &str = "endpointslice.kubernetes.io/managed-by";
pub(super) const SLICE_SERVICE: &str = "kubernetes.io/service-name";
pub(super) const DELETION_COST: &str = "controller.kubernetes.io/pod-deletion-cost";
/// The cost of a pod that should go first.
pub(super) const LOWEST_COST: &str = "-2147483647";

pub(super) const SIDECAR: &str = "queue-proxy";
/// The sidecar's ports. Apps often have Knative's, above all 9090.
pub(super) const TRAFFIC_PORT: (&str, u16) = ("tidegate", 18012);
pub(super) const ADMIN_PORT: (&str, u16) = ("tidegate-admin", 18022);
pub(super) const STATS_PORT: (&str, u16) = ("tidegate-stats", 18090);
pub(super) const METRICS_PORT: (&str, u16) = ("tidegate-prom", 18091);

pub(super) const ACTIVATOR_PODS: &str = "app.kubernetes.io/name=tidegate-activator";
pub(super) const DEFAULTS: &str = "config-autoscaler";
pub(super) const LEASE: &str = "tidegate-autoscaler";
pub(super) const LINK_SECRET: &str = "tidegate-link";
/// The webhook's Service, Secret and configuration.
pub(super) const WEBHOOK: &str = "tidegate-webhook";

/// Whether a Service may have this name.
pub(super) fn is_service_name(name: &str) -> bool {
    name.len() <= 63
        && name.starts_with(|c: char| c.is_ascii_lowercase())
        && !name.ends_with('-')
        && name.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-')
}
