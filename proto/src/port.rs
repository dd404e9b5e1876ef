//! Default ports.

/// Traffic, on one machine.
pub const TRAFFIC: u16 = 8080;
/// The admin API.
pub const ADMIN: u16 = 9080;
/// The autoscaler's end of the link to activators.
pub const LINK: u16 = 9081;

/// A sidecar's traffic.
pub const SIDECAR: u16 = 8012;
/// A sidecar's traffic, when Knative knows that the app speaks h2c.
pub const SIDECAR_H2C: u16 = 8013;
/// A sidecar's drain hook.
pub const SIDECAR_ADMIN: u16 = 8022;
/// A sidecar's load, for the autoscaler.
pub const SIDECAR_STATS: u16 = 9090;
/// A sidecar's Prometheus metrics.
pub const SIDECAR_METRICS: u16 = 9091;
