//! The messages of Amazon SQS queues.

use std::sync::Arc;

use anyhow::Context;
use async_trait::async_trait;
use futures_util::future::try_join_all;
use serde_json::{Value, json};
use tokio::sync::OnceCell;

use super::{Report, Source, number_at};
use crate::{
    config::{Fault, Fields},
    connector::{
        aws::{Aws, Call},
        http::url,
    },
};

const VISIBLE: &str = "ApproximateNumberOfMessages";
const IN_FLIGHT: &str = "ApproximateNumberOfMessagesNotVisible";

struct Sqs {
    aws: Aws,
    queues: Vec<Queue>,
}

struct Queue {
    name: String,
    /// Looked up once, unless the file gives it.
    url: OnceCell<String>,
}

pub(super) fn parse(fields: &mut Fields<'_>) -> Result<Arc<dyn Source>, Fault> {
    fields.shorthand("queues");
    fields.allow(&[&["queue", "queues", "prefix"], Aws::KEYS].concat())?;
    let (mut aws, prefix) = (Aws::parse(fields)?, fields.text("prefix")?.unwrap_or_default());
    let queue = |text: String| match text.rsplit_once('/') {
        Some((_, name)) => Queue { name: name.to_owned(), url: text.clone().into() },
        None => Queue { name: format!("{prefix}{text}"), url: OnceCell::new() },
    };
    let queues: Vec<_> = fields.one_or_more("queue", "queues")?.into_iter().map(queue).collect();
    let in_url = |queue: &Queue| {
        Some(queue.url.get()?.strip_prefix("https://sqs.")?.split_once(".amazonaws.")?.0.to_owned())
    };
    aws.region = aws.region.or_else(|| queues.iter().find_map(in_url));
    Ok(Arc::new(Sqs { aws, queues }))
}

#[async_trait]
impl Source for Sqs {
    async fn read(&self) -> anyhow::Result<Report> {
        let mut report = Report::default();
        for (visible, in_flight) in
            try_join_all(self.queues.iter().map(|queue| self.count(queue))).await?
        {
            report.add(visible);
            report.in_flight += in_flight;
        }
        Ok(report)
    }
}

impl Sqs {
    async fn count(&self, queue: &Queue) -> anyhow::Result<(f64, f64)> {
        let count = async {
            let look_up = async || {
                let reply = self.call("GetQueueUrl", json!({"QueueName": queue.name})).await?;
                reply["QueueUrl"].as_str().map(str::to_owned).context("the reply has no QueueUrl")
            };
            let url = queue.url.get_or_try_init(look_up).await?;
            let reply = self
                .call(
                    "GetQueueAttributes",
                    json!({"QueueUrl": url, "AttributeNames": [VISIBLE, IN_FLIGHT]}),
                )
                .await?;
            let attribute = |name| number_at(&reply, &format!("/Attributes/{name}"));
            anyhow::Ok((attribute(VISIBLE)?, attribute(IN_FLIGHT)?))
        };
        count.await.with_context(|| format!("queue {}", queue.name))
    }

    async fn call(&self, action: &str, body: Value) -> anyhow::Result<Value> {
        let origin = body["QueueUrl"]
            .as_str()
            .map(|queue| anyhow::Ok(url(queue)?.join("/")?))
            .transpose()?;
        let target = format!("AmazonSQS.{action}");
        let headers = &[("content-type", "application/x-amz-json-1.0"), ("x-amz-target", &target)];
        self.aws
            .call(Call { service: ("sqs", "SQS"), origin, headers, body: body.to_string() })
            .await?
            .json()
    }
}
