//! The ready and unacknowledged messages of RabbitMQ queues, from its management API.

use std::sync::Arc;

use anyhow::Context;
use async_trait::async_trait;

use super::{Report, Source, number_at};
use crate::{
    config::{Fault, Fields},
    connector::http::Server,
};

/// The totals then come from the queue itself. Its statistics are seconds old, or absent.
const FROM_THE_QUEUE: &[(&str, &str)] =
    &[("disable_stats", "true"), ("enable_queue_totals", "true")];

struct RabbitMq {
    server: Server,
    vhost: String,
    queues: Vec<String>,
}

pub(super) fn parse(fields: &mut Fields<'_>) -> Result<Arc<dyn Source>, Fault> {
    fields.allow(&[&["queue", "queues", "vhost"], Server::KEYS].concat())?;
    let (vhost, queues) =
        (fields.text("vhost")?.unwrap_or("/".into()), fields.one_or_more("queue", "queues")?);
    Ok(Arc::new(RabbitMq { server: Server::parse(fields)?, vhost, queues }))
}

#[async_trait]
impl Source for RabbitMq {
    async fn read(&self) -> anyhow::Result<Report> {
        let mut report = Report::default();
        for queue in &self.queues {
            self.count(queue, &mut report).await.with_context(|| format!("queue {queue}"))?;
        }
        Ok(report)
    }
}

impl RabbitMq {
    async fn count(&self, queue: &str, report: &mut Report) -> anyhow::Result<()> {
        let path = ["api", "queues", &self.vhost, queue];
        let (totals, statistics) =
            tokio::join!(self.server.get(&path, FROM_THE_QUEUE), self.server.get(&path, &[]));
        let (totals, statistics) = (totals?.json()?, statistics.and_then(|reply| reply.json()));
        // RabbitMQ 3.10 has a single queue's totals only among its statistics.
        let totals = match &statistics {
            Ok(statistics) if totals["messages_ready"].is_null() => statistics,
            _ => &totals,
        };
        let unacknowledged = number_at(totals, "/messages_unacknowledged")?;
        report.add(number_at(totals, "/messages_ready")? + unacknowledged);
        report.in_flight += unacknowledged;
        let published = statistics.and_then(|it| number_at(&it, "/message_stats/publish"));
        *report.passed.get_or_insert(0.0) += published.unwrap_or(0.0);
        Ok(())
    }
}
