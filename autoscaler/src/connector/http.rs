//! Calls to HTTP APIs. No error has a URL or a raw body, since either may hold a secret.

use std::{net::IpAddr, time::Duration};

use anyhow::{Context, anyhow, bail, ensure};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header::RETRY_AFTER};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Client, RequestBuilder, Url, redirect::Policy};
use serde_json::Value;
use tokio::sync::OnceCell;

use super::{Secret, Trust, Wait};
use crate::config::{Fault, Fields};

const REPLY_SIZE: usize = 16 << 20;
const UNRESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// Where the APIs that we call put an error's cause.
const CAUSES: [&str; 7] = [
    "/errors/0/detail",
    "/error/message",
    "/error_description",
    "/reason",
    "/message",
    "/Message",
    "/error",
];

pub(crate) struct Http {
    trust: Trust,
    /// For loopback, and for the rest, which follows `HTTPS_PROXY` and its kin.
    clients: [OnceCell<Client>; 2],
}

/// A server at a URL of the operator's, with any of the usual ways to authenticate.
pub(crate) struct Server {
    http: Http,
    url: Secret,
    login: Option<(String, Option<Secret>)>,
    token: Option<Secret>,
    headers: Vec<(HeaderName, Secret)>,
}

pub(crate) struct Reply {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) text: String,
}

impl Http {
    pub(crate) fn parse(fields: &mut Fields<'_>) -> Result<Self, Fault> {
        Ok(Self { trust: Trust::parse(fields)?, clients: Default::default() })
    }

    pub(crate) async fn request(&self, method: Method, url: Url) -> anyhow::Result<RequestBuilder> {
        let is_local = url.host_str().is_some_and(is_loopback);
        let build = async || {
            // A redirect would take the credentials elsewhere.
            let builder = Client::builder()
                .redirect(Policy::none())
                .tls_backend_preconfigured(self.trust.client()?);
            let builder = builder.user_agent(concat!("tidegate/", env!("CARGO_PKG_VERSION")));
            anyhow::Ok(if is_local { builder.no_proxy() } else { builder }.build()?)
        };
        Ok(self.clients[usize::from(is_local)].get_or_try_init(build).await?.request(method, url))
    }
}

impl Server {
    pub(crate) const KEYS: &[&str] = &[
        "url",
        "url-file",
        "ca-file",
        "username",
        "password",
        "password-file",
        "token",
        "token-file",
        "headers",
    ];

    pub(crate) fn parse(fields: &mut Fields<'_>) -> Result<Self, Fault> {
        let url = fields.checked_secret("url", |text| url(text).map(drop))?;
        let (username, password) = (fields.text("username")?, fields.secret("password")?);
        if username.is_none() && password.is_some() {
            return Err(fields.missing("username"));
        }
        let (login, token, headers) =
            (username.map(|name| (name, password)), fields.secret("token")?, fields.headers()?);
        Ok(Self { http: Http::parse(fields)?, url, login, token, headers })
    }

    /// `path` goes below the server's own, and each of its segments is escaped.
    pub(crate) async fn get(&self, path: &[&str], query: &[(&str, &str)]) -> anyhow::Result<Reply> {
        let mut request =
            self.http.request(Method::GET, below(&url(&self.url.reveal()?)?, path, query)).await?;
        if let Some((name, password)) = &self.login {
            request = request.basic_auth(name, password.as_ref().map(Secret::reveal).transpose()?);
        }
        if let Some(token) = &self.token {
            request = request.bearer_auth(token.reveal()?);
        }
        for (name, value) in &self.headers {
            request = request.header(name, HeaderValue::try_from(value.reveal()?)?);
        }
        Reply::to(request).await?.success()
    }
}

impl Reply {
    pub(crate) async fn to(request: RequestBuilder) -> anyhow::Result<Self> {
        let unreached = |error: reqwest::Error| {
            let host = error.url().and_then(|url| {
                Some(format!("{}:{}", url.host_str()?, url.port_or_known_default()?))
            });
            let cause = anyhow!(error.without_url()).root_cause().to_string();
            anyhow!("cannot reach {}: {cause}", host.as_deref().unwrap_or("the server"))
        };
        let (mut response, mut body) = (request.send().await.map_err(unreached)?, Vec::new());
        while let Some(chunk) = response.chunk().await.map_err(reqwest::Error::without_url)? {
            ensure!(
                body.len() + chunk.len() <= REPLY_SIZE,
                "the reply is larger than {} MiB",
                REPLY_SIZE >> 20
            );
            body.extend_from_slice(&chunk);
        }
        let text = String::from_utf8_lossy(&body).trim_start_matches('\u{feff}').to_owned();
        Ok(Self {
            status: response.status(),
            headers: std::mem::take(response.headers_mut()),
            text,
        })
    }

    /// An error has the cause that the server gives, and the pause that it asks for.
    pub(crate) fn success(self) -> anyhow::Result<Self> {
        if self.status.is_success() {
            return Ok(self);
        }
        let cause = self
            .cause()
            .and_then(|it| Some(format!(": {}", it.lines().next()?)))
            .unwrap_or_default();
        let text = format!("the server answers {}{cause}", self.status);
        match self.retry_after() {
            Some(pause) => Err(Wait { text, pause }.into()),
            None => bail!(text),
        }
    }

    pub(crate) fn json(&self) -> anyhow::Result<Value> {
        serde_json::from_str(&self.text).context("the reply is not JSON")
    }

    pub(crate) fn xml(&self) -> anyhow::Result<roxmltree::Document<'_>> {
        roxmltree::Document::parse(&self.text).context("the reply is not XML")
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub(crate) fn retry_after(&self) -> Option<Duration> {
        let text = self.header(RETRY_AFTER.as_str())?.trim();
        let until_date = || {
            httpdate::parse_http_date(text).ok()?.duration_since(std::time::SystemTime::now()).ok()
        };
        text.parse().ok().map(Duration::from_secs).or_else(until_date)
    }

    fn cause(&self) -> Option<String> {
        if let Ok(json) = self.json() {
            let cause = CAUSES.iter().find_map(|path| json.pointer(path)?.as_str());
            return cause.or(json["__type"].as_str()).map(str::to_owned);
        }
        let xml = self.xml().ok()?;
        ["Message", "Detail"].iter().find_map(|name| element(xml.root(), name)).map(str::to_owned)
    }
}

/// An error does not quote it.
pub(crate) fn url(text: &str) -> anyhow::Result<Url> {
    let url = Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.context("expected a URL that starts with http:// or https://")
}

pub(crate) fn below(base: &Url, path: &[&str], query: &[(&str, &str)]) -> Url {
    let mut url = base.clone();
    if let Some(mut segments) = url.path_segments_mut().ok().filter(|_| !path.is_empty()) {
        segments.pop_if_empty().extend(path);
    }
    if !query.is_empty() {
        url.query_pairs_mut().extend_pairs(query);
    }
    url
}

/// A link that a server gives, if it does not lead a token away from that server.
pub(crate) fn link(base: &Url, text: &str) -> anyhow::Result<Url> {
    base.join(text)
        .ok()
        .filter(|url| url.origin() == base.origin())
        .context("the server links to another host")
}

pub(crate) fn escape(text: &str) -> String {
    utf8_percent_encode(text, UNRESERVED).to_string()
}

/// The text of the first element with this name, whatever its prefix.
pub(crate) fn element<'a>(within: roxmltree::Node<'a, '_>, name: &str) -> Option<&'a str> {
    within.descendants().find(|node| node.tag_name().name() == name)?.text()
}

pub(crate) fn is_loopback(host: &str) -> bool {
    host == "localhost"
        || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}
