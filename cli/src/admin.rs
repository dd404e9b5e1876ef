//! Calls to a running Tidegate's admin API.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, anyhow, bail};
use bytes::Bytes;
use http_body_util::{BodyExt, Limited};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Serialize, de::DeserializeOwned};
use tidegate_forward::{Timeouts, Upstream};
use tidegate_proto::{port::parse_address, status::Refusal};
use tokio::time::{Instant, timeout};

const TIME_LIMIT: Duration = Duration::from_secs(10);
const SIZE_LIMIT: usize = 256 << 20;

#[derive(Clone, Copy, Debug, clap::Args)]
pub(crate) struct Admin {
    /// The address of Tidegate's admin API
    #[arg(long, value_name = "ADDR", default_value = crate::flags::ADMIN, value_parser = parse_address)]
    admin: SocketAddr,
}

pub(crate) fn path_to(route: &str, name: &str) -> String {
    format!("{route}/{}", utf8_percent_encode(name, NON_ALPHANUMERIC))
}

impl Admin {
    /// The answer, both read and as it came.
    pub(crate) async fn get<T: DeserializeOwned>(self, path: &str) -> anyhow::Result<(T, String)> {
        self.call(http::Request::get(format!("http://{}{path}", self.admin)).body(Bytes::new())?)
            .await
    }

    pub(crate) async fn post<T: DeserializeOwned>(
        self,
        path: &str,
        token: Option<String>,
        body: &impl Serialize,
    ) -> anyhow::Result<T> {
        let mut request = http::Request::post(format!("http://{}{path}", self.admin));
        if let Some(token) = token {
            request = request.header(http::header::AUTHORIZATION, format!("Bearer {token}"));
        }
        Ok(self.call(request.body(serde_json::to_vec(body)?.into())?).await?.0)
    }

    async fn call<T: DeserializeOwned>(
        self,
        request: http::Request<Bytes>,
    ) -> anyhow::Result<(T, String)> {
        let absent = || format!("no Tidegate admin API at {}", self.admin);
        let answer =
            timeout(TIME_LIMIT, self.send(request)).await.map_err(|_| anyhow!("no answer"));
        let (status, json) = answer.flatten().with_context(absent)?;
        if !status.is_success() {
            let refusal = serde_json::from_slice::<Refusal>(&json)
                .map_err(|_| anyhow!("it answers {status}"));
            bail!("{}", refusal.with_context(absent)?.error);
        }
        let read = serde_json::from_slice(&json)
            .context("its answer cannot be read")
            .with_context(absent)?;
        Ok((read, String::from_utf8_lossy(&json).into_owned()))
    }

    async fn send(
        self,
        request: http::Request<Bytes>,
    ) -> anyhow::Result<(http::StatusCode, Bytes)> {
        let server = Upstream::sidecar(self.admin);
        let reply = server.send(&request.into(), &Timeouts::default(), Instant::now()).await?;
        let (status, body) =
            (reply.status(), Limited::new(reply.into_body(), SIZE_LIMIT).collect().await);
        Ok((status, body.map_err(|error| anyhow!(error))?.to_bytes()))
    }
}
