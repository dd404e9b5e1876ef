//! A workload that has left: its Service must not be left dead.

use kube::{Client, api::GetParams, core::Request};
use serde::Deserialize;
use serde_json::Value;
use tidegate_proto::link::ServiceName;
use tracing::info;

use super::calls;
use crate::kubernetes::{
    cache::WorkloadName,
    names::{ENABLED, SERVICE},
    tuning::Pairs,
};

/// The watch does not tell a deleted workload from one that has opted out, so this looks.
#[derive(Clone, PartialEq)]
pub(super) struct HandBack {
    pub(super) service: ServiceName,
    pub(super) workload: WorkloadName,
    pub(super) needs_selector: bool,
    /// Ours, which go if there is nothing to hand the Service to.
    pub(super) slices: Vec<String>,
}

impl HandBack {
    pub(super) async fn run(self, client: &Client) -> anyhow::Result<()> {
        let Self { service, workload: name, needs_selector, slices } = self;
        let request = Request::new(name.collection()).get(&name.name, &GetParams::default())?;
        let workload = match client.request::<Value>(request).await {
            Err(kube::Error::Api(status)) if status.code == 404 => Value::Null,
            workload => workload?,
        };
        let (metadata, spec) = (&workload["metadata"], &workload["spec"]);
        let pod_labels = &spec["template"]["metadata"]["labels"];
        let is_gone = workload.is_null() || !metadata["deletionTimestamp"].is_null();
        let is_enabled = metadata["labels"][ENABLED] == "true";
        if is_gone || (is_enabled && pod_labels[SERVICE] != *service.name) {
            for slice in slices {
                calls::delete_slice(&service, &slice).send(client).await?;
            }
        } else if !is_enabled {
            if spec["replicas"] == 0 {
                calls::scale(&name, 1).send(client).await?;
            }
            if needs_selector {
                // A Service's selector has no expressions, but the template's labels satisfy them.
                let is_plain = spec["selector"]["matchExpressions"].is_null();
                let labels = if is_plain { &spec["selector"]["matchLabels"] } else { pod_labels };
                let mut selector = Pairs::deserialize(labels)?;
                selector.remove(SERVICE);
                calls::set_selector(&service, &selector).send(client).await?;
                info!("{service}: {name} has opted out, so the Service now selects its pods");
            }
        }
        Ok(())
    }
}
