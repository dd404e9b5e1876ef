//! `tidegate inject`: both steps at once, on a file of manifests.

use std::path::Path;

use anyhow::{Context, anyhow, bail};
use serde_json::Value;

use super::{Injector, is_enabled};
use crate::{
    config,
    kubernetes::{names::ENABLED, tuning::Defaults},
};

/// Manifests with the sidecar.
#[derive(Debug)]
#[non_exhaustive]
pub struct Injected {
    /// Documents without a workload that has opted in are as they were.
    pub yaml: String,
    /// What is allowed, but may not be what was meant.
    pub warnings: Vec<String>,
}

/// Adds the sidecar from `image` to each Deployment and StatefulSet in `file` that has opted in.
pub fn inject(file: &Path, image: &str) -> anyhow::Result<Injected> {
    let bytes = config::read(file).with_context(|| file.display().to_string())?;
    let text = config::decode(&bytes)
        .map_err(|fault| anyhow!("{}:{}: {}", file.display(), fault.line, fault.message))?;
    inject_text(&text, image).with_context(|| file.display().to_string())
}

pub(super) fn inject_text(text: &str, image: &str) -> anyhow::Result<Injected> {
    let injector = Injector { image, flags: &[], defaults: &Defaults::default() };
    let (mut injected, mut count) = (Injected { yaml: String::new(), warnings: Vec::new() }, 0);
    let mut lines_before = 0;
    for document in documents(text) {
        // The blank lines make an error name the file's own line.
        let mut object = parse(&format!("{}{document}", "\n".repeat(lines_before)))?;
        lines_before += document.matches('\n').count();
        let original = object.clone();
        count += injector.inject_all(&mut object, &mut injected.warnings)?;
        if object == original {
            injected.yaml.push_str(document);
        } else {
            injected.yaml.push_str(if injected.yaml.is_empty() { "" } else { "---\n" });
            let plain = serde_saphyr::ser_options! { prefer_block_scalars: false };
            injected.yaml.push_str(&serde_saphyr::to_string_with_options(&object, plain)?);
        }
    }
    if count == 0 {
        bail!("no Deployment or StatefulSet has the label {ENABLED}: \"true\"");
    }
    Ok(injected)
}

impl Injector<'_> {
    /// Returns how many workloads have opted in, of an object or a list.
    fn inject_all(&self, object: &mut Value, warnings: &mut Vec<String>) -> anyhow::Result<usize> {
        let kind = object["kind"].as_str().unwrap_or_default().to_owned();
        if let Some(Value::Array(items)) =
            object.get_mut("items").filter(|_| kind.ends_with("List"))
        {
            return items.iter_mut().map(|item| self.inject_all(item, warnings)).sum();
        }
        let name = format!("{kind} {}", object["metadata"]["name"].as_str().unwrap_or_default());
        let blame = |cause: String| anyhow!("{name}: {cause}");
        let is_workload =
            object["apiVersion"] == "apps/v1" && matches!(&*kind, "Deployment" | "StatefulSet");
        if !is_workload || !is_enabled(object).map_err(blame)? {
            return Ok(0);
        }
        let notes = self.stamp(object).map_err(blame)?;
        warnings.extend(notes.iter().map(|note| format!("{name}: {note}")));
        self.add_sidecar(&mut object["spec"]["template"]).map_err(blame)?;
        Ok(1)
    }
}

/// Splits before each `---` that starts a line, where YAML allows it nothing else to mean.
fn documents(text: &str) -> impl Iterator<Item = &str> {
    let is_marker = |at: &usize| text[at + 3..].chars().next().is_none_or(char::is_whitespace);
    let starts = text.match_indices("\n---").map(|(at, _)| at + 1).filter(is_marker);
    let mut from = 0;
    starts.chain([text.len()]).map(move |to| &text[std::mem::replace(&mut from, to)..to])
}

/// kubectl reads YAML 1.1, in which a file mode such as `0644` is octal.
fn parse(document: &str) -> anyhow::Result<Value> {
    let options = serde_saphyr::options! { legacy_octal_numbers: true, with_snippet: false };
    let mut objects: Vec<Value> = serde_saphyr::from_multiple_with_options(document, options)?;
    match (objects.pop(), objects.is_empty()) {
        (object, true) => Ok(object.unwrap_or_default()),
        _ => bail!("expected `---` between two documents"),
    }
}
