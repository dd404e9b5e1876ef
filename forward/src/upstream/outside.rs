//! A server elsewhere, known by its URL.

use std::{io, sync::Arc, time::Duration};

use http::{
    HeaderMap, HeaderValue, Method, Uri, Version,
    header::{COOKIE, HOST, TE, TRANSFER_ENCODING},
    uri::{Authority, PathAndQuery, Scheme},
};
use percent_encoding::percent_decode_str;
use tidegate_proto::header;
use tokio::time::Instant;
use tokio_rustls::rustls::pki_types::ServerName;

use super::{Dialer, Upstream};
use crate::{Error, Request, Response, Timeouts, trust};

/// For the lookup, the connection and the handshake together.
const CONNECT_LIMIT: Duration = Duration::from_secs(10);
/// Apache and Node.js close an idle connection after five seconds.
const KEEP_IDLE: Duration = Duration::from_secs(4);

/// It gets its own `Host`, and HTTP/1.1 for all but gRPC, whatever the caller spoke.
pub struct Outside {
    scheme: Scheme,
    authority: Authority,
    /// Goes before each path. It has no final slash.
    base: String,
    headers: HeaderMap,
    http1: Upstream,
    grpc: Upstream,
}

impl Outside {
    /// `headers` replace the caller's. An `https` server needs a certificate from the `authorities`
    /// in PEM, or else from one that the machine trusts. No error quotes the URL.
    pub fn new(url: &str, headers: HeaderMap, authorities: Option<&[u8]>) -> io::Result<Self> {
        let refuse = |cause: &str| io::Error::new(io::ErrorKind::InvalidInput, cause);
        let expected = || refuse("expected a URL such as https://api.example/v1");
        let parts = url.trim().parse::<Uri>().map_err(|_| expected())?.into_parts();
        let (scheme, authority) = parts.scheme.zip(parts.authority).ok_or_else(expected)?;
        let base = parts.path_and_query.as_ref().map_or("", PathAndQuery::as_str);
        if authority.as_str().contains('@') || base.contains('?') {
            return Err(refuse("the URL can have neither a query nor a password; use headers"));
        }
        let port = match (scheme.as_str(), authority.as_str() == authority.host()) {
            ("http", true) => 80,
            ("https", true) => 443,
            ("http" | "https", false) => authority.port_u16().ok_or_else(expected)?,
            _ => return Err(expected()),
        };
        let host = authority.host().trim_matches(['[', ']']);
        let name = ServerName::try_from(host.to_owned()).map_err(|_| expected())?;
        let tls = (scheme == Scheme::HTTPS).then(|| trust::client(authorities)).transpose()?;
        let [http1, grpc] = ["http/1.1", "h2"].map(|protocol| {
            let upstream = Upstream::new(Dialer::by_name(host, port, CONNECT_LIMIT), KEEP_IDLE);
            let Some(mut tls) = tls.clone() else { return upstream };
            tls.alpn_protocols = vec![protocol.into()];
            upstream.with_tls(Arc::new(tls), name.clone())
        });
        let base = base.trim_end_matches('/').to_owned();
        Ok(Self { scheme, authority, base, headers, http1, grpc })
    }

    /// Sends a copy of `request`, which stays fit for another server.
    pub async fn send(&self, request: &Request, timeouts: &Timeouts) -> Result<Response, Error> {
        let copy = self.address(request)?;
        let upstream = if copy.version() == Version::HTTP_2 { &self.grpc } else { &self.http1 };
        let mut response = upstream.send(&copy, timeouts, Instant::now()).await?;
        for name in [&header::ERROR, &header::AT_ZERO] {
            response.headers_mut().remove(name);
        }
        if request.version() == Version::HTTP_2 {
            response.headers_mut().remove(TRANSFER_ENCODING);
        }
        Ok(response)
    }

    fn address(&self, request: &Request) -> Result<Request, Error> {
        if request.method() == Method::TRACE && !self.headers.is_empty() {
            return Err(Error::Refused("TRACE would show the backend's credentials"));
        }
        if !self.base.is_empty() && climbs(&request.target()) {
            return Err(Error::Refused("the path has `..`"));
        }
        let (mut head, ()) = request.attempt(()).into_parts();
        let target = head.uri.path_and_query().map_or("/", PathAndQuery::as_str);
        let mut uri = Uri::builder().path_and_query(format!("{}{target}", self.base));
        head.headers.remove(&header::PROXY_REQUEST);
        head.headers.remove(HOST);
        if request.version() == Version::HTTP_2 && request.is_grpc() {
            uri = uri.scheme(self.scheme.clone()).authority(self.authority.clone());
            head.version = Version::HTTP_2;
        } else {
            head.headers.extend(self.authority.as_str().parse().map(|host| (HOST, host)));
            head.headers.remove(TE);
            join_cookies(&mut head.headers);
        }
        head.headers.extend(self.headers.clone());
        head.uri = uri.build().map_err(|_| Error::Refused("the target is not a path"))?;
        let raw_target =
            request.raw_target.as_ref().map(|raw| [self.base.as_bytes(), raw].concat().into());
        let (upload, caller) = (request.upload.clone(), request.caller.clone());
        Ok(Request { head, raw_target, upload, caller, peer: None, queued: Duration::ZERO })
    }
}

/// Whether some server might take `target` to lead out of the base path, credentials and all.
fn climbs(target: &str) -> bool {
    let path = target.split('?').next().unwrap_or_default();
    let path = percent_decode_str(path).decode_utf8_lossy();
    path.split(['/', '\\']).any(|segment| segment.split([';', '#']).next() == Some(".."))
}

/// HTTP/2 may have a line for each cookie, and HTTP/1 must not (RFC 9113, section 8.2.3).
fn join_cookies(headers: &mut HeaderMap) {
    let lines: Vec<_> = headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if lines.len() > 1
        && let Ok(joined) = lines.join(&b"; "[..]).try_into()
    {
        headers.insert(COOKIE, joined);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plain_http_or_https_url_is_taken() {
        let is_taken = |url: &&str| Outside::new(url, HeaderMap::new(), None).is_ok();
        assert!(["http://a", "https://a.example:8443/v1/", "http://[::1]:80"].iter().all(is_taken));
        let bad = ["a.example", "ftp://a", "http://a:b", "http://u:p@a", "http://a/?key=1", ""];
        assert_eq!(bad.into_iter().find(is_taken), None);
    }

    #[test]
    fn no_spelling_of_a_parent_leaves_the_base_path() {
        assert!(
            ["/..", "/a/%2e%2E/b", "/a%2f..%2fb", "/..;x/b", "/..#", "/..\\b"]
                .into_iter()
                .all(climbs)
        );
        assert!(!climbs("/a..b/.../c?/../"));
    }
}
