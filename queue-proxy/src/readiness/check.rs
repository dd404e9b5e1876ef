//! One attempt of a probe: TCP, HTTP or gRPC.

use std::{net::SocketAddr, sync::Arc};

use anyhow::Context;
use bytes::{BufMut, Bytes};
use http::{
    HeaderMap, HeaderValue, Uri, Version,
    header::{CONTENT_TYPE, HOST, LOCATION, TE, USER_AGENT},
    uri::PathAndQuery,
};
use http_body_util::{BodyExt, Limited};
use prost::Message;
use rustls::ClientConfig;
use tidegate_forward::{Error, Response, Timeouts, Upstream};
use tidegate_proto::health::{
    HealthCheckRequest, HealthCheckResponse, health_check_response::ServingStatus,
};
use tokio::{net::TcpStream, time::Instant};

const AGENT: HeaderValue = HeaderValue::from_static("kube-probe//");
const REDIRECTS: usize = 10;
/// This much of a reply is read, so that the app does not see its caller hang up.
const BODY_SIZE: usize = 64 << 10;
/// A gRPC message starts with a compression flag and a length.
const GRPC_PREFIX: usize = 5;

#[derive(Clone, Debug)]
pub(super) enum Check {
    Tcp(SocketAddr),
    Http(Box<HttpGet>),
    Grpc { address: SocketAddr, service: String },
    Exec,
}

#[derive(Clone, Debug)]
pub(super) struct HttpGet {
    address: SocketAddr,
    path: PathAndQuery,
    pub(super) headers: HeaderMap,
    pub(super) tls: Option<Arc<ClientConfig>>,
    pub(super) tries_http2: bool,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("nothing listens on {0}")]
    Closed(SocketAddr),
    #[error("{0}")]
    NotReady(String),
}

impl Check {
    pub(super) async fn run(&self) -> Result<(), Failure> {
        match self {
            Self::Tcp(address) => {
                let own = TcpStream::connect(address).await.and_then(|tcp| tcp.local_addr());
                // A closed port can be picked as our own end, and connect to itself.
                own.ok().filter(|own| own != address).map(drop).ok_or(Failure::Closed(*address))
            }
            Self::Http(get) if get.tries_http2 && get.run(Version::HTTP_2).await.is_ok() => Ok(()),
            Self::Http(get) => get.run(Version::HTTP_11).await,
            Self::Grpc { address, service } => grpc_health(*address, service).await,
            Self::Exec => Err(not_ready("only the kubelet can run an exec probe")),
        }
    }
}

impl HttpGet {
    pub(super) fn new(address: SocketAddr, path: &str) -> anyhow::Result<Self> {
        let rooted = format!("/{}", path.strip_prefix('/').unwrap_or(path)).replace(' ', "%20");
        let path = rooted.parse().with_context(|| format!("{path:?} is not a URL path"))?;
        Ok(Self { address, path, headers: HeaderMap::new(), tls: None, tries_http2: false })
    }

    async fn run(&self, version: Version) -> Result<(), Failure> {
        let mut path = self.path.clone();
        for _ in 0..=REDIRECTS {
            let mut app = Upstream::app(self.address);
            if let Some(tls) = &self.tls {
                app = app.with_tls(tls.clone(), self.address.ip().into());
            }
            let host = self.headers.get(HOST).and_then(|host| host.to_str().ok());
            let host = host.map_or_else(|| self.address.to_string(), str::to_owned);
            let request = http::Request::get(format!("http://{host}{path}")).version(version);
            let mut request = request.body(Bytes::new()).map_err(not_ready)?;
            request.headers_mut().insert(USER_AGENT, AGENT);
            request.headers_mut().extend(self.headers.clone());

            let (reply, body) = send(&app, self.address, request).await?.into_parts();
            _ = Limited::new(body, BODY_SIZE).collect().await;
            if !(200..400).contains(&reply.status.as_u16()) {
                return Err(not_ready(format!("{path} answered {}", reply.status)));
            }
            let location = reply.headers.get(LOCATION).filter(|_| reply.status.is_redirection());
            match location.and_then(|location| local_path(location, &host, &path)) {
                Some(next) => path = next,
                None => return Ok(()),
            }
        }
        Err(not_ready(format!("{} redirects more than {REDIRECTS} times", self.path)))
    }
}

