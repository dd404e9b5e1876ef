//! The answer to one admission request.

use kube::core::{
    DynamicObject,
    admission::{AdmissionRequest, AdmissionResponse},
};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::kubernetes::{
    inject::{Injector, Verdict, copy_stamp},
    names::{DEFAULTS, ENABLED, SERVICE},
    tuning::{Defaults, Pairs},
};

pub(super) fn answer(
    request: &AdmissionRequest<DynamicObject>,
    injector: &Injector<'_>,
) -> AdmissionResponse {
    let (original, old) = (json!(request.object), json!(request.old_object));
    let mut object = original.clone();
    let verdict = match &*request.kind.kind {
        "Pod" if object["metadata"]["labels"][SERVICE].is_string() => {
            injector.add_sidecar(&mut object)
        }
        "Deployment" | "StatefulSet" => review_workload(&mut object, old, injector),
        "ConfigMap" if request.name == DEFAULTS => review_defaults(&object),
        _ => Ok(Vec::new()),
    };
    let mut response = AdmissionResponse::from(request);
    match verdict {
        Err(reason) => response.deny(reason),
        Ok(warnings) => {
            response.warnings = Some(warnings).filter(|warnings| !warnings.is_empty());
            if object == original {
                return response;
            }
            let patched = response.clone().with_patch(json_patch::diff(&original, &object));
            patched.unwrap_or_else(|error| response.deny(error))
        }
    }
}

fn review_workload(workload: &mut Value, old: Value, injector: &Injector<'_>) -> Verdict {
    let original = workload.clone();
    let is_managed = |it: &Value| it["metadata"]["labels"][ENABLED] == "true";
    let resets_count = is_managed(&old)
        && is_managed(workload)
        && old["spec"]["replicas"] != workload["spec"]["replicas"];
    let mut warnings = match injector.stamp(workload) {
        Ok(warnings) => warnings,
        // A fault that has slipped through must not block other changes, such as a finalizer's.
        Err(fault) if injector.stamp(&mut old.clone()).err().as_ref() == Some(&fault) => {
            *workload = original;
            copy_stamp(&old, workload);
            vec![fault]
        }
        Err(fault) => return Err(fault),
    };
    if resets_count {
        warnings.push("Tidegate sets `spec.replicas`; leave it out of the manifest".into());
    }
    Ok(warnings)
}

fn review_defaults(config_map: &Value) -> Verdict {
    let data = Pairs::deserialize(&config_map["data"]).unwrap_or_default();
    Defaults::read(&data).1.map_or(Ok(Vec::new()), Err)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fault_that_is_let_through_keeps_the_stamp() {
        let metadata =
            json!({"labels": {ENABLED: "true"}, "annotations": {"tidegate.dev/queue-depth": "0"}});
        let template = json!({"metadata": {"labels": {SERVICE: "cart"}}});
        let old = json!({"metadata": metadata, "spec": {"template": template}});
        let mut replaced = json!({"metadata": metadata, "spec": {"template": {}}});
        let injector = Injector { image: "", flags: &[], defaults: &Defaults::default() };
        assert_eq!(review_workload(&mut replaced, old.clone(), &injector).unwrap().len(), 1);
        assert_eq!(replaced, old);
    }
}
