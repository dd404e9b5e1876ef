//! The result of an instant query to Prometheus.

use std::sync::Arc;

use anyhow::{bail, ensure};
use async_trait::async_trait;

use super::{Report, Source, number_at};
use crate::{
    config::{Fault, Fields},
    connector::http::Server,
};

struct Prometheus {
    server: Server,
    query: String,
}

pub(super) fn parse(fields: &mut Fields<'_>) -> Result<Arc<dyn Source>, Fault> {
    fields.allow(&[&["query"], Server::KEYS].concat())?;
    Ok(Arc::new(Prometheus { server: Server::parse(fields)?, query: fields.required("query")? }))
}

#[async_trait]
impl Source for Prometheus {
    async fn read(&self) -> anyhow::Result<Report> {
        let reply =
            self.server.get(&["api", "v1", "query"], &[("query", &self.query)]).await?.json()?;
        ensure!(reply["status"] == "success", "the query has failed: {}", reply["error"]);
        let series = reply["data"]["result"].as_array().map_or(0, Vec::len);
        let value = match (reply["data"]["resultType"].as_str(), series) {
            (Some("scalar"), _) => "/data/result/1",
            (Some("vector"), 1) => "/data/result/0/value/1",
            (Some("vector"), 0) => {
                bail!("the query matches no series; add `or vector(0)` if that means 0")
            }
            (Some("vector"), _) => {
                bail!("the query gives {series} series; put it in `sum(...)` or `max(...)`")
            }
            (other, _) => bail!(
                "expected a scalar or one series, but got a {}",
                other.unwrap_or("reply without a type")
            ),
        };
        let caveat = reply["warnings"][0].as_str().map(str::to_owned);
        Ok(Report { caveat, ..Report::of(number_at(&reply, value)?) })
    }
}
