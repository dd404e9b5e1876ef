//! Why a request failed here, and the reply that says so.

use std::{fmt::Write, sync::Arc};

use http::{HeaderValue, StatusCode, header};
use tidegate_proto::header::ERROR;

use crate::{Body, Request, Response, Timer};

/// A failure of the hop itself, as opposed to an error that the app sent.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No service has the request's host.
    #[error("no service answers for this host")]
    UnknownHost,
    /// Too many requests are waiting already.
    #[error("pending request queue full")]
    QueueFull,
    /// The process has run out of file descriptors or ports.
    #[error("out of file descriptors or ports")]
    Overloaded,
    /// The service has no replica, and none is on its way.
    #[error("the service is unavailable: {0}")]
    Unavailable(Arc<str>),
    /// The service is starting, and a browser has waited long enough.
    #[error("the service is starting")]
    Starting,
    /// The request is not passed to an outside server.
    #[error("refused: {0}")]
    Refused(&'static str),
    /// A timer fired.
    #[error("`{}` expired", .0.name())]
    Timeout(Timer),
    /// The request has not reached the app.
    #[error("cannot connect: {0}")]
    Connect(Arc<str>),
    /// An idempotent request may have reached the app, which no longer takes connections.
    #[error("the replica went away before it answered")]
    ReplicaGone,
    /// The request may have reached the app, and no valid reply came.
    #[error("no reply, though the request may have been delivered: {0}")]
    Unanswered(Arc<str>),
    /// The request came over HTTP/2, which the app does not speak.
    #[error("the app does not speak HTTP/2 without TLS")]
    NoHttp2,
    /// The reply broke off after its head.
    #[error("the reply broke off: {0}")]
    BrokenReply(Arc<str>),
    /// The caller's body broke off or was malformed.
    #[error("the request body is incomplete or malformed")]
    BrokenUpload,
}

/// <https://grpc.io/docs/guides/status-codes/>
#[derive(Clone, Copy)]
enum Grpc {
    DeadlineExceeded = 4,
    Unimplemented = 12,
    Internal = 13,
    Unavailable = 14,
}

impl Error {
    /// The status of the reply.
    pub fn status(&self) -> StatusCode {
        self.describe().0
    }

    /// The value of the reply's `Tidegate-Error`.
    pub fn label(&self) -> &'static str {
        self.describe().2
    }

    /// The failure that a sidecar's reply reports, if it casts doubt on that replica.
    pub fn reported_in(response: &Response) -> Option<Self> {
        let (_, label) = response.headers().iter().find(|(name, _)| **name == ERROR)?;
        let refused = Self::Connect("the app takes no connections".into());
        let dropped = Self::Unanswered("the app dropped the request".into());
        [refused, dropped, Self::ReplicaGone].into_iter().find(|error| label == error.label())
    }

    /// The reply to `request`.
    pub fn reply_to(&self, request: &Request) -> Response {
        let (status, grpc, label) = self.describe();
        let mut response = match request.is_grpc() {
            true => grpc_reply(grpc, &self.to_string()),
            false => crate::text(status, format!("{self}\n")),
        };
        let headers = response.headers_mut();
        headers.insert(&ERROR, HeaderValue::from_static(label));
        if status == StatusCode::SERVICE_UNAVAILABLE {
            headers.insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response
    }

    fn describe(&self) -> (StatusCode, Grpc, &'static str) {
        use StatusCode as S;
        match self {
            Self::UnknownHost => (S::NOT_FOUND, Grpc::Unimplemented, "unknown-host"),
            Self::QueueFull => (S::SERVICE_UNAVAILABLE, Grpc::Unavailable, "queue-full"),
            Self::Overloaded => (S::SERVICE_UNAVAILABLE, Grpc::Unavailable, "overloaded"),
            Self::Unavailable(_) => (S::SERVICE_UNAVAILABLE, Grpc::Unavailable, "unavailable"),
            Self::Starting => (S::SERVICE_UNAVAILABLE, Grpc::Unavailable, "starting"),
            Self::Refused(_) => (S::BAD_REQUEST, Grpc::Internal, "refused"),
            Self::Timeout(timer) => (S::GATEWAY_TIMEOUT, Grpc::DeadlineExceeded, timer.name()),
            Self::Connect(_) => (S::BAD_GATEWAY, Grpc::Unavailable, "connect"),
            Self::ReplicaGone => (S::BAD_GATEWAY, Grpc::Unavailable, "replica-gone"),
            Self::Unanswered(_) => (S::BAD_GATEWAY, Grpc::Unavailable, "unanswered"),
            Self::NoHttp2 => (S::BAD_GATEWAY, Grpc::Unimplemented, "no-http2"),
            Self::BrokenReply(_) => (S::BAD_GATEWAY, Grpc::Internal, "broken-reply"),
            Self::BrokenUpload => (S::BAD_REQUEST, Grpc::Internal, "bad-request"),
        }
    }
}

/// The innermost cause of `error`, which is the one that a person can act on.
pub(crate) fn cause(error: &(dyn std::error::Error + 'static)) -> Arc<str> {
    let innermost = std::iter::successors(Some(error), |error| error.source()).last();
    innermost.unwrap_or(error).to_string().into()
}

/// A "Trailers-Only" reply: gRPC carries a failure in fields, under status 200.
fn grpc_reply(code: Grpc, message: &str) -> Response {
    let mut escaped = String::new();
    for byte in message.bytes() {
        match byte {
            b' '..=b'~' if byte != b'%' => escaped.push(byte.into()),
            _ => _ = write!(escaped, "%{byte:02X}"),
        }
    }
    let mut response = Response::new(Body::default());
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    headers.insert("grpc-status", (code as u16).into());
    if let Ok(message) = escaped.trim().try_into() {
        headers.insert("grpc-message", message);
    }
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dropped_request_is_recognised_whatever_its_status() {
        for kind in ["text/plain", "application/grpc"] {
            let request = http::Request::post("http://a/").header(header::CONTENT_TYPE, kind);
            let request = request.body(bytes::Bytes::new()).unwrap().into();
            let reply = Error::Unanswered("reset".into()).reply_to(&request);
            assert!(matches!(Error::reported_in(&reply), Some(Error::Unanswered(_))), "{kind}");
        }
    }
}
