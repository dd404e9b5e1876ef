//! Numbers from outside. A source is one file here, and one line in [`SOURCES`].

#[cfg(feature = "aws")]
mod cloudwatch;
mod command;
mod gauge;
mod http;
#[cfg(feature = "postgres")]
mod postgres;
mod prometheus;
mod rabbitmq;
#[cfg(feature = "redis")]
mod redis;
mod service_bus;
#[cfg(feature = "aws")]
mod sqs;

use std::sync::Arc;

use anyhow::Context;
use async_trait::async_trait;
use futures_util::future::try_join_all;
use serde_json::Value;
use tidegate_policy::signal::{Kind, Reading};

pub(crate) use self::gauge::Gauges;
use crate::connector::{Connector, Failure, Parse};

macro_rules! with_feature {
    ($feature:literal, $parse:path) => {
        cfg_select! {
            feature = $feature => $parse,
            _ => |fields| Err(fields.refusal("", concat!("this build lacks the feature `", $feature, "`"))),
        }
    };
}

pub(crate) const SOURCES: &[(&str, Parse<dyn Source>)] = &[
    ("sqs", with_feature!("aws", sqs::parse)),
    ("cloudwatch", with_feature!("aws", cloudwatch::parse)),
    ("service-bus", service_bus::parse),
    ("postgres", with_feature!("postgres", postgres::parse)),
    ("redis", with_feature!("redis", redis::parse)),
    ("rabbitmq", rabbitmq::parse),
    ("prometheus", prometheus::parse),
    ("http", http::parse),
    ("command", command::parse),
];

#[async_trait]
pub(crate) trait Source: Send + Sync {
    /// Anything absent or odd is an error, and never a zero.
    async fn read(&self) -> anyhow::Result<Report>;

    /// What its readings are, unless the file says otherwise.
    fn kind(&self) -> Kind {
        Kind::Sum
    }
}

/// The sources whose values add up to one signal.
pub(crate) type Sources = Arc<[Connector<dyn Source>]>;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Report {
    /// Oldest first, where they are counts per minute.
    pub(crate) readings: Vec<Reading>,
    /// Messages that a worker has taken and not finished, as far as the source can tell.
    pub(crate) in_flight: f64,
    /// A total that changes as messages pass, which shows work that no reading catches.
    pub(crate) passed: Option<f64>,
    /// Why the value may mislead, for `check --connect`.
    pub(crate) caveat: Option<String>,
}

impl Report {
    fn add(&mut self, amount: f64) {
        self.readings.push(Reading { amount, due_in: 0.0 });
    }

    fn of(amount: f64) -> Self {
        Self { readings: vec![Reading { amount, due_in: 0.0 }], ..Self::default() }
    }
}

pub(crate) async fn read(sources: &Sources, kind: Kind) -> Result<Vec<Report>, Failure> {
    let read = async |source: &Connector<dyn Source>| {
        let checked = async {
            let report = source.client.read().await?;
            // A list of minutes or of jobs may well be empty, but a length is never missing.
            anyhow::ensure!(kind != Kind::Sum || !report.readings.is_empty(), "it gives no number");
            let negative = report.readings.iter().find(|it| it.amount < 0.0);
            negative.map_or(Ok(report.clone()), |it| {
                Err(anyhow::anyhow!("it gives {}, which is below 0", it.amount))
            })
        };
        source.call(checked).await
    };
    try_join_all(sources.iter().map(read).collect::<Vec<_>>()).await
}

fn number(text: &str) -> anyhow::Result<f64> {
    let number = text.trim().parse().ok().filter(|number: &f64| number.is_finite());
    number.with_context(|| format!("expected a number, but got {:?}", text.trim()))
}

/// The number at a JSON pointer. Many APIs put it in a string.
fn number_at(json: &Value, pointer: &str) -> anyhow::Result<f64> {
    let name = if pointer.is_empty() { "its top level" } else { pointer };
    match json.pointer(pointer) {
        Some(Value::String(text)) => number(text),
        found => found
            .and_then(Value::as_f64)
            .with_context(|| format!("the reply has no number at {name}")),
    }
}
