//! The sidecar of one replica: it limits concurrency, probes the app and reports load.
//!
//! [`run`] is the whole `queue-proxy` program. [`Sidecar`] is its core, for use inside another.

mod admin;
mod config;
mod drain;
mod hook;
mod knative_headers;
mod limit;
mod marks;
mod program;
mod readiness;
mod sidecar;
mod stats;
mod telemetry;
mod tls;

pub use self::{config::Flags, program::run, sidecar::Sidecar};
