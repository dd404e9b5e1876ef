//! A request that can be sent upstream more than once.

use std::{borrow::Cow, net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{
    HeaderMap, HeaderValue, Method, Uri, Version,
    header::{CONTENT_TYPE, Entry, HOST, UPGRADE},
    request::Parts,
    uri::{Authority, PathAndQuery},
};
use tidegate_proto::header::FORWARDED_FOR;

use crate::{
    caller::{Caller, Peer},
    upload::Upload,
};

/// A request, without the fields that belong to the connection that it came on.
pub struct Request {
    pub(crate) head: Parts,
    /// The target as it was sent, where `head.uri` cannot hold it.
    pub(crate) raw_target: Option<Bytes>,
    pub(crate) upload: Upload,
    pub(crate) caller: Caller,
    pub(crate) peer: Option<Arc<Peer>>,
    /// How long it has waited for a slot here, for its [`Trail`](crate::trail::Trail).
    pub queued: Duration,
}

impl Request {
    pub(crate) fn new(mut head: Parts, upload: Upload, caller: Caller) -> Self {
        crate::headers::strip_request(&mut head.headers, head.version == Version::HTTP_11);
        // An HTTP/1 target with a host overrides the field (RFC 9112, section 3.2.2).
        if head.version != Version::HTTP_2
            && let Some(authority) = head.uri.authority()
        {
            if let Some(Ok(host)) = authority.as_str().rsplit('@').next().map(str::parse) {
                head.headers.insert(HOST, host);
            }
            let target = head.uri.path_and_query().map_or("", PathAndQuery::as_str);
            let slash = if target.starts_with('/') { "" } else { "/" };
            head.uri = format!("{slash}{target}").parse().unwrap_or_default();
        }
        Self { head, raw_target: None, upload, caller, peer: None, queued: Duration::ZERO }
    }

    /// The method.
    pub fn method(&self) -> &Method {
        &self.head.method
    }

    /// The protocol that the caller used.
    pub fn version(&self) -> Version {
        self.head.version
    }

    /// The path, without the query.
    pub fn path(&self) -> &str {
        self.head.uri.path()
    }

    /// The path and query as they were sent, for logs.
    pub fn target(&self) -> Cow<'_, str> {
        match &self.raw_target {
            Some(raw) => String::from_utf8_lossy(raw),
            None => self.head.uri.path_and_query().map_or("/", PathAndQuery::as_str).into(),
        }
    }

    /// The fields.
    pub fn headers(&self) -> &HeaderMap {
        &self.head.headers
    }

    /// The fields, to change them.
    pub fn headers_mut(&mut self) -> &mut HeaderMap {
        &mut self.head.headers
    }

    /// The host that the caller asked for, with any port.
    pub fn host(&self) -> &str {
        let field = || self.head.headers.get(HOST)?.to_str().ok();
        self.head.uri.authority().map(Authority::as_str).or_else(field).unwrap_or_default()
    }

    /// Replaces the host.
    pub fn set_host(&mut self, host: HeaderValue) {
        if self.head.uri.authority().is_none() {
            self.head.headers.insert(HOST, host);
        } else if let Ok(authority) = Authority::try_from(host.as_bytes()) {
            self.head.headers.remove(HOST);
            let mut parts = std::mem::take(&mut self.head.uri).into_parts();
            parts.authority = Some(authority);
            self.head.uri = Uri::from_parts(parts).unwrap_or_default();
        }
    }

    /// The caller's address.
    pub fn peer(&self) -> Option<SocketAddr> {
        self.peer.as_ref().map(|peer| peer.address)
    }

    /// Whether the caller used TLS.
    pub fn is_tls(&self) -> bool {
        self.peer.as_ref().is_some_and(|peer| peer.tls)
    }

    /// Adds the caller's IP address to `X-Forwarded-For`, and leaves that as one line.
    pub fn append_forwarded_for(&mut self) {
        let Some(peer) = &self.peer else { return };
        match self.head.headers.entry(&FORWARDED_FOR) {
            Entry::Vacant(entry) => _ = entry.insert(peer.ip.clone()),
            Entry::Occupied(mut entry) => {
                let lines = entry.iter().chain([&peer.ip]).map(HeaderValue::as_bytes);
                let joined = lines.collect::<Vec<_>>().join(&b", "[..]);
                entry.insert(joined.try_into().expect("valid values stay valid when joined"));
            }
        }
    }

    /// Whether the caller asks to switch protocols.
    pub fn is_upgrade(&self) -> bool {
        self.head.headers.keys().any(|name| name == UPGRADE)
    }

    /// Whether there is a body.
    pub fn has_body(&self) -> bool {
        !self.upload.is_empty()
    }

    /// Whether all that was read of the body is still at hand.
    pub fn can_resend(&self) -> bool {
        self.upload.can_replay()
    }

    /// Reads the bytes of the body that have been passed on, even after the request is gone.
    pub fn upload_counter(&self) -> impl Fn() -> u64 + Send + use<> {
        let upload = self.upload.clone();
        move || upload.size()
    }

    /// Reads for how long a server has not had to wait for the body. That is zero while it does.
    pub fn upload_rest(&self) -> impl Fn() -> Duration + Send + Sync + use<> {
        let upload = self.upload.clone();
        move || upload.rest().unwrap_or(Duration::MAX)
    }

    pub(crate) fn is_grpc(&self) -> bool {
        let kind = self.head.headers.get(CONTENT_TYPE).map(HeaderValue::as_bytes);
        kind.is_some_and(|kind| kind.starts_with(b"application/grpc"))
    }

    /// A copy of the head, for one attempt.
    pub(crate) fn attempt<B>(&self, body: B) -> http::Request<B> {
        let mut request = http::Request::new(body);
        *request.method_mut() = self.head.method.clone();
        *request.uri_mut() = self.head.uri.clone();
        *request.headers_mut() = self.head.headers.clone();
        request
    }
}

/// A request of our own, such as a probe. Its URI must have a scheme and a host.
impl From<http::Request<Bytes>> for Request {
    fn from(request: http::Request<Bytes>) -> Self {
        let (head, body) = request.into_parts();
        Self::new(head, Upload::new(body.into()), Caller::Deaf)
    }
}