/// Where a redirect leads, if that is on the same server. Like the kubelet, a probe passes on a
/// redirect to anywhere else.
fn local_path(location: &HeaderValue, host: &str, from: &PathAndQuery) -> Option<PathAndQuery> {
    let location = location.to_str().ok()?;
    let before_path = location.split(['/', '?', '#']).next()?;
    if before_path.ends_with(':') || location.starts_with("//") {
        let uri: Uri = format!("http://{}", location.split_once("//")?.1).parse().ok()?;
        return uri
            .path_and_query()
            .filter(|_| uri.authority().is_some_and(|a| a == host))
            .cloned();
    }
    let folder =
        if location.starts_with('/') { "" } else { from.path().trim_end_matches(|c| c != '/') };
    format!("{folder}{location}").parse().ok()
}

async fn grpc_health(address: SocketAddr, service: &str) -> Result<(), Failure> {
    let question = HealthCheckRequest { service: service.to_owned() }.encode_to_vec();
    let mut message = vec![0];
    message.put_u32(question.len() as u32);
    message.extend(question);
    let request = http::Request::post(format!("http://{address}/grpc.health.v1.Health/Check"))
        .version(Version::HTTP_2)
        .header(CONTENT_TYPE, "application/grpc")
        .header(TE, "trailers")
        .header(USER_AGENT, AGENT)
        .body(message.into());

    let app = Upstream::app(address);
    let (reply, body) = send(&app, address, request.map_err(not_ready)?).await?.into_parts();
    let body = Limited::new(body, BODY_SIZE).collect().await.map_err(not_ready)?;
    match body.trailers().unwrap_or(&reply.headers).get("grpc-status") {
        Some(status) if status == "0" => {}
        status => return Err(not_ready(format!("the health check has gRPC status {status:?}"))),
    }
    let answer = body.to_bytes();
    let answer = HealthCheckResponse::decode(answer.get(GRPC_PREFIX..).unwrap_or_default());
    match answer.map_err(not_ready)?.status() {
        ServingStatus::Serving => Ok(()),
        other => Err(not_ready(format!("the health check says {}", other.as_str_name()))),
    }
}

async fn send(
    app: &Upstream,
    address: SocketAddr,
    request: http::Request<Bytes>,
) -> Result<Response, Failure> {
    let reply = app.send(&request.into(), &Timeouts::default(), Instant::now()).await;
    reply.map_err(|error| match error {
        Error::Connect(_) => Failure::Closed(address),
        other => not_ready(other),
    })
}

fn not_ready(cause: impl ToString) -> Failure {
    Failure::NotReady(cause.to_string())
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn follows_only_redirects_to_the_same_server() {
        for (location, expected) in [
            ("/up?x=1", Some("/up?x=1")),
            ("up", Some("/health/up")),
            ("/in?next=http://127.0.0.1:80/", Some("/in?next=http://127.0.0.1:80/")),
            ("http://127.0.0.1:80/up", Some("/up")),
            ("//other.example/up", None),
            ("https://other.example/up", None),
        ] {
            let from = PathAndQuery::from_static("/health/check");
            let next = local_path(&location.parse().unwrap(), "127.0.0.1:80", &from);
            assert_eq!(next.as_ref().map(PathAndQuery::as_str), expected, "{location}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_rooted_redirect_is_followed_as_it_is(path in "/[a-z]([a-z/:?=&.]|://){0,20}") {
            let from = PathAndQuery::from_static("/health");
            let next = local_path(&path.parse().unwrap(), "a", &from);
            prop_assert_eq!(next.as_ref().map(PathAndQuery::as_str), Some(&*path));
        }
    }
}
