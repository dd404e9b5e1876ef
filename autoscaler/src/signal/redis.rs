//! The lists, Celery queues and streams of Redis.

use std::{collections::HashMap, sync::Arc};

use anyhow::Context;
use async_trait::async_trait;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo,
    TlsCertificates, Value, aio::MultiplexedConnection, cmd, from_redis_value_ref,
};

use super::{Report, Source};
use crate::{
    config::{Fault, Fields},
    connector::{Secret, Trust},
};

const KEYS: &[&str] = &[
    "url",
    "url-file",
    "password",
    "password-file",
    "ca-file",
    "prefix",
    "list",
    "lists",
    "in-flight-list",
    "celery",
    "priority-steps",
    "separator",
    "stream",
    "group",
];

struct Redis {
    url: Secret,
    password: Option<Secret>,
    trust: Trust,
    /// Each is a command that gives a length, and a key.
    waiting: Vec<(&'static str, String)>,
    in_flight: Vec<(&'static str, String)>,
    /// Streams, each with a consumer group.
    groups: Vec<(String, String)>,
}

pub(super) fn parse(fields: &mut Fields<'_>) -> Result<Arc<dyn Source>, Fault> {
    fields.allow(KEYS)?;
    let prefix = fields.text("prefix")?.unwrap_or_default();
    let with = |command: &'static str| {
        let prefix = &prefix;
        move |key: String| (command, format!("{prefix}{key}"))
    };
    let mut waiting: Vec<_> = [fields.list("list")?, fields.list("lists")?]
        .concat()
        .into_iter()
        .map(with("LLEN"))
        .collect();
    let mut in_flight: Vec<_> =
        fields.list("in-flight-list")?.into_iter().map(with("LLEN")).collect();

    let (queues, separator) =
        (fields.list("celery")?, fields.text("separator")?.unwrap_or("\x06\x16".into()));
    let steps = Some(fields.list("priority-steps")?).filter(|it| !it.is_empty());
    for step in steps.unwrap_or_else(|| ["0", "3", "6", "9"].map(str::to_owned).into()) {
        let list = |queue: &String| {
            if step == "0" { queue.clone() } else { format!("{queue}{separator}{step}") }
        };
        waiting.extend(queues.iter().map(list).map(with("LLEN")));
    }
    in_flight.extend(queues.first().map(|_| "unacked".to_owned()).map(with("HLEN")));

    let (streams, mut groups) = (fields.list("stream")?.into_iter().map(with("XLEN")), Vec::new());
    match fields.text("group")? {
        Some(group) => groups.extend(streams.map(|(_, stream)| (stream, group.clone()))),
        None => waiting.extend(streams),
    }
    if waiting.is_empty() && groups.is_empty() {
        return Err(fields.refusal("", "`redis` needs `list`, `celery` or `stream`"));
    }
    let url = fields.checked_secret("url", |text| address(text).map(drop))?;
    Ok(Arc::new(Redis {
        url,
        password: fields.secret("password")?,
        trust: Trust::parse(fields)?,
        waiting,
        in_flight,
        groups,
    }))
}

#[async_trait]
impl Source for Redis {
    async fn read(&self) -> anyhow::Result<Report> {
        let (mut server, mut report) = (self.connect().await?, Report::default());
        let mut length = async |(command, key): &(&str, String)| {
            let length = cmd(command).arg(key).query_async::<u64>(&mut server).await;
            length.map(|length| length as f64).with_context(|| format!("key {key:?}"))
        };
        for key in &self.waiting {
            report.add(length(key).await?);
        }
        // These come second, so that a message which moves meanwhile is seen in one or the other.
        for key in &self.in_flight {
            report.in_flight += length(key).await?;
        }
        for (stream, group) in &self.groups {
            read_group(&mut server, stream, group, &mut report)
                .await
                .with_context(|| format!("stream {stream}"))?;
        }
        let is_empty = self.groups.is_empty() && report.readings.iter().all(|it| it.amount == 0.0);
        report.caveat = is_empty.then(|| "Redis gives 0 for a misspelt key too".into());
        Ok(report)
    }
}

impl Redis {
    async fn connect(&self) -> anyhow::Result<MultiplexedConnection> {
        let mut address = address(&self.url.reveal()?)?;
        if let Some(password) = &self.password {
            let settings = address.redis_settings().clone().set_password(password.reveal()?);
            address = address.set_redis_settings(settings);
        }
        let place = address.addr().to_string();
        let client = match (&self.trust.0, address.addr()) {
            (Some(file), ConnectionAddr::TcpTls { .. }) => Client::build_with_tls(
                address,
                TlsCertificates { client_tls: None, root_cert: Some(std::fs::read(file)?) },
            )?,
            (Some(_), _) => anyhow::bail!("`ca-file` needs a URL that starts with rediss://"),
            (None, _) => Client::open(address)?,
        };
        // The connector's own `timeout` applies.
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        client
            .get_multiplexed_async_connection_with_config(&config)
            .await
            .with_context(|| format!("cannot use {place}"))
    }
}

async fn read_group(
    server: &mut MultiplexedConnection,
    stream: &str,
    group: &str,
    report: &mut Report,
) -> anyhow::Result<()> {
    let groups: Vec<HashMap<String, Value>> =
        cmd("XINFO").arg("GROUPS").arg(stream).query_async(server).await?;
    let is_it = |name: &Value| from_redis_value_ref::<String>(name).is_ok_and(|name| name == group);
    let fields = groups
        .iter()
        .find(|it| it.get("name").is_some_and(is_it))
        .with_context(|| format!("there is no group {group}"))?;
    let number = |name| match fields.get(name) {
        Some(Value::Int(number)) => Some(*number as f64),
        _ => None,
    };
    let lag = number("lag")
        .context("Redis cannot tell the lag, as before 7.0 or after entries were deleted")?;
    let pending = number("pending").context("the reply has no `pending`")?;
    report.add(lag + pending);
    report.in_flight += pending;
    *report.passed.get_or_insert(0.0) += number("entries-read").unwrap_or(0.0);
    Ok(())
}

fn address(url: &str) -> anyhow::Result<ConnectionInfo> {
    url.trim()
        .into_connection_info()
        .ok()
        .context("expected a URL such as redis://HOST or rediss://:PASSWORD@HOST:6380/0")
}
