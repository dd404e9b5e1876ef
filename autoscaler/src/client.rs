//! Short requests to sidecars.

use std::time::Duration;

use anyhow::anyhow;
use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::{
    client::legacy::{self, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use tokio::time::timeout;

const REPLY_SIZE: usize = 4096;

#[derive(Clone)]
pub(crate) struct Client(legacy::Client<HttpConnector, Empty<Bytes>>);

impl Client {
    pub(crate) fn new() -> Self {
        let mut builder = legacy::Client::builder(TokioExecutor::new());
        builder.pool_timer(TokioTimer::new()).pool_idle_timeout(Duration::from_secs(5));
        Self(builder.build_http())
    }

    pub(crate) async fn fetch(
        &self,
        request: http::Result<Request<()>>,
        limit: Duration,
    ) -> anyhow::Result<Response<Bytes>> {
        let fetch = async {
            let (head, body) = self.0.request(request?.map(|()| Empty::new())).await?.into_parts();
            let body = Limited::new(body, REPLY_SIZE).collect().await.map_err(|e| anyhow!(e))?;
            Ok(Response::from_parts(head, body.to_bytes()))
        };
        timeout(limit, fetch).await?
    }
}
