//! The JSON of the admin API.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The route that answers with a [`Status`].
pub const PATH: &str = "/status";
/// Followed by `/` and a name, the route that answers with recent decisions.
pub const EXPLAIN_PATH: &str = "/explain";
/// Followed by `/` and a name, the route that takes a [`SplitChange`].
pub const SPLITS_PATH: &str = "/splits";

/// The body of an answer that is no success.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Refusal {
    /// The cause, for a person.
    pub error: String,
}

/// The state of every service.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Status {
    /// In order of name.
    pub services: Vec<ServiceStatus>,
    /// In order of name.
    pub splits: Vec<SplitStatus>,
    /// Why the file on disk was refused, while the last good one is in force.
    pub config_error: Option<String>,
}

/// The state of one service.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ServiceStatus {
    /// The service's name.
    pub name: String,
    /// Replicas that take requests.
    pub ready: u32,
    /// Replicas that the autoscaler wants.
    pub desired: u32,
    /// Replicas that are not ready yet.
    pub starting: u32,
    /// Replicas that are finishing their requests or exiting.
    pub stopping: u32,
    /// Requests that hold a slot, at the activators' last reports.
    pub in_flight: u32,
    /// Requests that wait for a slot, at the activators' last reports.
    pub queued: u32,
    /// The scaling metric's average over the stable window.
    pub load: f64,
    /// Whether the service is in panic mode.
    pub panicking: bool,
    /// Spare capacity beyond `target-burst-capacity`; negative when there is too little.
    pub excess_burst_capacity: i64,
    /// Whether requests pass through an activator. Only Kubernetes has a way around them.
    pub activator_in_path: bool,
    /// The `policy` setting.
    pub policy: String,
    /// The signal that asks for the most replicas, if any asks for some.
    pub leading_signal: Option<String>,
    /// What the count rests on.
    pub signals: Vec<SignalStatus>,
    /// What is wrong with the service, if anything is.
    pub error: Option<String>,
}

/// One signal of a service, at the policy's latest decision.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct SignalStatus {
    /// The signal's name.
    pub name: String,
    /// `None` if there is no data.
    pub value: Option<f64>,
    /// The count that it asks for, if it has a figure per replica.
    pub wants: Option<u32>,
    /// Why it cannot be read, if it cannot.
    pub error: Option<String>,
}

/// The state of one split.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct SplitStatus {
    /// The split's name.
    pub name: String,
    /// Whether its weights move by themselves.
    pub adaptive: bool,
    /// In the order of the file.
    pub backends: Vec<BackendStatus>,
    /// How often the weights have changed since the start, by reason.
    pub changes: BTreeMap<String, u64>,
}

/// One backend of a split.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct BackendStatus {
    /// The backend's name.
    pub name: String,
    /// Its weight now.
    pub weight: u32,
    /// The weight that it returns to.
    pub resting: u32,
    /// Whether it gets requests.
    pub enabled: bool,
}

/// An operator's change to a split, by the names of its backends. The answer is a [`SplitStatus`].
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SplitChange {
    /// The backends that are left out share the rest.
    pub weights: BTreeMap<String, u32>,
    /// Whether each is to get requests.
    pub enabled: BTreeMap<String, bool>,
}
