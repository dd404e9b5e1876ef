//! Any number in the JSON that a URL gives.

use std::sync::Arc;

use async_trait::async_trait;

use super::{Report, Source, number_at};
use crate::{
    config::{Fault, Fields},
    connector::http::Server,
};

/// The fields are JSON pointers.
struct Json {
    server: Server,
    field: String,
    in_flight: Option<String>,
    passed: Option<String>,
}

pub(super) fn parse(fields: &mut Fields<'_>) -> Result<Arc<dyn Source>, Fault> {
    fields.shorthand("url");
    fields.allow(&[&["field", "in-flight-field", "passed-field"], Server::KEYS].concat())?;
    Ok(Arc::new(Json {
        server: Server::parse(fields)?,
        field: fields.text("field")?.map(pointer).unwrap_or_default(),
        in_flight: fields.text("in-flight-field")?.map(pointer),
        passed: fields.text("passed-field")?.map(pointer),
    }))
}

#[async_trait]
impl Source for Json {
    async fn read(&self) -> anyhow::Result<Report> {
        let reply = self.server.get(&[], &[]).await?.json()?;
        let optional =
            |field: &Option<String>| field.as_ref().map(|it| number_at(&reply, it)).transpose();
        let (in_flight, passed) =
            (optional(&self.in_flight)?.unwrap_or(0.0), optional(&self.passed)?);
        Ok(Report { in_flight, passed, ..Report::of(number_at(&reply, &self.field)?) })
    }
}

/// Takes `/queues/0/size` as it is, and `queues[0].size` for the same.
fn pointer(path: String) -> String {
    let steps = path.trim_start_matches('$').split(['.', '[', ']']).filter(|step| !step.is_empty());
    let escaped = |step: &str| format!("/{}", step.replace('~', "~0").replace('/', "~1"));
    if path.starts_with('/') { path.clone() } else { steps.map(escaped).collect() }
}
