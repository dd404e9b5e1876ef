//! Adds the sidecar, in two steps.
//!
//! A workload's pod template only gets a stamp, and each pod gets the sidecar as it is made. The
//! stored template thus stays the user's own, so that a probe which leaves the manifest is gone
//! from the next pods too. Objects are edited as JSON, which keeps fields that we do not know.

mod file;
mod hooks;
mod pod;
mod port;
mod probes;
#[cfg(test)]
mod tests;

use std::collections::btree_map::Entry;

use serde_json::{Value, json};

pub use self::file::{Injected, inject};
pub(super) use self::{pod::is_sidecar, port::AppPort, probes::has_hidden_checks};
use super::{
    names::{ENABLED, PORT, SERVICE, STAMP, is_service_name},
    tuning::{self, Defaults, Pairs},
};

/// The image that `deploy/` names, until an overlay replaces it.
pub const SIDECAR_IMAGE: &str =
    concat!("localhost/tidegate/queue-proxy:", env!("CARGO_PKG_VERSION"));

/// Warnings for the user, or the reason for a refusal.
pub(super) type Verdict = Result<Vec<String>, String>;

pub(super) struct Injector<'a> {
    pub(super) image: &'a str,
    /// The operator's, which come last and so win.
    pub(super) flags: &'a [String],
    pub(super) defaults: &'a Defaults,
}

impl Injector<'_> {
    /// Checks a Deployment or a StatefulSet and stamps its pod template, or removes the stamp if
    /// the workload has not opted in.
    pub(super) fn stamp(&self, workload: &mut Value) -> Verdict {
        if !is_enabled(workload)? {
            set_stamp(workload, None, None);
            return Ok(Vec::new());
        }
        let mut labels = pairs(workload, "/metadata/labels").into_keys();
        if let Some(key) = labels.find(|key| tuning::is_ours(key) && key != ENABLED) {
            return Err(format!("label {key}: this must be an annotation"));
        }
        let annotations = ["/metadata/annotations", "/spec/template/metadata/annotations"];
        let [own, inner] = annotations.map(|path| pairs(workload, path));
        let mut tuning = self.defaults.tune(&own, &inner)?;

        let named = own.get(SERVICE).or(inner.get(SERVICE)).map(|name| name.trim());
        let service =
            named.or(workload["metadata"]["name"].as_str()).unwrap_or_default().to_owned();
        if !is_service_name(&service) {
            return Err(format!(
                "a Service cannot be named {service:?}; set the annotation {SERVICE} to a name of \
                 up to 63 lower-case letters, digits and hyphens"
            ));
        }
        let mut template = workload.pointer("/spec/template").cloned().unwrap_or_default();
        // Other webhooks may add containers to a pod, whose ports must not be taken for the app's.
        if let Entry::Vacant(port) = tuning.for_pods.entry(PORT.into()) {
            let app = AppPort::choose(&pod::spec_of(&template)?, None, &mut tuning.warnings)?;
            port.insert(app.number.to_string());
        }
        let stamp = Some(json!(tuning.for_pods).to_string());
        let was_stamped = template["metadata"]["labels"][SERVICE].is_string();
        if was_stamped && pod::has_sidecar(&template) && stamp.as_ref() != inner.get(STAMP) {
            return Err("the template has the sidecar already, with other settings; \
                        run `tidegate inject` on the original manifest again"
                .into());
        }
        set_stamp(workload, Some(service), stamp);

        // Whoever applies the workload should hear now what its pods would be told.
        template["metadata"] = workload["spec"]["template"]["metadata"].clone();
        tuning.warnings.extend(self.add_sidecar(&mut template)?);
        Ok(tuning.warnings)
    }
}

/// Gives `workload` the stamp of its `old` version.
pub(super) fn copy_stamp(old: &Value, workload: &mut Value) {
    let field = |kind, key| pairs(old, &format!("/spec/template/metadata/{kind}")).remove(key);
    set_stamp(workload, field("labels", SERVICE), field("annotations", STAMP));
}

fn is_enabled(workload: &Value) -> Result<bool, String> {
    match &workload["metadata"]["labels"][ENABLED] {
        Value::Null => Ok(false),
        value if value == "false" => Ok(false),
        value if value == "true" => match workload.pointer("/spec/template") {
            Some(Value::Object(_)) => Ok(true),
            _ => Err("`spec.template` is missing".into()),
        },
        value => {
            Err(format!(r#"label {ENABLED} is {value}, but expected "true" or "false", in quotes"#))
        }
    }
}

fn set_stamp(workload: &mut Value, service: Option<String>, stamp: Option<String>) {
    let Some(template) = workload.pointer_mut("/spec/template") else { return };
    for (kind, key, value) in [("labels", SERVICE, service), ("annotations", STAMP, stamp)] {
        match value {
            Some(value) => *entry(entry(entry(template, "metadata"), kind), key) = value.into(),
            None => {
                let map = template.pointer_mut(&format!("/metadata/{kind}"));
                map.and_then(Value::as_object_mut).and_then(|map| map.remove(key));
            }
        }
    }
}

/// Indexing would panic where a file has something else than a map.
fn entry<'a>(map: &'a mut Value, key: &str) -> &'a mut Value {
    if !map.is_object() {
        *map = json!({});
    }
    &mut map[key]
}

fn push(list: &mut Value, item: Value) {
    match list {
        Value::Array(items) => items.push(item),
        _ => *list = json!([item]),
    }
}

fn pairs(object: &Value, path: &str) -> Pairs {
    let map = object.pointer(path).and_then(Value::as_object).into_iter().flatten();
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    map.map(|(key, value)| (key.clone(), text(value))).collect()
}
