//! The result of a read-only PostgreSQL query.

use std::{pin::pin, sync::Arc, time::Duration};

use anyhow::{Context, bail, ensure};
use async_trait::async_trait;
use futures_util::TryStreamExt;
use tidegate_policy::signal::Reading;
use tokio::time::timeout;
use tokio_postgres::{
    Client, Config, SimpleQueryMessage,
    config::{Host, SslMode},
};
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_util::task::AbortOnDropHandle;

use super::{Report, Source, number};
use crate::{
    config::{Fault, Fields},
    connector::{Secret, Trust, http::is_loopback},
};

const ROW_LIMIT: usize = 100_000;
/// The goodbye comes after the last row, which may be far off.
const GOODBYE_LIMIT: Duration = Duration::from_secs(1);

struct Postgres {
    url: Secret,
    password: Option<Secret>,
    query: String,
    trust: Trust,
    timeout: Duration,
}

pub(super) fn parse(fields: &mut Fields<'_>) -> Result<Arc<dyn Source>, Fault> {
    fields.allow(&["url", "url-file", "password", "password-file", "query", "ca-file"])?;
    Ok(Arc::new(Postgres {
        url: fields.checked_secret("url", |text| config(text).map(drop))?,
        password: fields.secret("password")?,
        query: fields.required("query")?,
        trust: Trust::parse(fields)?,
        timeout: fields.timeout()?,
    }))
}

#[async_trait]
impl Source for Postgres {
    /// A connection for each reading holds no slot meanwhile, and cannot go stale.
    async fn read(&self) -> anyhow::Result<Report> {
        let mut config = config(&self.url.reveal()?)?;
        if let Some(password) = &self.password {
            config.password(password.reveal()?);
        }
        if self.trust.0.is_some() {
            config.ssl_mode(SslMode::Require);
        }
        let (client, connection) =
            config.connect(MakeRustlsConnect::new(self.trust.client()?)).await?;
        let mut connection = AbortOnDropHandle::new(tokio::spawn(connection));
        let report = self.query(&client).await;
        // This says goodbye, so that the server logs no broken connection.
        drop(client);
        _ = timeout(GOODBYE_LIMIT, &mut connection).await;
        report
    }
}

impl Postgres {
    async fn query(&self, client: &Client) -> anyhow::Result<Report> {
        let begin =
            format!("BEGIN READ ONLY; SET LOCAL statement_timeout = {}", self.timeout.as_millis());
        client.batch_execute(&begin).await?;
        // Only a single statement can be prepared, so none can end the transaction and then write.
        let columns = client.prepare(&self.query).await?.columns().len();
        // As text, every numeric type reads the same.
        let mut messages = pin!(client.simple_query_raw(&self.query).await?);

        let (mut report, mut rows) = (Report::default(), 0);
        while let Some(message) = messages.try_next().await? {
            let SimpleQueryMessage::Row(row) = message else { continue };
            rows += 1;
            ensure!(rows <= ROW_LIMIT, "the query gives more than {ROW_LIMIT} rows");
            let due_in = match columns {
                1 => 0.0,
                2 => number(row.try_get(1)?.context("the seconds until a row is due are NULL")?)?,
                _ => bail!("expected one column, or an amount and the seconds until it is due"),
            };
            let amount = row.try_get(0)?.map(number).transpose()?;
            report.readings.extend(amount.map(|amount| Reading { amount, due_in }));
        }
        client.batch_execute("ROLLBACK").await?;
        Ok(report)
    }
}

/// A certificate is always verified, so libpq's stricter modes are the same as `require`.
fn config(url: &str) -> anyhow::Result<Config> {
    let text = ["sslmode=verify-full", "sslmode=verify-ca"]
        .iter()
        .fold(url.to_owned(), |text, it| text.replace(it, "sslmode=require"));
    let expected = "expected a URL such as postgres://USER:PASSWORD@HOST/DATABASE?sslmode=require";
    let mut config: Config =
        text.parse().ok().filter(|it: &Config| !it.get_hosts().is_empty()).context(expected)?;
    let is_local = |host: &Host| !matches!(host, Host::Tcp(name) if !is_loopback(name));
    if config.get_ssl_mode() == SslMode::Prefer && config.get_hosts().iter().all(is_local) {
        config.ssl_mode(SslMode::Disable);
    }
    if config.get_application_name().is_none() {
        config.application_name("tidegate");
    }
    Ok(config)
}
