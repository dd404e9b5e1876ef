//! Platforms that keep a count for us. Each is one file here, and one line in [`PLATFORMS`].

mod app_service;
mod cloud_foundry;
mod driver;
mod exec;
mod kubernetes;

use std::time::Duration;

use anyhow::Context;
use async_trait::async_trait;
use reqwest::Url;
use serde_json::Value;

pub(crate) use self::driver::{Driver, Seen};
use crate::connector::Parse;

pub(crate) const PLATFORMS: &[(&str, Parse<dyn Remote>)] = &[
    ("kubernetes", kubernetes::parse),
    ("cloud-foundry", cloud_foundry::parse),
    ("app-service", app_service::parse),
    ("exec", exec::parse),
];

#[async_trait]
pub(crate) trait Remote: Send + Sync {
    async fn read(&self) -> anyhow::Result<Count>;

    /// Gives an operation if the change is still under way.
    async fn set(&self, count: u32) -> anyhow::Result<Option<Operation>>;

    /// The same, for an operation that `set` has given.
    async fn poll(&self, _operation: &Operation) -> anyhow::Result<Option<Operation>> {
        Ok(None)
    }

    /// The fewest replicas that it can run.
    fn least(&self) -> u32 {
        0
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Count {
    pub(crate) asked: u32,
    pub(crate) running: u32,
    /// The most that the platform allows, if it says.
    pub(crate) most: Option<u32>,
}

#[derive(Clone, Debug)]
pub(crate) struct Operation {
    url: Url,
    /// Whether the URL gives a status, and not just 202 until the end.
    has_status: bool,
    pause: Option<Duration>,
}

fn count_at(json: &Value, pointer: &str) -> anyhow::Result<u32> {
    let count =
        json.pointer(pointer).and_then(Value::as_u64).and_then(|count| count.try_into().ok());
    count.with_context(|| format!("the reply has no count at {pointer}"))
}
