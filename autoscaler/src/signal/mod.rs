//! Numbers from outside. A source is one file here, and one line in [`SOURCES`].

mod command;
mod gauge;

use std::sync::Arc;

use anyhow::Context;
use async_trait::async_trait;
use tidegate_policy::signal::Reading;

pub(crate) use self::gauge::Gauges;
use crate::{
    config::{Fault, Fields},
    connector::Connector,
};

pub(crate) const SOURCES: &[(&str, Parse<dyn Source>)] = &[("command", command::parse)];

/// Makes a client from its part of the file. It does not connect yet.
pub(crate) type Parse<T> = fn(&mut Fields<'_>) -> Result<Arc<T>, Fault>;

#[async_trait]
pub(crate) trait Source: Send + Sync {
    /// Anything absent or odd is an error, and never a zero.
    async fn read(&self) -> anyhow::Result<Report>;
}

/// The sources whose values add up to one signal.
pub(crate) type Sources = Arc<[Connector<dyn Source>]>;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Report {
    /// Oldest first, where they are counts per minute.
    pub(crate) readings: Vec<Reading>,
}

fn number(text: &str) -> anyhow::Result<f64> {
    let number = text.trim().parse().ok().filter(|number: &f64| number.is_finite());
    number.with_context(|| format!("expected a number, but got {:?}", text.trim()))
}
