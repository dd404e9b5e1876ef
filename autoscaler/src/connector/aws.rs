//! Signed calls to AWS, with credentials from the standard chain.

use std::time::{Duration, SystemTime};

use anyhow::Context;
use aws_config::{BehaviorVersion, Region, SdkConfig};
use aws_credential_types::{Credentials, provider::ProvideCredentials};
use aws_sigv4::{
    http_request::{SignableBody, SignableRequest, SigningSettings, sign},
    sign::v4::SigningParams,
};
use aws_smithy_http_client::tls::{Provider, rustls_provider::CryptoMode};
use http::Method;
use reqwest::Url;
use tokio::sync::Mutex;

use super::http::{Http, Reply, url};
use crate::config::{Fault, Fields};

/// Credentials are renewed this long before they expire, and this often if they do not.
const MARGIN: Duration = Duration::from_mins(5);

pub(crate) struct Aws {
    http: Http,
    pub(crate) region: Option<String>,
    profile: Option<String>,
    endpoint: Option<Url>,
    session: Mutex<Option<Session>>,
}

#[derive(Clone)]
struct Session {
    config: SdkConfig,
    credentials: Credentials,
    renewal: SystemTime,
}

pub(crate) struct Call<'a> {
    /// Its name in signatures and hosts, and in the variable for its endpoint.
    pub(crate) service: (&'a str, &'a str),
    /// Where to send it, if the operator has set no endpoint.
    pub(crate) origin: Option<Url>,
    pub(crate) headers: &'a [(&'a str, &'a str)],
    pub(crate) body: String,
}

impl Aws {
    pub(crate) const KEYS: &[&str] = &["region", "profile", "endpoint", "ca-file"];

    pub(crate) fn parse(fields: &mut Fields<'_>) -> Result<Self, Fault> {
        Ok(Self {
            http: Http::parse(fields)?,
            region: fields.text("region")?,
            profile: fields.text("profile")?,
            endpoint: fields.url("endpoint")?,
            session: Mutex::default(),
        })
    }

    pub(crate) async fn call(&self, call: Call<'_>) -> anyhow::Result<Reply> {
        let (Session { config, credentials, .. }, (service, variable)) =
            (self.session().await?, call.service);
        let region =
            config.region().context("no region is known; set `region` or AWS_REGION")?.as_ref();
        let own =
            std::env::var(format!("AWS_ENDPOINT_URL_{variable}")).ok().filter(|it| !it.is_empty());
        let from_environment = own.as_deref().or(config.endpoint_url()).map(url).transpose()?;
        let domain = if region.starts_with("cn-") { "amazonaws.com.cn" } else { "amazonaws.com" };
        let usual = || url(&format!("https://{service}.{region}.{domain}/"));
        let endpoint =
            self.endpoint.clone().or(from_environment).or(call.origin).map_or_else(usual, Ok)?;

        let identity = credentials.clone().into();
        let params = SigningParams::builder().identity(&identity).region(region).name(service);
        let params =
            params.time(SystemTime::now()).settings(SigningSettings::default()).build()?.into();
        let (headers, body) =
            (call.headers.iter().copied(), SignableBody::Bytes(call.body.as_bytes()));
        let signed =
            sign(SignableRequest::new("POST", endpoint.as_str(), headers.clone(), body)?, &params)?;
        let request = self.http.request(Method::POST, endpoint).await?.body(call.body);
        let request = headers
            .chain(signed.output().headers())
            .fold(request, |it, (name, value)| it.header(name, value));

        let mut reply = Reply::to(request).await?;
        if !reply.status.is_success() {
            // A refusal of the signature quotes the request.
            reply.text = credentials
                .session_token()
                .iter()
                .fold(reply.text, |text, it| text.replace(it, "***"));
        }
        reply.success()
    }

    async fn session(&self) -> anyhow::Result<Session> {
        let (mut session, now) = (self.session.lock().await, SystemTime::now());
        if let Some(known) = session.as_ref().filter(|it| now < it.renewal) {
            return Ok(known.clone());
        }
        let client =
            aws_smithy_http_client::Builder::new().tls_provider(Provider::Rustls(CryptoMode::Ring));
        let mut loader =
            aws_config::defaults(BehaviorVersion::latest()).http_client(client.build_https());
        if let Some(region) = &self.region {
            loader = loader.region(Region::new(region.clone()));
        }
        if let Some(profile) = &self.profile {
            loader = loader.profile_name(profile);
        }
        let config = loader.load().await;
        let provider = config.credentials_provider().context("no credentials")?;
        let credentials =
            provider.provide_credentials().await.context("no AWS credentials are found")?;
        let renewal = credentials.expiry().map_or(now + MARGIN, |expiry| expiry - MARGIN);
        Ok(session.insert(Session { config, credentials, renewal }).clone())
    }
}
